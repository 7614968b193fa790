"""Seeded inputs that several sections share, written once under benchmarks/data and reused."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import resources
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.peers import COLUMNS
from cvar_anchor_scale.demo.trips import synthetic_trips

DOCS = Path(__file__).parents[1] / "docs"
FOLDER = Path(os.environ.get("BENCHMARK_DATA", Path(__file__).parent / "data"))
SAMPLES = Path(os.environ.get("CVAR_ANCHOR_DATA", Path(__file__).parents[2] / "shared/data"))
HAS_SAMPLES = (SAMPLES / "yellow").is_dir()
# Scripts that each know one spec and one month, and so show what a row can cost at best.
PROTOTYPES = Path(os.environ.get("CVAR_ANCHOR_PROTOTYPES", SAMPLES.parent / "prototypes"))

SPEC = str(resources.files("cvar_anchor_scale.demo") / "taxi.toml")
SPECS = Path(__file__).with_name("specs")
LEARNT_SPEC = SPECS / "learnt/taxi.toml"
LEARNT_HOUSES = SPECS / "learnt/houses.toml"
CUBIC_SPECS = sorted(SPECS.glob("cubic/*.toml"))
# The columns that the README's `learn` is given.
README_FEATURES = [
    "trip_distance",
    "tpep_pickup_datetime",
    "tpep_dropoff_datetime",
    "RatecodeID",
    "payment_type",
]

MILLION = 1_000_000
FILE_ROWS = 4_000_000
MONTH_ROWS = 7_000_000
N_MONTHS = 14
HOUSE_ROWS = 2_000_000
WIDE_FILE_ROWS = 200_000
N_WIDE_FEATURES = 200
N_ZONES = 262

_TLC_LAYOUTS = {
    "gzip": {"compression_level": 6, "version": "1.0", "row_group_size": MONTH_ROWS},
    "zstd": {},
}
_REAL_TRIPS_SQL = """
    SELECT date_diff('second', pickup_datetime, dropoff_datetime) AS seconds,
           passenger_count::DOUBLE AS passenger_count, trip_distance,
           rate_code_id::DOUBLE AS RatecodeID, pickup_location_id AS PULocationID,
           coalesce(payment_type, 0) AS payment_type, total_amount
    FROM samples"""
_SALES_SQL = """
    SELECT * EXCLUDE (id, date), strptime(date[:8], '%Y%m%d')::DATE - DATE '1970-01-01' AS day
    FROM read_csv(?, types = {'date': 'VARCHAR'}) WHERE COLUMNS(*) IS NOT NULL"""


def write_once(name, write):
    """Return the path of an input, which `write(path)` makes if it is not there."""
    path = FOLDER / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_name(f".{path.name}")
        write(unfinished)
        unfinished.rename(path)
    return str(path)


def write_parquet_once(name, make_table, **options):
    """Return the path of a Parquet file that holds `make_table()`."""
    return write_once(name, lambda path: pq.write_table(make_table(), path, **options))


def fill_page_cache(files):
    """Read files, so that a run that is measured only once does not wait for the disk."""
    for file in files:
        Path(file).read_bytes()


def write_spec(name, text):
    path = FOLDER / name
    path.write_text(text)
    return path


def draw_trips(n_rows, seed):
    """Return one synthetic month of the eight columns that the taxi spec reads."""
    month = np.datetime64("2005-01") + seed % 250
    return synthetic_trips(n_rows, str(month), seed).select(COLUMNS)


def _write_taxi_file(index):
    draw = partial(draw_trips, FILE_ROWS, index)
    return write_parquet_once(f"taxi/{index:03d}.parquet", draw, compression="zstd")


def taxi_files(n_rows):
    """Distinct zstd files of 4 million synthetic trips each, in row groups of about a million."""
    n_files = max(1, n_rows // FILE_ROWS)
    with ProcessPoolExecutor() as pool:
        return list(pool.map(_write_taxi_file, range(n_files)))


def million_trips_file():
    """One zstd file of a million synthetic trips."""
    draw = partial(draw_trips, MILLION, 0)
    return write_parquet_once("million.parquet", draw, compression="zstd")


def _read_real_trips():
    import duckdb
    import pyarrow.csv

    files = sorted(SAMPLES.glob("yellow/*2019-*"))
    samples = pa.concat_tables(map(pyarrow.csv.read_csv, files), promote_options="permissive")
    with duckdb.connect() as connection:
        connection.register("samples", samples)
        return connection.sql(_REAL_TRIPS_SQL).to_arrow_table()


def _draw_tlc_month(index):
    """Draw a month from the real samples. As in TLC's files, pickups are in order by hour only."""
    if not HAS_SAMPLES:
        return draw_trips(MONTH_ROWS, index)
    rng = np.random.default_rng(index)
    real = _read_real_trips()
    drawn = real.take(rng.integers(len(real), size=MONTH_ROWS))
    hours = np.sort(rng.integers(30 * 24, size=MONTH_ROWS))
    month_start = (np.datetime64("2019-01") + index).astype("M8[s]")
    pickup = month_start + 3600 * hours + rng.integers(3600, size=MONTH_ROWS)
    dropoff = pickup + drawn["seconds"].to_numpy()
    times = [pickup.astype("M8[us]"), dropoff.astype("M8[us]")]
    return pa.table([*times, *drawn.columns[1:]], names=COLUMNS)


def _write_tlc_file(codec, index):
    return write_parquet_once(
        f"{codec}/{index:02d}.parquet",
        partial(_draw_tlc_month, index),
        compression=codec,
        max_rows_per_page=1 << 20,
        **_TLC_LAYOUTS[codec],
    )


def tlc_files(codec, months=N_MONTHS):
    """Months of 7 million trips, laid out as TLC's: "gzip" until January 2023, "zstd" since."""
    with ProcessPoolExecutor() as pool:
        return list(pool.map(partial(_write_tlc_file, codec), range(months)))


def _draw_house_sales(n_rows):
    import duckdb

    source = str(SAMPLES / "houses/kc_house_data.csv")
    sales = duckdb.execute(_SALES_SQL, [source]).to_arrow_table()
    rng = np.random.default_rng(0)
    drawn = sales.take(rng.integers(len(sales), size=n_rows))
    columns = dict(zip(drawn.column_names, drawn.columns, strict=True))
    for name in columns:
        if name.startswith("sqft") and name != "sqft_basement":
            factors = rng.lognormal(0, 0.1, n_rows)
            columns[name] = np.rint(columns[name].to_numpy() * factors)
    return pa.table(columns)


def houses_file(n_rows=HOUSE_ROWS):
    """King County's house sales, drawn again and again, with their areas varied by a tenth."""
    return write_parquet_once(f"houses-{n_rows}.parquet", partial(_draw_house_sales, n_rows))


def _draw_wide_table(seed):
    rng = np.random.default_rng(seed)
    columns = {}
    for index in range(N_WIDE_FEATURES + 1):  # The last is the target.
        columns[f"x{index}"] = rng.normal(size=WIDE_FILE_ROWS).round(2)
    columns["zone"] = rng.integers(0, N_ZONES, WIDE_FILE_ROWS)
    return pa.table(columns)


def wide_files(n_files):
    """Files of 200,000 rows with the normal columns x0 to x200 and a zone."""
    return [
        write_parquet_once(f"wide/{i}.parquet", partial(_draw_wide_table, i), compression="zstd")
        for i in range(n_files)
    ]
