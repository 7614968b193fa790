"""What the commands promise to scripts: their JSON, their exit codes and a quick start."""

import os
import pty
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.cli.folders import Snapshot, run_in, write_usual_files, write_usual_results
from tests.support import COMMAND, SPEC_TEXT, rows

FIT_BOTH = "fit a.parquet b.parquet --gamma 1,inf --alpha 0.5 --features a,kind -o m.json --json"


@pytest.fixture(scope="module")
def two_scans(tmp_path_factory):
    """A folder with the statistics of two sets of rows, in a.parquet and b.parquet."""
    folder = tmp_path_factory.mktemp("scans")
    write_usual_files(folder)
    rows(1).to_parquet(folder / "more.parquet")
    run_in(folder, "scan spec.toml rows.csv -o a.parquet")
    run_in(folder, "scan spec.toml more.parquet -o b.parquet")
    return folder


@pytest.fixture(scope="module")
def fitted(two_scans):
    """The outcome of a fit on both, which leaves m.json in that folder."""
    return run_in(two_scans, FIT_BOTH)


def test_the_json_of_info_counts_what_was_merged(two_scans):
    run_in(two_scans, "merge a.parquet b.parquet -o s.parquet")
    info = run_in(two_scans, "info s.parquet --json").json
    assert info["rows"] == {"read": 1200, "filtered": 0, "dropped": 0, "used": 1200}
    assert info["dropped_by"] == {}
    assert info["environments"] == 12
    assert info["features"] == ["a", "b", "kind=v", "kind=w"]


def test_the_json_of_fit_is_the_model_file(two_scans, fitted):
    assert fitted.out == (two_scans / "m.json").read_text()


def test_the_json_of_fit_has_the_promised_keys(fitted):
    document = fitted.json
    assert document["format_version"] == 1
    assert document["spec"]["target"] == "y"
    assert [model["gamma"] for model in document["models"]] == [1, "inf"]

    keys = document["models"][0].keys()
    assert keys >= {"method", "gamma", "alpha", "ridge"}
    assert keys >= {"intercept", "coefficients", "objective", "gap"}


def test_the_json_of_evaluate_has_each_models_risks(two_scans, fitted):
    results = run_in(two_scans, "evaluate m.json b.parquet --tail 1 --json").json["results"]
    settings = [(result["gamma"], result["alpha"]) for result in results]
    assert settings == [(1, 0.5), ("inf", 0.5)]

    # A tail of 1 is all rows.
    first = results[0]
    assert first["worst_risk"] > first["tail_risk"] == pytest.approx(first["mean_risk"])


def test_the_json_of_select_has_one_model_and_every_score(two_scans):
    command = "select a.parquet --gamma 1,2 --alpha 1,0.5 --holdout b.parquet --json"
    document = run_in(two_scans, command).json
    assert len(document["models"]) == 1
    assert len(document["scores"]) == 4


def test_the_json_of_coverage_has_each_environment(two_scans):
    document = run_in(two_scans, "coverage a.parquet b.parquet --json").json
    assert len(document["environments"]) == 12


def test_names_stay_text_in_tables_and_csv(cli):
    # A spreadsheet's formula, and Rich's markup with the escape code that clears a terminal.
    names = {"env": {"3": "=1+1"}, "kind": {"v": "v[/bold]\x1b[2J"}}
    rows().astype({"env": str}).replace(names).to_parquet("r.parquet")
    cli("scan spec.toml r.parquet -o s.parquet")
    assert "kind=v[/bold]\\x1b[2J" in cli("fit s.parquet -o m.json").out

    assert cli("evaluate m.json s.parquet --environments e.csv").code == 0
    environments = pd.read_csv("e.csv").environment.tolist()
    assert environments.count("'=1+1") == 6  # once for each model


@pytest.fixture(scope="module")
def good_and_bad_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("failures")
    write_usual_results(folder)

    parquet = rows().to_parquet()
    contents = {
        "empty.csv": b"",
        "header.csv": b"y,a,b,env,kind\n",
        "cut.parquet": parquet[:-50],
        "holed.parquet": parquet[:4] + bytes(999) + parquet[1003:],
        "never.toml": f'where = "a > 99"\n{SPEC_TEXT}'.encode(),
        "out.parquet": b"earlier",
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    return Snapshot(folder)


@pytest.fixture
def among_files(cli, good_and_bad_files, monkeypatch):
    """Work in a folder with statistics, models, broken inputs and an earlier output."""
    good_and_bad_files.enter(monkeypatch)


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
@pytest.mark.usefixtures("among_files")
def test_a_failure_is_one_line_with_its_exit_code_and_loses_nothing(cli, command, code, message):
    files_before = sorted(os.listdir())
    outcome = cli(f"{command} -o out.parquet")

    assert outcome.code == code, outcome.err
    assert outcome.out == ""
    assert outcome.err.count("\n") == 1, outcome.err
    assert message in outcome.err
    assert Path("out.parquet").read_bytes() == b"earlier"
    assert sorted(os.listdir()) == files_before


def test_a_failure_has_no_traceback(cli):
    assert "Traceback" not in cli("info x").err


@pytest.mark.parametrize("command", ["--debug info x", "info x --debug"])
def test_debug_shows_the_traceback(cli, command):
    assert "Traceback" in cli(command).err


def test_a_missing_extra_names_its_install_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    message = cli("scan spec.toml rows.csv -o s.parquet --dask local").err
    # The first works anywhere. The package's own name would not, since it is not on PyPI.
    assert "pip install 'dask[dataframe,distributed]>=" in message
    assert "pip install '.[dask]'" in message


@pytest.mark.parametrize(
    ("command", "unneeded"),
    [
        ("--help", "numpy pyarrow rich"),
        ("info s.parquet", "numba dask"),
        ("fit s.parquet", "numba dask pandas"),
    ],
)
@pytest.mark.usefixtures("among_files")
def test_heavy_libraries_are_imported_only_when_needed(command, unneeded):
    python, *program = COMMAND
    done = subprocess.run(
        [python, "-X", "importtime", *program, *command.split()],
        capture_output=True,
        text=True,
        check=True,
    )
    # Each import gives a line such as "import time:  310 |  9120 |   click".
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & set(unneeded.split())


@pytest.mark.usefixtures("cli")
def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    subprocess.run(
        [*COMMAND, "scan", "spec.toml", "rows.csv", "-o", "s.parquet"],
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
        check=True,
        timeout=120,
    )
    shown = os.read(screen, 1 << 16).decode(errors="replace")
    os.close(screen)
    os.close(terminal)
    assert "rows/s" in shown
    assert "left" in shown


def test_a_pipe_gets_no_progress_bar(cli):
    assert cli("scan spec.toml rows.csv -o s.parquet").err == ""


def test_the_demo_replaces_nothing_of_the_users(cli):
    Path("taxi.toml").write_text("mine")
    assert cli("demo -o .").code == 2
    assert Path("taxi.toml").read_text() == "mine"
