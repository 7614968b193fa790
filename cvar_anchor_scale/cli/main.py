"""The entry point: finds the command, and turns every ending into a message and an exit code."""

from __future__ import annotations

import gc
import os
import signal
import sys
import traceback
from typing import NoReturn

import click

from cvar_anchor_scale.cli import (
    batch,
    coverage,
    demo,
    drifting,
    evaluating,
    failures,
    fitting,
    inspecting,
    learning,
    messages,
    predicting,
    rows,
    selecting,
)
from cvar_anchor_scale.resources import address_space_limit, limit_allocator_reservations
from cvar_anchor_scale.storage.secrets import redact
from cvar_anchor_scale.version import __version__

_COMMANDS = [
    demo.demo,
    learning.learn,
    learning.init,
    rows.scan,
    inspecting.info,
    rows.merge,
    fitting.fit,
    evaluating.evaluate,
    selecting.select,
    evaluating.report,
    coverage.coverage,
    drifting.drift,
    predicting.predict,
    predicting.export,
    rows.sql,
    rows.import_,
    batch.run,
    batch.runs,
    batch.rollback,
]
_COMMANDS_WITHOUT_BLAS = ("scan", "predict")
_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000


class _OrderedGroup(click.Group):
    """Lists commands in the order in which they are used, and not by the alphabet."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_OrderedGroup,
    commands=_COMMANDS,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 80,
        "show_default": True,
    },
    epilog="Exit codes: 0 done, 2 wrong call or spec, 3 bad or unreadable data, 4 a fit was not "
    "proved optimal, 5 try again later.",
)
@click.version_option(__version__, prog_name="cvar-anchor")
@click.option("--debug", is_flag=True, help="Show a traceback with any error.")
def cli(debug: bool) -> None:
    """Regression that holds up when some groups of rows shift, on data of any size.

    You name a column that groups the rows, such as a zone or a hospital. The method, CVaR anchor
    regression, gives up a little accuracy over all rows to do better in the worst groups.

    Start with `cvar-anchor demo`, and then use `learn` on your table.
    """


def execute(arguments: list[str]) -> int:
    """Run a command line and return its exit code."""
    messages.start(as_json="--log-json" in arguments)
    # --debug may stand anywhere, though Click would take it only before the command.
    other_arguments = [argument for argument in arguments if argument != "--debug"]
    try:
        with cli.make_context("cvar-anchor", other_arguments or ["--help"]) as context:
            cli.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as ending:
        return ending.exit_code
    except BrokenPipeError:
        # A reader such as `head` has left. Python would complain when it flushes stdout at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return failures.BROKEN_PIPE
    except (Exception, KeyboardInterrupt) as error:
        exit_code, message = failures.describe_failure(error)
        if "--debug" in arguments:
            message = f"{message}\n{redact(traceback.format_exc())}"
        fields = {"event": "failed", "exit_code": exit_code}
        messages.log.error("%s", message, extra={"fields": fields})
        return exit_code
    return 0


def main() -> NoReturn:
    """Run the `cvar-anchor` command, in a process that exists only for it."""
    arguments = sys.argv[1:]
    _prepare_streams()
    messages.take_over_library_logs(as_json="--log-json" in arguments)
    signal.signal(signal.SIGTERM, _raise_terminated)
    if arguments and arguments[0] in _COMMANDS_WITHOUT_BLAS:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin at start-up.
    if address_space_limit():
        limit_allocator_reservations()

    # Collecting garbage during imports, and again at exit, takes a fifth of a second.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    exit_code = execute(arguments)
    gc.freeze()
    sys.exit(exit_code)


def _prepare_streams() -> None:
    messages.reopen_closed_streams()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # A terminal may lack Greek letters.


def _raise_terminated(_signal: int, _frame: object) -> NoReturn:
    raise failures.Terminated
