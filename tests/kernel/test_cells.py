"""Sums by cell give the statistics of the rows, as sums by tiles do (docs/kernel.md).

Only a large scan is summed by cell, so these tests lower the number of rows that counts as large.
The scan chooses its way silently, so each test also asserts which one it took.
"""

import itertools

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.interpolate import BSpline

import cvar_anchor_scale as cas
from cvar_anchor_scale.kernel import compiler, generated_program
from cvar_anchor_scale.kernel.accumulator import Accumulator
from cvar_anchor_scale.kernel.cells import generated_sums
from cvar_anchor_scale.kernel.cells.accumulator import CellAccumulator
from cvar_anchor_scale.kernel.tiles.accumulator import TileAccumulator
from cvar_anchor_scale.scanning import reducer
from cvar_anchor_scale.statistics.cell_plan import STRATUM, CellSums, Key
from cvar_anchor_scale.statistics.statistics import as_aggregates
from tests.support import ROOT, assert_matches_rows, assert_same, rows, spec

KINDS = ("numeric", "few", "periodic", "hour", "spline1", "spline2", "spline3", "categorical")


@pytest.fixture
def scan_as_large(monkeypatch):
    """A function like `cas.scan` that treats any scan as large.

    It returns the statistics, and asserts that the accumulators were of the given `ways`.
    """

    def scan(*arguments, ways=(CellAccumulator,), **options):
        used = set()
        finish = Accumulator.finish

        def record_and_finish(accumulator, name_tokens):
            used.add(type(accumulator))
            return finish(accumulator, name_tokens)

        with monkeypatch.context() as patch:
            patch.setattr(reducer, "LARGE_SCAN_ROWS", 0)
            patch.setattr(Accumulator, "finish", record_and_finish)
            statistics = cas.scan(*arguments, **options)
        assert used == set(ways)
        return statistics

    return scan


def draw_term(kind, name, rng, n_rows):
    """Draw a term's input, its table and entry in a spec, and its columns by name.

    The columns are built with NumPy and SciPy alone. They are NaN in rows that have to be dropped.
    """
    is_missing = rng.random(n_rows) < 0.03
    keeps_missing = rng.random() < 0.5
    if kind == "categorical":
        levels = pd.Series(rng.choice(["a", "b", "7"], n_rows, p=[0.7, 0.25, 0.05]))
        levels = levels.mask(is_missing)
        named = levels.fillna("(missing)") if keeps_missing else levels
        columns = {
            f"{name}={level}": np.where(named.isna(), np.nan, named == level)
            for level in named.dropna().unique()
        }
        entry = {"of": name, "missing": "level"} if keeps_missing else name
        return levels, "categorical", entry, columns

    # Rounding puts some values on a knot.
    values = rng.normal(0, 2, n_rows).round(0 if kind in ("few", "hour") else 2)
    values[is_missing] = np.nan
    if kind in ("periodic", "hour"):
        columns = {}
        for harmonic in (1, 2):
            angle = 2 * np.pi * harmonic * values / 6
            columns[f"{name}_sin{harmonic}"] = np.sin(angle)
            columns[f"{name}_cos{harmonic}"] = np.cos(angle)
        return values, "periodic", {"of": name, "period": 6, "harmonics": 2}, columns

    entry = {"of": name}
    columns = {}
    filled = values
    if keeps_missing:
        entry["missing"] = 0.5
        columns[f"{name}_missing"] = is_missing.astype(float)
        filled = np.where(is_missing, 0.5, values)
    if kind in ("numeric", "few"):
        return values, "numeric", entry, columns | {name: filled}

    degree = int(kind[-1])
    knots = np.sort(rng.choice(np.arange(-3.0, 4), rng.integers(2, 6), replace=False))
    inside = np.clip(np.nan_to_num(filled), knots[0], knots[-1])
    basis = BSpline.design_matrix(inside, np.pad(knots, degree, mode="edge"), degree).toarray()
    basis[np.isnan(filled)] = np.nan
    columns |= {f"{name}[{index}]": column for index, column in enumerate(basis.T)}
    return values, "spline", entry | {"knots": knots.tolist(), "degree": degree}, columns


