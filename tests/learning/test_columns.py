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


def assert_input_has(values, spec, name, source):
    """Assert that a term's input has the mean of these values, and that as many rows have it."""
    term = {**spec.numeric, **spec.spline}[name]
    document = {"target": term.of, "environment": "0", "columns": spec.to_dict().get("columns")}
    with warnings.catch_warnings(action="ignore"):
        statistics = cas.scan(document, source)
    mean = cas.fit(statistics, gamma=1, alpha=1).intercept
    assert mean == pytest.approx(np.mean(values))
    assert statistics.rows["used"] == len(values)


def spell(template, numbers):
    return [template.format(number) for number in numbers]


def spell_times(template, minutes):
    """Fill a template with the hours and the minutes of each number of minutes."""
    return [template.format(*divmod(total, 60)) for total in minutes]


def mark(texts, value="?"):
    """Put a mark in place of the first five values."""
    return [value] * 5 + list(texts)[5:]


MINUTES_OF_DAY = MINUTES % 1440
HOURS_OF_DAY = MINUTES_OF_DAY / 60
SECONDS = MINUTES * 60
WITH_COMMAS = [text.replace(".", ",") for text in spell("{} %", MINUTES / 8)]

# For each way to write numbers: the texts, and the numbers that those without a mark stand for.
TEXTS_AND_NUMBERS = {
    "per cent": (spell("{}%", MINUTES / 8), MINUTES / 8),
    "per cent with a comma": (WITH_COMMAS, MINUTES / 8),
    "a unit": (spell("{:,} kg", MINUTES), MINUTES),
    "marks": (mark(spell("{}", MINUTES / 4)), MINUTES[5:] / 4),
    "a word as a mark": (mark(spell("{}", MINUTES), "unknown"), MINUTES[5:]),
    "money with marks": (mark(spell("${:,.2f}", MINUTES)), MINUTES[5:]),
    "per cent with marks": (mark(spell("{}%", MINUTES), "-"), MINUTES[5:]),
    "a clock": (spell_times("{}:{:02}", MINUTES_OF_DAY), HOURS_OF_DAY),
    "a clock past 24": (spell_times("{:02}:{:02}:00", MINUTES), SECONDS),
    "AM and PM": (pd.to_datetime(MINUTES, unit="m").strftime("%I:%M %p"), HOURS_OF_DAY),
    "pandas durations": (pd.to_timedelta(MINUTES, "m").astype(str), SECONDS),
    "hours and minutes": (spell_times("{}h {}m", MINUTES), SECONDS),
}


@pytest.mark.parametrize("is_typed", [False, True], ids=["csv", "frame"])
@pytest.mark.parametrize("case", TEXTS_AND_NUMBERS)
def test_text_that_stands_for_numbers_is_read_as_them(case, is_typed, tmp_path):
    texts, expected = TEXTS_AND_NUMBERS[case]
    frame = make_frame(x=texts)
    source = frame if is_typed else write_csv(frame, tmp_path)
    spec = cas.Spec.suggest(source, **OPTIONS)
    assert_input_has(expected, spec, "x", source)


def test_a_duration_is_read_alike_with_a_type_and_without(tmp_path):
    frame = make_frame(x=pd.to_timedelta(MINUTES, "m"))
    spec = cas.Spec.suggest(frame, **OPTIONS)
    assert_input_has(SECONDS, spec, "x", frame)
    assert_input_has(SECONDS, spec, "x", write_csv(frame, tmp_path))


def test_dates_with_marks_are_times(tmp_path):
    source = write_csv(make_frame(sold=mark(DAYS.strftime("%d/%m/%Y"))), tmp_path)
    days = (DAYS[5:] - pd.Timestamp("1970-01-01")).days.to_numpy()
    spec = cas.Spec.suggest(source, **OPTIONS)
    assert_input_has(days, spec, "sold_days", source)


def spell_version(number):
    """Return a version such as 3.1.10, which looks a little like a date."""
    return f"{number % 4 + 1}.{number % 3 + 1}.1{number % 2}"


LABELS = {
    "category": pd.Categorical(MINUTES % 30),
    "typed strings": (MINUTES % 30).astype(str),
    "versions": list(map(spell_version, MINUTES)),
    "a last class": np.array(["1", "2", "3 or more"])[MINUTES % 3].tolist(),
    "booleans": MINUTES % 2 == 0,
    "periods": DAYS.to_period("Q"),
    "UUIDs": [uuid.UUID(int=number % 4) for number in MINUTES.tolist()],
}


@pytest.mark.parametrize("case", LABELS)
def test_labels_become_a_categorical(case):
    assert "x" in cas.Spec.suggest(make_frame(x=LABELS[case]), **OPTIONS).categorical


def test_a_polars_enum_is_labels():
    frame = pl.from_pandas(make_frame(x=(MINUTES % 12 / 2).astype(str)))
    frame = frame.with_columns(pl.col("x").cast(pl.Categorical))
    assert "x" in cas.Spec.suggest(frame, **OPTIONS).categorical


YEARS = 1800 + np.arange(N_ROWS)  # They count the rows, as an ID does.


def test_a_named_column_is_not_left_out_for_a_guess():
    frame = make_frame(year=YEARS, who=spell("p{}", range(N_ROWS)))
    assert set(cas.Spec.suggest(frame, **OPTIONS).spline) == {"a"}

    named = cas.Spec.suggest(frame, features=["year", "who"], **OPTIONS)
    assert list(named.spline) == ["year"]
    assert list(named.categorical) == ["who"]


def test_learn_keeps_a_named_column_that_does_not_help(small_grid):
    assert "a" in cas.learn(make_frame(), features=["a"], **OPTIONS).model.spec.spline


