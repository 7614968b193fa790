"""The query that `sql` prints, and what `import` makes of its result."""

import functools
import json

import pyarrow as pa
import pyarrow.compute as pc
import pytest
import sqlglot

import cvar_anchor_scale as cas
from tests.support import ROOT, TAXI, assert_same, rows, spec
from tests.warehouse.support import to_arrow

FIXTURES = ROOT / "tests/fixtures"
RELEASED_RESULTS = sorted(FIXTURES.glob("*/results/*.csv.gz"))
DIALECT_NAMES = [
    "duckdb",
    "postgres",
    "clickhouse",
    "spark",
    "bigquery",
    "snowflake",
    "redshift",
    "trino",
]
TAXI_COLUMNS = (
    "tpep_pickup_datetime,tpep_dropoff_datetime,passenger_count,trip_distance,RatecodeID,"
    "PULocationID,payment_type,total_amount"
)
# These engines fold the names of a table that was created without quotes.
FOLDED_TAXI_COLUMNS = {"snowflake": TAXI_COLUMNS.upper(), "redshift": TAXI_COLUMNS.lower()}


@functools.cache
def make_wide_spec(n_features):
    return spec(numeric={f"x{i}": f"x{i}" for i in range(n_features)})


# The query


@pytest.mark.parametrize("dialect", DIALECT_NAMES)
def test_the_queries_in_sql_are_current(cli, dialect):
    """`make sql` writes them again."""
    columns = FOLDED_TAXI_COLUMNS.get(dialect, TAXI_COLUMNS)
    printed = cli("sql", TAXI, "--table", "trips", "--dialect", dialect, "--columns", columns)
    assert printed.out == (ROOT / f"sql/taxi.{dialect}.sql").read_text()
    assert len(sqlglot.parse(printed.out, read=dialect)) == 1


@pytest.mark.parametrize("dialect", DIALECT_NAMES)
def test_wide_queries_stay_within_every_limit(dialect):
    query = cas.sql(make_wide_spec(200), table="t", dialect=dialect)
    assert len(query) < 256 * 1024
    _, _, result_columns = query.rpartition("\nSELECT\n")
    assert result_columns.count(",\n") < 1600


def test_a_spec_past_an_engines_limits_is_refused_before_the_pass():
    with pytest.raises(cas.SpecError, match=r"1,6\d\d columns, and redshift allows 1,600.*--fetch"):
        cas.sql(make_wide_spec(1_600), dialect="redshift", table="t")


@pytest.mark.parametrize(
    ("expression", "name"),
    [("hash(a)", "hash"), ("date_diff('week', a, b)", "date_?diff"), ("a & 1", "bitwiseand")],
    ids=["function", "unit", "operator"],
)
def test_what_cannot_be_translated_is_named(expression, name):
    with pytest.raises(cas.SpecError, match=f"f: {name}.*cannot be translated to bigquery"):
        cas.sql(spec(numeric={"f": expression}), table="t", dialect="bigquery")


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM t",
        "SELECT 1; DROP TABLE t",
        "SELECT 1) AS x, (SELECT 2",
        "WITH d AS (DELETE FROM t RETURNING *) SELECT * FROM d",
    ],
)
def test_a_query_must_be_one_select(query):
    with pytest.raises(cas.SpecError, match="one SELECT"):
        cas.sql(spec(), query=query, dialect="postgres")


def test_the_command_pools_on_request(cli, duck):
    duck.load("t", to_arrow(rows()))
    query = cli("sql spec.toml --dialect duckdb --table t --pooled").out
    duck.fetch(query).to_pandas().to_csv("result.csv", index=False, sep="|")
    assert cli("import spec.toml result.csv -o s.parquet").code == 0
    assert_same(cas.Statistics.load("s.parquet"), cas.scan(spec(), rows(), pooled=True))