def draw_case(kinds, seed, n_rows=3000):
    """Draw rows, a spec in which the first two kinds interact, and the factors' columns."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "y": rng.normal(50, 1, n_rows),
            "env": rng.integers(0, 5, n_rows),
            "part": rng.integers(0, 2, n_rows),
            "w": rng.choice([0, 1e-3, 0.5, 3], n_rows),
        }
    )
    document = {"target": "y", "environment": "env", "interaction": {"pair": ["x0", "x1"]}}
    if rng.random() < 0.5:
        document["weight"] = "w"
    else:
        frame["w"] = 1.0
    if rng.random() < 0.5:
        document["partition"] = "part"
    else:
        frame["part"] = ""

    columns = {"target": frame.y.to_numpy()}
    for index, kind in enumerate(kinds):
        name = f"x{index}"
        frame[name], table, entry, term_columns = draw_term(kind, name, rng, n_rows)
        document.setdefault(table, {})[name] = entry
        columns |= term_columns
    return frame, cas.Spec(**document), columns


def build_design(layout, factor_columns, n_rows):
    """Return every expanded column of a layout, with shape (n_rows, n_expanded)."""
    column_by_name = layout.feature_columns() | {"target": layout.target_column}
    assert factor_columns.keys() <= column_by_name.keys()
    design = np.zeros((n_rows, layout.n_expanded))
    for name, column in column_by_name.items():
        factors = [factor_columns[part] for part in name.split(":")]
        design[:, column] = np.prod(factors, axis=0)
    return design


def assert_matches_design(statistics, frame, factor_columns):
    """Assert that statistics have the counts, means, covariances and ranges of the rows."""
    aggregates = as_aggregates(statistics)
    layout = aggregates.layout
    moments = aggregates.moments
    design = build_design(layout, factor_columns, len(frame))
    is_complete = np.isfinite(design).all(axis=1)
    assert statistics.rows["used"] == is_complete.sum()

    all_weights = frame.w.to_numpy()
    is_used = is_complete & (all_weights > 0)
    row_partitions = frame.part.astype(str)
    row_environments = frame.env.astype(str)
    means = moments.means()

    # Each stratum has its own counts and means. Pooled strata share a Gram matrix and its ranges.
    scatter = np.zeros((len(moments.scatter), layout.n_expanded, layout.n_expanded))
    row_grams = np.full(len(frame), -1)
    strata = zip(aggregates.partitions, aggregates.environments, strict=True)
    for stratum, (partition, environment) in enumerate(strata):
        is_member = is_used & (row_partitions == partition) & (row_environments == environment)
        members = design[is_member]
        weights = all_weights[is_member]
        mean = np.average(members, axis=0, weights=weights)
        assert moments.rows[stratum] == len(members)
        np.testing.assert_allclose(moments.square_weight[stratum], weights @ weights, rtol=1e-12)
        np.testing.assert_allclose(means[stratum], mean, rtol=1e-12, atol=1e-13)

        gram = moments.gram_index[stratum]
        centred = members - mean
        scatter[gram] += (centred.T * weights) @ centred
        row_grams[is_member] = gram

    for gram, expected in enumerate(scatter):
        part = moments.take_strata(np.flatnonzero(moments.gram_index == gram))
        covariance = expected / part.weight.sum()
        np.testing.assert_allclose(part.within_covariance(), covariance, rtol=1e-11, atol=1e-12)
        dense = design[row_grams == gram, : layout.n_dense]
        np.testing.assert_allclose(moments.low[gram], dense.min(axis=0), atol=1e-13)
        np.testing.assert_allclose(moments.high[gram], dense.max(axis=0), atol=1e-13)


PAIRS = list(itertools.combinations_with_replacement(KINDS, 2))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "pair"), list(enumerate(PAIRS)), ids=map("-".join, PAIRS))
def test_every_pair_of_kinds_gives_the_statistics_of_the_rows(seed, pair, scan_as_large):
    bystander = KINDS[seed * 5 % len(KINDS)]  # a third term, of each kind in turn
    frame, drawn_spec, columns = draw_case([*pair, bystander], seed)
    pooled = seed % 2 == 1
    by_tiles = cas.scan(drawn_spec, frame, pooled=pooled)
    by_cell = scan_as_large(drawn_spec, frame, pooled=pooled)
    assert_matches_design(by_tiles, frame, columns)
    assert_matches_design(by_cell, frame, columns)
    assert_same(by_cell, by_tiles)


def test_dictionary_codes_threads_and_new_sums_change_nothing(tmp_path, scan_as_large, monkeypatch):
    kinds = ["spline1", "categorical", "hour", "few"]
    frame, drawn_spec, columns = draw_case(kinds, seed=1, n_rows=200_000)
    pq.write_table(pa.Table.from_pandas(frame), tmp_path / "rows.parquet", row_group_size=70_001)
    monkeypatch.setattr(Accumulator, "is_due", True)
    statistics = scan_as_large(drawn_spec, tmp_path / "rows.parquet", threads=3)
    assert_matches_design(statistics, frame, columns)


@pytest.mark.parametrize("hazard", ["offset", "trend", "wild first row", "growing weights"])
def test_the_shift_keeps_the_digits(hazard, scan_as_large):
    frame = rows(seed=3, count=20_000, environments=3).assign(w=1.0)
    frame["a"] += 1e9
    if hazard == "trend":
        frame["a"] += np.arange(len(frame)) * 1e-3
    elif hazard == "wild first row":
        frame.loc[:20, ["a", "w"]] = -1e12, 1e-30
    elif hazard == "growing weights":
        frame["w"] = np.exp(np.arange(len(frame)) / 500)
        frame.loc[frame.index < 1000, "a"] += 1e5
    curve = {"s": {"of": "b", "knots": [-2, 0, 2], "degree": 2}}
    curved_spec = spec(numeric={"a": "a"}, spline=curve, weight="w")

    # Subtracting the offset is exact, and changes no covariance.
    without_offset = frame.assign(a=frame.a - 1e9)
    expected = as_aggregates(cas.scan(curved_spec, without_offset)).moments
    actual = as_aggregates(scan_as_large(curved_spec, frame)).moments
    np.testing.assert_allclose(actual.covariances(), expected.covariances(), rtol=1e-9, atol=1e-11)


def test_a_tabulated_column_that_is_constant_has_no_variance_at_all(scan_as_large):
    frame = rows(count=5000)
    frame["hour"] = frame.env % 5  # constant within each environment
    frame["w"] += 0.1
    waves = {"hour": {"of": "hour", "period": 24, "harmonics": 3}}
    aggregates = as_aggregates(scan_as_large(spec(periodic=waves, weight="w"), frame))
    first_wave = aggregates.layout.numeric.index("hour_sin1")
    assert not aggregates.moments.scatter[:, first_wave : first_wave + 6].any()


def test_keys_that_turn_up_late_get_room_or_another_plan(scan_as_large):
    frame = rows(seed=1, count=60_000, environments=5)
    late = frame.index >= 20_000
    frame.loc[late, "env"] = frame.index[late] // 200
    frame.loc[late, "kind"] = (frame.index[late] // 5000).astype(str)
    frame["a"] = frame.a.where(late, 1.0)  # It looks fit to be tabulated, at first.
    batches = pa.Table.from_pandas(frame).to_reader(max_chunksize=10_000)
    assert_matches_rows(scan_as_large(spec(), batches, threads=1), frame)


def test_partitions_that_turn_up_late_get_room_without_environments(scan_as_large):
    frame = rows(seed=5, count=20_000)
    frame["time"] = pd.date_range("2020-01-01", periods=len(frame), freq="20min")
    anchored = spec(environment=None, anchors={"h": "code"}, partition="dayofmonth(time) % 23")
    parts = [frame[:100], frame[100:]]
    by_cell = scan_as_large(anchored, parts, pooled=True, threads=1)
    assert_same(by_cell, cas.scan(anchored, parts, pooled=True))


def test_a_cross_with_too_many_levels_is_refused(scan_as_large):
    frame = rows(count=200 * 200, environments=1)
    frame["kind"] = frame.index % 200
    frame["code"] = frame.index // 200
    keys = {"kind": "kind", "code": "code"}
    crossed = spec(categorical=keys, interaction={"both": list(keys)})
    with pytest.raises(cas.SpecError, match="'both' has 40,000 levels"):
        scan_as_large(crossed, frame)


def test_tiles_take_over_within_a_batch_when_cells_get_too_many(scan_as_large):
    frame = rows(seed=2, count=30_000, environments=3)
    frame.loc[10_000:, "env"] = np.arange(20_000)
    knots = np.linspace(-3, 3, 30).tolist()
    curves = {name: {"of": name, "knots": knots} for name in ("a", "b")}
    wide_spec = spec(numeric={}, categorical={}, spline=curves, interaction={"ab": ["a", "b"]})
    parts = [frame[:10_000], frame[10_000:10_400]]
    ways = (CellAccumulator, TileAccumulator)
    statistics = scan_as_large(wide_spec, parts, pooled=True, threads=1, ways=ways)
    assert_same(statistics, cas.scan(wide_spec, parts, pooled=True))


@pytest.mark.parametrize(
    "changes",
    [
        {"where": "a > 1", "environment": ["env", "kind"], "partition": "month", "weight": "w"},
        {"environment": None, "anchors": {"h": "code", "g": {"of": "env", "categorical": True}}},
        {"environment": None, "anchors": {"h": "code"}, "partition": "month"},
        {"environment": "env / 4", "categorical": {"large": "code * 1000003"}},
        {"numeric": {"a": "a", "b": "ln(b)", "n": "n % 7"}},  # DuckDB takes over at a huge n.
    ],
    ids=["crossed", "anchors", "anchors by month", "keys without a directory", "huge integers"],
)
def test_cells_and_tiles_agree(changes, scan_as_large):
    frame = rows(seed=4, count=3001)
    frame["n"] = np.where(frame.index < 2000, 5, 2**60 + 1)
    by_cell = scan_as_large(spec(**changes), frame)
    by_tiles = cas.scan(spec(**changes), frame)
    assert_same(by_cell, by_tiles)
    assert as_aggregates(by_cell).anchor_rows == as_aggregates(by_tiles).anchor_rows


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weight": "w - 1"}, "a row has the weight -1"),
        ({"numeric": {"a": "a", "b": "b * 1e200"}}, "values of b are too large to square"),
        ({"where": "a > 1000"}, "All 600 rows were filtered out"),
    ],
    ids=["negative weight", "overflow", "no rows left"],
)
def test_bad_rows_are_refused_as_in_a_small_scan(changes, message, scan_as_large):
    with pytest.raises(cas.DataError, match=message):
        scan_as_large(spec(**changes), rows())


def test_statistics_of_format_2_merge_with_sums_by_cell(scan_as_large):
    stored = cas.Statistics.load(ROOT / "tests/fixtures/v2/terms.parquet")
    fresh = scan_as_large(stored.spec, ROOT / "tests/fixtures/v1/rows.csv", pooled=stored.pooled)
    merged = stored.merge(fresh, allow_repeats=True)
    assert_same(merged, stored.merge(stored, allow_repeats=True))


@pytest.fixture
def generated_modules(monkeypatch):
    """A list that gets the text of every module that a scan asks for, cached or not."""
    texts = []

    def record_and_load(name, key, build_module):
        texts.append(str(build_module()))
        return compiler.load_generated(name, key, build_module)

    for module in (generated_program, generated_sums):
        monkeypatch.setattr(module, "load_generated", record_and_load)
    return texts


def test_a_small_scan_generates_no_code(generated_modules):
    assert cas.scan(spec(), rows(count=10_000)).rows["used"]
    assert generated_modules == []


def test_a_stream_gets_code_once_it_has_proved_large(generated_modules, monkeypatch):
    monkeypatch.setattr(reducer, "LARGE_SCAN_ROWS", 300)
    frame = rows()
    batches = pa.Table.from_pandas(frame).to_reader(max_chunksize=100)
    assert_matches_rows(cas.scan(spec(), batches, threads=1), frame)
    assert generated_modules


def test_no_text_of_a_spec_reaches_generated_code(generated_modules, scan_as_large):
    frame = rows().rename(columns={"a": "zebra column"})
    marked_spec = spec(
        numeric={"zebra term": '"zebra column" * 2'},
        categorical={"zebra key": "CASE WHEN b > 0 THEN 'zebra level' ELSE kind END"},
    )
    scan_as_large(marked_spec, frame)
    assert len(generated_modules) == 2
    assert not any("zebra" in text for text in generated_modules)


def test_a_plan_meets_every_need_at_any_price():
    _, drawn_spec, _ = draw_case(["spline3", "spline1", "categorical", "hour"], seed=0)
    cell_sums = CellSums(drawn_spec, pooled=False)
    sizes = {STRATUM: 100, Key("level", 0): 10}
    single = cell_sums.plan_groupings(sizes, lambda n_cells, n_sums: 1 + n_sums)
    several = cell_sums.plan_groupings(sizes, lambda n_cells, n_sums: n_cells * n_sums)
    assert len(single) == 1 < len(several)
    for need in cell_sums.list_needs():
        assert single[0].meets(need)
        assert any(grouping.meets(need) for grouping in several)