def test_a_column_that_does_not_predict_is_left_out_without_a_warning():
    with warnings.catch_warnings(action="error"):
        cas.Spec.suggest(make_frame(year=YEARS), **OPTIONS)


def test_a_column_that_is_left_out_although_it_predicts_gets_a_warning():
    frame = make_frame(year=YEARS)
    frame["y"] += frame.year / 10
    message = r"year is left out, as it is like an ID, .* 9\d%"
    with pytest.warns(cas.CvarAnchorWarning, match=message):
        cas.Spec.suggest(frame, **OPTIONS)


def test_spread_whole_numbers_are_no_id(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", 100)
    frame = make_frame(started=MINUTES * 1000 + np.arange(N_ROWS), row=np.arange(N_ROWS))
    assert set(cas.Spec.suggest(frame, **OPTIONS).spline) == {"a", "started"}


@pytest.mark.parametrize("name", ["current_user", "order", "interval", "a b", 'say "hi"', "not"])
def test_a_column_may_have_any_name(name):
    frame = make_frame(**{name: DAYS})
    spec = cas.Spec.suggest(frame, **OPTIONS)
    assert cas.scan(spec, frame).rows["used"] == N_ROWS
    assert f"{name}_days" in spec.spline


def test_names_that_differ_in_case_are_two_terms(tmp_path):
    source = write_csv(make_frame(t=MINUTES, T=-MINUTES / 2), tmp_path)
    spec = cas.Spec.suggest(source, **OPTIONS)
    _, lower_case, upper_case = spec.spline
    assert_input_has(MINUTES, spec, lower_case, source)
    assert_input_has(-MINUTES / 2, spec, upper_case, source)


def test_no_column_vanishes_without_a_line(tmp_path):
    frame = make_frame(empty=None, same=1, tags=[[1]] * N_ROWS)
    # The index of shuffled rows is stored as a column.
    table = pa.Table.from_pandas(frame.sample(frac=1, random_state=0))
    pq.write_table(table.append_column("blob", [[b"\xff"] * N_ROWS]), tmp_path / "rows.parquet")
    text = suggest(Request(tmp_path), **OPTIONS).to_toml()
    for name in ("y", "site", "empty", "same", "tags", "blob", "__index_level_0__"):
        assert f"# Left out: {name}, as" in text


def test_columns_without_a_name_of_their_own_are_left_out(tmp_path):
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
    assert_input_has(MINUTES, spec, "x", tmp_path)
    assert cas.scan(spec, tmp_path).rows["used"] == 2 * N_ROWS


def spell_doubtful_date(number):
    """Return a date in which both the day and the month are at most 12."""
    year = 2000 + number % 23
    return f"{number % 12 + 1}/{number // 12 % 12 + 1}/{year}"


@pytest.fixture
def doubtful_dates(tmp_path):
    dates = list(map(spell_doubtful_date, MINUTES))
    return write_csv(make_frame(sold=dates), tmp_path)


def test_doubtful_dates_are_left_out_with_a_warning(doubtful_dates):
    with pytest.warns(cas.CvarAnchorWarning, match="sold .* day, month or year first"):
        spec = cas.Spec.suggest(doubtful_dates, **OPTIONS)
    assert list(spec.spline) == ["a"]


def test_doubtful_dates_stop_the_work_if_they_are_named(doubtful_dates):
    with pytest.raises(cas.DataError, match="'sold'.* day, month or year first"):
        cas.Spec.suggest(doubtful_dates, features=["sold"], **OPTIONS)


def test_a_mark_that_the_sample_missed_does_not_stop_learn(tmp_path, monkeypatch, small_grid):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", 200)
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    frame = pd.DataFrame({"site": rng.integers(8, size=len(x)), "y": x, "x": x.astype(str)})
    frame.loc[15_000, "x"] = "broken"
    with pytest.warns(cas.CvarAnchorWarning, match="'broken' is not a number.* starts again"):
        chosen = cas.learn(write_csv(frame, tmp_path), **OPTIONS)
    assert chosen.model.r_squared > 0.99


@pytest.mark.parametrize("kind", ["csv", "table"])
def test_a_column_that_starts_empty_becomes_a_term(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", 1000)
    empty = make_frame(x=np.nan)
    filled = make_frame(x=MINUTES / 7)
    frame = pd.concat([empty] * 100 + [filled] * 5)
    if kind == "csv":
        spec = cas.Spec.suggest(write_csv(frame, tmp_path), **OPTIONS)
    else:
        connection = duckdb.connect()
        connection.register("t", frame)
        spec = cas.Spec.suggest(connection, table="t", **OPTIONS)
    assert "x" in spec.spline


@pytest.mark.parametrize(
    ("target", "words"),
    [(MINUTES % 2, "is 0 or 1"), (MINUTES % 9, "looks like a count")],
    ids=["binary", "count"],
)
def test_a_bounded_target_gets_a_warning(target, words):
    with pytest.warns(cas.CvarAnchorWarning, match=words):
        cas.Spec.suggest(make_frame(y=target), **OPTIONS)


@pytest.mark.parametrize("command", ["init", "learn"])
def test_without_an_environment_the_possible_ones_are_listed(cli, command, tmp_path):
    frame = make_frame(region=spell("r{}", MINUTES % 7), at=DAYS[MINUTES % 9])
    outcome = cli(command, write_csv(frame, tmp_path), "--target", "y", "-o", "out")
    message = " ".join(outcome.err.split())
    assert outcome.code == 2
    assert "region (7 groups), site (10 groups), date_trunc('day', " in message


def test_a_repeated_target_is_an_error(cli):
    outcome = cli("init rows.csv --target y --target a --environment env -o out.toml")
    assert outcome.code == 2
    assert "--target" in outcome.err