def test_a_pooled_result_has_the_products_of_many_features_only_once(duck):
    numeric = {f"x{i}": f"sin({i} * a)" for i in range(1, 12)}
    wide = spec(numeric=numeric, categorical={})
    duck.load("t", to_arrow(rows()))
    pooled_result = duck.fetch(cas.sql(wide, dialect="duckdb", table="t", pooled=True))
    assert pc.count(pooled_result["product_0_1"]).as_py() == 1
    assert cas.import_result(wide, pooled_result).pooled


# Its result


@pytest.fixture(scope="module")
def result(duck):
    """The result of the printed query for `spec()` on `rows()`, as an Arrow table."""
    duck.load("t", to_arrow(rows()))
    return duck.fetch(cas.sql(spec(), table="t", dialect="duckdb"))


def test_a_result_may_be_a_stream(result):
    stream = pa.RecordBatchReader.from_batches(result.schema, result.to_batches(10))
    assert_same(cas.import_result(spec(), stream), cas.scan(spec(), rows()))


def test_a_result_may_be_in_several_files_with_names_in_upper_case(cli, result):
    frame = result.to_pandas().rename(columns=str.upper)
    frame[:5].to_parquet("1.parquet")
    frame[5:].to_parquet("2.parquet")
    assert cli("import spec.toml 1.parquet 2.parquet -o s.parquet").code == 0
    assert_same(cas.Statistics.load("s.parquet"), cas.scan(spec(), rows()))


def test_a_result_that_lacks_a_row_is_refused(result):
    with pytest.raises(cas.Error, match="Export all"):
        cas.import_result(spec(), result.slice(1))


def test_a_result_with_every_row_twice_is_refused(result):
    with pytest.raises(cas.Error, match="Export all"):
        cas.import_result(spec(), pa.concat_tables([result, result]))


def test_a_rounded_result_is_refused(result):
    with pytest.raises(cas.Error, match="rounded"):
        cas.import_result(spec(), result.to_pandas().round(6))


def test_a_result_with_a_garbled_reason_for_dropping_is_refused(result):
    garbled = result.to_pandas().assign(status=2, missing="y")
    with pytest.raises(cas.Error, match="column `missing`"):
        cas.import_result(spec(), garbled)


@pytest.mark.parametrize("n_letters", [0, 30])
def test_a_result_without_its_whole_plan_is_refused(result, n_letters):
    frame = result.to_pandas()
    frame["plan"] = frame.plan.str[:n_letters]
    with pytest.raises(cas.DataError, match="column `plan`"):
        cas.import_result(spec(), frame)


def test_the_result_for_another_spec_is_refused(result):
    with pytest.raises(cas.Error, match="another spec"):
        cas.import_result(spec(where="a > 0"), result)


def test_the_rows_themselves_are_refused():
    with pytest.raises(cas.Error, match="not the result"):
        cas.import_result(spec(), rows())


def name_fixture(path):
    return str(path.relative_to(FIXTURES))


@pytest.mark.parametrize("pooled", [False, True], ids=["as printed", "pooled"])
@pytest.mark.parametrize("path", RELEASED_RESULTS, ids=name_fixture)
def test_results_of_released_queries_are_imported(path, pooled):
    """Each is the result, on the fixtures' rows, of the query for the spec beside it."""
    spec_path = path.with_name(path.name.replace(".csv.gz", ".json"))
    stored_spec = json.loads(spec_path.read_text())
    statistics = cas.import_result(stored_spec, path, pooled=pooled)
    local = cas.scan(stored_spec, FIXTURES / "v1/rows.csv", pooled=statistics.pooled)

    # The first release's query has no ranges and no squared weights.
    is_later = not path.is_relative_to(FIXTURES / "v1")
    assert_same(statistics, local, compare_ranges=is_later, compare_square_weight=is_later)
    has_every_range = None not in statistics.info()["ranges"].values()
    assert has_every_range == is_later
    assert statistics.pooled == (pooled or "pooled" in path.name)
