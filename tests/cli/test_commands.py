import os
import pty
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.support import COMMAND, SPEC_TEXT, rows


def test_the_json_documents_have_the_promised_keys(cli):
    rows(1).to_parquet("more.parquet")
    for command in (
        "scan spec.toml rows.csv -o a.parquet",
        "scan spec.toml more.parquet -o b.parquet",
        "merge a.parquet b.parquet -o s.parquet",
    ):
        assert cli(command).code == 0
    info = cli("info s.parquet --json").json
    assert {key: info[key] for key in ("rows", "dropped_by", "environments", "features")} == {
        "rows": {"read": 1200, "filtered": 0, "dropped": 0, "used": 1200},
        "dropped_by": {},
        "environments": 12,
        "features": ["a", "b", "kind=v", "kind=w"],
    }
    fit = cli(
        "fit a.parquet b.parquet --gamma 1,inf --alpha 0.5 --features a,kind -o m.json --json"
    )
    assert fit.out == Path("m.json").read_text()
    assert (
        fit.json["format_version"],
        fit.json["spec"]["target"],
        [m["gamma"] for m in fit.json["models"]],
    ) == (
        1,
        "y",
        [1, "inf"],
    )
    assert {
        "method",
        "gamma",
        "alpha",
        "ridge",
        "intercept",
        "coefficients",
        "objective",
        "gap",
    } <= fit.json["models"][0].keys()
    results = cli("evaluate m.json b.parquet --tail 1 --json").json["results"]
    assert [(own["gamma"], own["alpha"]) for own in results] == [(1, 0.5), ("inf", 0.5)]
    assert (
        results[0]["worst_risk"] > results[0]["tail_risk"] == pytest.approx(results[0]["mean_risk"])
    )
    chosen = cli("select a.parquet --gamma 1,2 --alpha 1,0.5 --holdout b.parquet --json").json
    assert (len(chosen["models"]), len(chosen["scores"])) == (1, 4)
    assert len(cli("coverage a.parquet b.parquet --json").json["environments"]) == 12


def test_names_stay_text_in_tables_and_csv(cli):
    rows().astype({"env": str}).replace(
        {"env": {"3": "=1+1"}, "kind": {"v": "v[/bold]\x1b[2J"}}
    ).to_parquet("r.parquet")
    cli("scan spec.toml r.parquet -o s.parquet")
    assert "kind=v[/bold]\\x1b[2J" in cli("fit s.parquet -o m.json").out
    assert cli("evaluate m.json s.parquet --environments e.csv").code == 0
    assert (pd.read_csv("e.csv").environment == "'=1+1").sum() == 6


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("scan spec.toml empty.csv", 3, "has no rows"),
        ("scan spec.toml header.csv", 3, "has no rows"),
        ("scan spec.toml none/*.csv", 3, "No file matches none/*.csv"),
        ("scan never.toml rows.csv", 3, "All 600 rows were filtered"),
        ("scan spec.toml cut.parquet", 3, "cut.parquet is a damaged or truncated"),
        ("scan spec.toml holed.parquet", 3, "holed.parquet is a damaged or truncated"),
        ("scan absent.toml rows.csv", 2, "absent.toml"),
        ("scan spec.toml", 2, "Give either files"),
        ("scan spec.toml rows.csv --threads 0", 2, "threads must be"),
        ("scan spec.toml rows.csv --memory lots", 2, "such as 2GB"),
        ("scan spec.toml rows.csv --max-dropped 10", 2, "share from 0 to 1"),
        ("scan spec.toml *.parquet", 2, "is also an input"),
        ("merge s.parquet s.parquet", 2, "count twice"),
        ("fit rows.csv", 3, "not a statistics file"),
        ("fit s.parquet --gamma -1", 2, "gamma must be"),
        ("fit s.parquet --gamma nan", 2, "gamma must be"),
        ("fit s.parquet --alpha 0", 2, "alpha must be"),
        ("fit s.parquet --alpha 1,x", 2, "alpha must be"),
        ("fit s.parquet --method group-cvr", 2, "Did you mean 'group-cvar'"),
        ("fit s.parquet --gama 1", 2, "--gamma"),
        ("select s.parquet --folds 13", 2, "there are 12"),
        ("predict m.json rows.csv", 2, "6 models match"),
        ("predict m.json rows.csv --gamma 4 --alpha 1 --keep monht", 2, "Did you mean 'month'"),
        ("report s.parquet s.parquet", 3, "not a model file"),
    ],
)
def test_a_failure_is_one_line_with_its_exit_code_and_loses_nothing(cli, command, code, message):
    data = rows().to_parquet()
    files = {
        "empty.csv": b"",
        "header.csv": b"y,a,b,env,kind\n",
        "cut.parquet": data[:-50],
        "holed.parquet": data[:4] + bytes(999) + data[1003:],
    }
    for name, content in (
        files | {"never.toml": f'where = "a > 99"\n{SPEC_TEXT}'.encode(), "out.parquet": b"earlier"}
    ).items():
        Path(name).write_bytes(content)
    cli("scan spec.toml rows.csv -o s.parquet")
    cli("fit s.parquet -o m.json")
    before = sorted(os.listdir())
    outcome = cli(f"{command} -o out.parquet")
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (code, "", 1), outcome.err
    assert message in outcome.err
    assert (Path("out.parquet").read_bytes(), sorted(os.listdir())) == (b"earlier", before)


def test_debug_shows_the_traceback(cli):
    assert [
        "Traceback" in cli(command).err
        for command in ("info x", "--debug info x", "info x --debug")
    ] == [
        False,
        True,
        True,
    ]


def test_a_missing_extra_names_its_install_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert (
        "pip install 'cvar-anchor-scale[dask]'"
        in cli("scan spec.toml rows.csv -o s.parquet --dask local").err
    )


@pytest.mark.parametrize(
    ("command", "absent"),
    [
        ("--help", "numpy pyarrow rich"),
        ("info s.parquet", "numba dask"),
        ("fit s.parquet", "numba dask pandas"),
    ],
)
def test_heavy_libraries_are_imported_only_when_needed(cli, command, absent):
    cli("scan spec.toml rows.csv -o s.parquet")
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *command.split()],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & set(absent.split())


def test_a_terminal_gets_a_progress_bar(cli):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    subprocess.run(
        [*COMMAND, "scan", "spec.toml", "rows.csv", "-o", "s.parquet"],
        stderr=theirs,
        env=environment,
        check=True,
        timeout=120,
    )
    shown = os.read(ours, 1 << 16).decode(errors="replace")
    assert "rows/s" in shown and "left" in shown
    assert cli("scan spec.toml rows.csv -o s.parquet").err == ""


def test_the_demo_replaces_nothing_of_the_users(cli):
    Path("taxi.toml").write_text("mine")
    assert (cli("demo -o .").code, Path("taxi.toml").read_text()) == (2, "mine")
