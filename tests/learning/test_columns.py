"""`init` takes each kind of column as it comes, and accounts for those that it leaves out."""

import uuid
import warnings

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.learning.suggestion import suggest
from cvar_anchor_scale.scanning import sampling
from cvar_anchor_scale.scanning.request import Request

N_ROWS = 200
OPTIONS = {"target": "y", "environment": "site"}
MINUTES = np.random.default_rng(0).integers(1, 3000, N_ROWS)
DAYS = pd.Timestamp("2021-01-01") + pd.to_timedelta(MINUTES % 400, "D")


def make_frame(**columns):
    """Return rows whose target is noise, with some further columns."""
    rng = np.random.default_rng(1)
    base = {"site": np.arange(N_ROWS) % 10, "a": rng.normal(size=N_ROWS)}
    return pd.DataFrame(base | {"y": rng.normal(size=N_ROWS)} | columns)


def write_csv(frame, folder, **options):
    frame.to_csv(folder / "rows.csv", index=False, **options)
    return folder / "rows.csv"


def compute_input(spec, name, source):
    """Return the mean of a term's input, and the number of rows that have it."""
    term = {**spec.numeric, **spec.spline}[name]
    document = {"target": term.of, "environment": "0", "columns": spec.to_dict().get("columns")}
    with warnings.catch_warnings(action="ignore"):
        statistics = cas.scan(document, source)
    return cas.fit(statistics, gamma=1, alpha=1).intercept, statistics.rows["used"]


def mark(texts, value="?"):
    """Put a mark in place of the first five values."""
    return [value] * 5 + list(texts)[5:]


TEXTS_AND_NUMBERS = {
    "per cent": ([f"{m / 8}%" for m in MINUTES], MINUTES / 8),
    "per cent with a comma": ([f"{m / 8} %".replace(".", ",") for m in MINUTES], MINUTES / 8),
    "a unit": ([f"{m:,} kg" for m in MINUTES], MINUTES),
    "marks": (mark(map(str, MINUTES / 4)), MINUTES[5:] / 4),
    "a word as a mark": (mark(map(str, MINUTES), "unknown"), MINUTES[5:]),
    "money with marks": (mark(f"${m:,.2f}" for m in MINUTES), MINUTES[5:]),
    "per cent with marks": (mark((f"{m}%" for m in MINUTES), "-"), MINUTES[5:]),
    "a clock": ([f"{m // 60 % 24}:{m % 60:02}" for m in MINUTES], MINUTES % 1440 / 60),
    "a clock past 24": ([f"{m // 60:02}:{m % 60:02}:00" for m in MINUTES], MINUTES * 60),
    "AM and PM": (pd.to_datetime(MINUTES, unit="m").strftime("%I:%M %p"), MINUTES % 1440 / 60),
    "pandas durations": (pd.to_timedelta(MINUTES, "m").astype(str), MINUTES * 60),
    "hours and minutes": ([f"{m // 60}h {m % 60}m" for m in MINUTES], MINUTES * 60),
}


@pytest.mark.parametrize("is_typed", [False, True])
@pytest.mark.parametrize("case", TEXTS_AND_NUMBERS)
def test_text_that_stands_for_numbers(case, is_typed, tmp_path):
    texts, expected = TEXTS_AND_NUMBERS[case]
    frame = make_frame(x=texts)
    source = frame if is_typed else write_csv(frame, tmp_path)
    spec = cas.Spec.suggest(source, **OPTIONS)
    assert compute_input(spec, "x", source) == (pytest.approx(expected.mean()), len(expected))


def test_a_duration_is_read_alike_with_a_type_and_without(tmp_path):
    frame = make_frame(x=pd.to_timedelta(MINUTES, "m"))
    spec = cas.Spec.suggest(frame, **OPTIONS)
    for source in (frame, write_csv(frame, tmp_path)):
        assert compute_input(spec, "x", source) == (pytest.approx(MINUTES.mean() * 60), N_ROWS)


