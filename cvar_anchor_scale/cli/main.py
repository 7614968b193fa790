"""The entry point: finds the command, and turns every ending into a message and an exit code."""

from __future__ import annotations

import gc
import os
import re
import signal
import sys
import traceback
from typing import NoReturn

import click

from cvar_anchor_scale.cli import batch, demo, inspecting, learning, messages, modelling, rows
from cvar_anchor_scale.errors import Error
from cvar_anchor_scale.resources import (
    address_space_limit,
    format_size,
    limit_allocator_reservations,
)
from cvar_anchor_scale.storage.secrets import redact
from cvar_anchor_scale.version import __version__


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder,
    commands=[
        *(demo.demo, learning.learn, learning.init),
        *(
            rows.scan,
            inspecting.info,
            rows.merge,
            modelling.fit,
            modelling.evaluate,
            modelling.select,
        ),
        *(
            modelling.report,
            modelling.coverage,
            modelling.predict,
            modelling.export,
            rows.sql,
            rows.import_,
            batch.run,
        ),
    ],
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 80,
        "show_default": True,
    },
    epilog="Exit codes: 0 done, 2 wrong call or spec, 3 bad or unreadable data, 4 not certified, 5 try again later.",
)
@click.version_option(__version__, prog_name="cvar-anchor")
@click.option("--debug", is_flag=True, help="Show a traceback with any error.")
def cli(debug: bool) -> None:
    """Exact, certified CVaR anchor regression on data too big for memory. Start with `cvar-anchor demo`."""


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does: drivers cancel their query, and temporary files go."""


# How libraries say that they could not get address space for their code, threads or buffers.
_NO_ROOM = (
    r"(?i)failed to map|load shared object|launch worker thread|start new thread|out ?of ?memory|bad_alloc|"
    r"(cannot|could not|failed to|unable to) allocate|resource temporarily unavailable"
)


def _terminate(_signal: int, _frame: object) -> NoReturn:
    raise _Terminated


def _ending(error: BaseException) -> tuple[int, str]:
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(
            cause, KeyboardInterrupt
        ):  # libraries wrap an interrupt in errors of their own
            return 143 if isinstance(
                cause, _Terminated
            ) else 130, "Stopped. Earlier outputs are unchanged."
        cause = cause.__cause__ or cause.__context__
    if (limit := address_space_limit()) and re.search(_NO_ROOM, f"{type(error).__name__}: {error}"):
        return (
            3,
            f"Out of memory: `ulimit -v` allows {format_size(limit)}. Raise it, or use fewer --threads.",
        )
    if isinstance(error, Error):
        return error.exit_code, str(error)
    if isinstance(error, click.ClickException):
        context = getattr(error, "ctx", None)
        return 2, error.format_message() + (
            f" See `{context.command_path} --help`." if context else ""
        )
    if isinstance(error, MemoryError):
        return 3, "Out of memory. Use --pooled, a coarser key or fewer features."
    if isinstance(error, OSError):
        return 3, str(error)
    return 1, f"Unexpected {type(error).__name__}: {error}. This is a bug; --debug shows where."


def execute(arguments: list[str]) -> int:
    """Run a command line and return its exit code."""
    messages.start(as_json="--log-json" in arguments)
    try:
        with cli.make_context(
            "cvar-anchor", [a for a in arguments if a != "--debug"] or ["--help"]
        ) as context:
            cli.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as ending:
        return ending.exit_code
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (Exception, KeyboardInterrupt) as error:
        code, message = _ending(error)
        if "--debug" in arguments:
            message = f"{message}\n{redact(traceback.format_exc())}"
        messages.log.error("%s", message, extra={"fields": {"event": "failed", "exit_code": code}})
        return code
    return 0


def main() -> NoReturn:
    """The `cvar-anchor` command."""
    messages.reopen_closed_streams()
    signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a terminal without Greek letters
    if sys.argv[1:2] in (["scan"], ["predict"]):
        os.environ.setdefault(
            "OPENBLAS_NUM_THREADS", "1"
        )  # unused there, and its idle threads spin at start-up
    if address_space_limit():
        limit_allocator_reservations()
    gc.set_threshold(
        200_000
    )  # collecting during imports, and again at exit, takes a fifth of a second
    code = execute(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
