"""Lets the tests of a module share the commands that prepare their working folder.

The `cli` fixture lasts for one test, so a fixture of wider scope runs commands with `run_in`.
"""

import contextlib
import io
import logging
import shutil
import warnings

from cvar_anchor_scale.cli.main import execute
from tests.conftest import Outcome
from tests.support import SPEC_TEXT, rows


def write_usual_files(folder):
    """Write the spec.toml and rows.csv that the `cli` fixture gives a test."""
    (folder / "spec.toml").write_text(SPEC_TEXT)
    rows().to_csv(folder / "rows.csv", index=False)


def write_usual_results(folder):
    """Write the usual files, their statistics in s.parquet and the default grid in m.json."""
    write_usual_files(folder)
    run_in(folder, "scan spec.toml rows.csv -o s.parquet")
    run_in(folder, "fit s.parquet -o m.json")


def run_in(folder, *arguments):
    """Run a command that must succeed, as the `cli` fixture would, and return its `Outcome`."""
    if len(arguments) == 1:
        arguments = arguments[0].split()
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as stdout,
        contextlib.redirect_stderr(io.StringIO()) as stderr,
        warnings.catch_warnings(),  # undoes what the command does to warnings
    ):
        code = execute(list(map(str, arguments)))
    logging.getLogger("cvar_anchor_scale").handlers.clear()
    assert code == 0, stderr.getvalue()
    return Outcome(code=code, out=stdout.getvalue(), err=stderr.getvalue())


class Snapshot:
    """A folder as it is at one moment, to which each test can go back.

    The files come back at the same paths and with the same modification times, since by those a
    job's store knows what it has read.
    """

    def __init__(self, folder):
        self._folder = folder
        self._copy = folder.with_name(f"{folder.name}-snapshot")
        shutil.copytree(folder, self._copy, symlinks=True)

    def enter(self, monkeypatch):
        """Undo what other tests did to the folder, and make it this test's working folder."""
        shutil.rmtree(self._folder)
        shutil.copytree(self._copy, self._folder, symlinks=True)
        monkeypatch.chdir(self._folder)