def test_dates_with_marks_are_times(tmp_path):
    source = write_csv(make_frame(sold=mark(DAYS.strftime("%d/%m/%Y"))), tmp_path)
    days = (DAYS[5:] - pd.Timestamp("1970-01-01")).days.to_numpy()
    found = compute_input(cas.Spec.suggest(source, **OPTIONS), "sold_days", source)
    assert found == (pytest.approx(days.mean()), N_ROWS - 5)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Categorical(MINUTES % 30),
        (MINUTES % 30).astype(str),
        [f"{m % 4 + 1}.{m % 3 + 1}.1{m % 2}" for m in MINUTES],
        [["1", "2", "3 or more"][m % 3] for m in MINUTES],
        MINUTES % 2 == 0,
        DAYS.to_period("Q"),
        [uuid.UUID(int=int(m) % 4) for m in MINUTES],
    ],
    ids=["category", "typed strings", "versions", "a last class", "booleans", "periods", "UUIDs"],
)
def test_labels(labels):
    assert "x" in cas.Spec.suggest(make_frame(x=labels), **OPTIONS).categorical


def test_a_polars_enum_is_labels():
    frame = pl.from_pandas(make_frame(x=(MINUTES % 12 / 2).astype(str)))
    frame = frame.with_columns(pl.col("x").cast(pl.Categorical))
    assert "x" in cas.Spec.suggest(frame, **OPTIONS).categorical


def test_a_named_column_is_not_left_out_for_a_guess():
    frame = make_frame(year=1800 + np.arange(N_ROWS), who=[f"p{i}" for i in range(N_ROWS)])
    assert set(cas.Spec.suggest(frame, **OPTIONS).spline) == {"a"}
    named = cas.Spec.suggest(frame, features=["year", "who"], **OPTIONS)
    assert (list(named.spline), list(named.categorical)) == (["year"], ["who"])
    assert "a" in cas.learn(frame, features=["a"], **OPTIONS).model.spec.spline


def test_a_column_that_is_left_out_although_it_predicts_gets_a_warning():
    frame = make_frame(year=1800 + np.arange(N_ROWS))
    with warnings.catch_warnings(action="error"):
        cas.Spec.suggest(frame, **OPTIONS)
    with pytest.warns(
        cas.CvarAnchorWarning, match="year is left out, as it is like an ID, .* 9\\d%"
    ):
        cas.Spec.suggest(frame.assign(y=frame.y + frame.year / 10), **OPTIONS)


