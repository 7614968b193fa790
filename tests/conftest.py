"""Settings for all tests, and the fixture that runs the command line.

The package and NumPy are not imported at the top, since the environment must be set before them.
"""

import gc
import json
import logging
import os
import warnings
from dataclasses import dataclass

import pytest
from hypothesis import settings


def _isolate_from_real_services():
    """Keep tests from finding real credentials, asking a metadata service or using a proxy."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "GOOGLE_", "PG")) or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_ENDPOINT_URL="http://127.0.0.1:9",  # the discard port, where no S3 server answers
    )


_isolate_from_real_services()
os.environ["OPENBLAS_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")


def pytest_collection_finish():
    """Spare the garbage collector the modules' objects, which are many and never die."""
    gc.collect()
    gc.freeze()


@dataclass
class Outcome:
    """A command's exit code, and what it wrote to stdout and stderr."""

    code: int
    out: str
    err: str

    @property
    def json(self):
        """The parsed output of a command that succeeded."""
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=_refuse_constant)


def _refuse_constant(word):
    """Fail on NaN and Infinity, which Python's parser accepts and others do not."""
    pytest.fail(f"{word} is not JSON")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """A function that runs `cvar-anchor` in this process and returns its `Outcome`.

    The working folder is `tmp_path`, which has spec.toml and rows.csv. A single argument is split
    at spaces, so `cli("info s.parquet")` is `cli("info", "s.parquet")`.
    """
    from cvar_anchor_scale.cli.main import execute
    from tests.cli.folders import write_usual_files

    monkeypatch.chdir(tmp_path)
    write_usual_files(tmp_path)

    def run(*arguments):
        if len(arguments) == 1:
            arguments = arguments[0].split()
        capsys.readouterr()  # discards earlier output
        with warnings.catch_warnings():  # undoes what the command does to warnings
            code = execute(list(map(str, arguments)))
        captured = capsys.readouterr()
        return Outcome(code=code, out=captured.out, err=captured.err)

    yield run
    # The command's handler would go on writing to this test's captured stream.
    logging.getLogger("cvar_anchor_scale").handlers.clear()
