import json
import logging
import os
import warnings
from dataclasses import dataclass

import pytest
from hypothesis import settings

# No test may find real credentials, ask a metadata service for them, or go through a proxy.
for name in [
    name
    for name in os.environ
    if name.startswith(("AWS_", "GOOGLE_", "PG")) or name.lower().endswith("_proxy")
]:
    del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="dummy",
    AWS_SECRET_ACCESS_KEY="dummy",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    OPENBLAS_NUM_THREADS="1",
)
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in a folder that has spec.toml and rows.csv."""
    from cvar_anchor_scale.cli.main import execute
    from tests.support import SPEC_TEXT, rows

    monkeypatch.chdir(tmp_path)
    (tmp_path / "spec.toml").write_text(SPEC_TEXT)
    rows().to_csv(tmp_path / "rows.csv", index=False)

    def run(*arguments):
        capsys.readouterr()
        with warnings.catch_warnings():
            code = execute(
                arguments[0].split() if len(arguments) == 1 else list(map(str, arguments))
            )
        return Outcome(code, *capsys.readouterr())

    yield run
    logging.getLogger("cvar_anchor_scale").handlers.clear()