def test_spread_whole_numbers_are_no_id(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", 100)
    frame = make_frame(started=MINUTES * 1000 + np.arange(N_ROWS), row=np.arange(N_ROWS))
    assert set(cas.Spec.suggest(frame, **OPTIONS).spline) == {"a", "started"}


@pytest.mark.parametrize("name", ["current_user", "order", "interval", "a b", 'say "hi"', "not"])
def test_any_name_of_a_column(name):
    spec = cas.Spec.suggest(make_frame(**{name: DAYS}), **OPTIONS)
    assert cas.scan(spec, make_frame(**{name: DAYS})).rows["used"] == N_ROWS
    assert f"{name}_days" in spec.spline


def test_names_that_differ_in_case_are_two_terms(tmp_path):
    source = write_csv(make_frame(t=MINUTES, T=-MINUTES / 2), tmp_path)
    spec = cas.Spec.suggest(source, **OPTIONS)
    means = [compute_input(spec, name, source)[0] for name in list(spec.spline)[1:]]
    assert means == pytest.approx([MINUTES.mean(), -MINUTES.mean() / 2])


def test_no_column_vanishes_without_a_line(tmp_path):
    table = pa.Table.from_pandas(make_frame(empty=None, same=1, tags=[[1]] * N_ROWS).sample(frac=1))
    pq.write_table(table.append_column("blob", [[b"\xff"] * N_ROWS]), tmp_path / "rows.parquet")
    text = suggest(Request(tmp_path), **OPTIONS).to_toml()
    for name in ("y", "site", "empty", "same", "tags", "blob", "__index_level_0__"):
        assert f"# Left out: {name}, as" in text


def test_columns_without_a_name_of_their_own(tmp_path):
    frame = make_frame(b=1, c=2, d=3).rename(columns={"b": "", "c": "twin", "d": "twin"})
    left_out = suggest(Request(write_csv(frame, tmp_path)), **OPTIONS).left_out
    assert {"column 4", "twin"} <= set(left_out)


def test_a_huge_value_moves_no_knot_far():
    heights = MINUTES / 100
    heights[3] = 1e300
    assert max(cas.Spec.suggest(make_frame(x=heights), **OPTIONS).spline["x"].knots) < 100


def test_a_huge_value_among_constant_ones_does_not_stop_learn():
    frame = make_frame(x=np.where(np.arange(N_ROWS) == 3, 1e300, 0))
    assert np.isfinite(cas.learn(frame, features=["x"], **OPTIONS).predict(frame)).all()


def test_a_table_without_any_candidate_gives_its_mean():
    frame = make_frame()[["site", "y"]]
    mean = cas.learn(frame, **OPTIONS).candidates.get(gamma=1, alpha=1).intercept
    assert mean == pytest.approx(frame.y.mean())


def test_the_header_is_found_below_a_title(tmp_path):
    path = write_csv(make_frame(), tmp_path)
    path.write_text("Weekly summary\n\n" + path.read_text())
    assert list(cas.Spec.suggest(path, **OPTIONS).spline) == ["a"]


def test_a_column_that_some_files_lack_is_missing_there(tmp_path):
    make_frame().to_csv(tmp_path / "old.csv", index=False)
    make_frame(x=MINUTES).to_parquet(tmp_path / "new.parquet")
    spec = cas.Spec.suggest(tmp_path, **OPTIONS)
    assert compute_input(spec, "x", tmp_path) == (pytest.approx(MINUTES.mean()), N_ROWS)
    assert cas.scan(spec, tmp_path).rows["used"] == 2 * N_ROWS


def test_doubtful_dates_stop_the_work_only_if_they_are_named(tmp_path):
    dates = [f"{m % 12 + 1}/{m // 12 % 12 + 1}/{2000 + m % 23}" for m in MINUTES]
    source = write_csv(make_frame(sold=dates), tmp_path)
    with pytest.warns(cas.CvarAnchorWarning, match="sold .* day, month or year first"):
        assert list(cas.Spec.suggest(source, **OPTIONS).spline) == ["a"]
    with pytest.raises(cas.DataError, match="'sold'.* day, month or year first"):
        cas.Spec.suggest(source, features=["sold"], **OPTIONS)


def test_a_mark_that_the_sample_missed_does_not_stop_learn(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", 200)
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    frame = pd.DataFrame({"site": rng.integers(8, size=len(x)), "y": x, "x": x.astype(str)})
    frame.loc[15_000, "x"] = "broken"
    with pytest.warns(cas.CvarAnchorWarning, match="'broken' is not a number.* starts again"):
        chosen = cas.learn(write_csv(frame, tmp_path), **OPTIONS)
    assert chosen.model.r_squared > 0.99


@pytest.mark.parametrize("kind", ["csv", "table"])
def test_a_column_that_starts_empty(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", 1000)
    frame = pd.concat([make_frame(x=np.nan)] * 100 + [make_frame(x=MINUTES / 7)] * 5)
    if kind == "csv":
        spec = cas.Spec.suggest(write_csv(frame, tmp_path), **OPTIONS)
    else:
        connection = duckdb.connect()
        connection.register("t", frame)
        spec = cas.Spec.suggest(connection, table="t", **OPTIONS)
    assert "x" in spec.spline


@pytest.mark.parametrize(
    ("target", "words"), [(MINUTES % 2, "is 0 or 1"), (MINUTES % 9, "looks like a count")]
)
def test_a_bounded_target_gets_a_warning(target, words):
    with pytest.warns(cas.CvarAnchorWarning, match=words):
        cas.Spec.suggest(make_frame(y=target), **OPTIONS)


@pytest.mark.parametrize("command", ["init", "learn"])
def test_without_an_environment_the_possible_ones_are_listed(cli, command, tmp_path):
    frame = make_frame(region=[f"r{m % 7}" for m in MINUTES], at=DAYS[MINUTES % 9])
    outcome = cli(command, write_csv(frame, tmp_path), "--target", "y", "-o", "out")
    message = " ".join(outcome.err.split())
    assert outcome.code == 2
    assert "region (7 groups), site (10 groups), date_trunc('day', " in message


def test_a_repeated_target_is_an_error(cli):
    outcome = cli("init rows.csv --target y --target a --environment env -o out.toml")
    assert (outcome.code, "--target" in outcome.err) == (2, True)
