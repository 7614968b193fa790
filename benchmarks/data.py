"""Seeded inputs, written once under benchmarks/data and reused."""

import os
from concurrent.futures import ProcessPoolExecutor
from importlib import resources
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.peers import COLUMNS
from cvar_anchor_scale.demo.trips import synthetic_trips

FOLDER = Path(os.environ.get("BENCHMARK_DATA", Path(__file__).parent / "data"))
SPEC = str(resources.files("cvar_anchor_scale.demo") / "taxi.toml")
SPECS = Path(__file__).with_name("specs")
LEARNT_SPEC = SPECS / "learnt/taxi.toml"
LEARNT_HOUSES = SPECS / "learnt/houses.toml"
CUBIC_SPECS = sorted(SPECS.glob("cubic/*.toml"))
SAMPLES = Path(os.environ.get("CVAR_ANCHOR_DATA", Path(__file__).parents[2] / "shared/data"))
HAS_SAMPLES = (SAMPLES / "yellow").is_dir()
FILE_ROWS, MONTH_ROWS = 4_000_000, 7_000_000
_TLC_LAYOUTS = {
    "gzip": {"compression_level": 6, "version": "1.0", "row_group_size": MONTH_ROWS},
    "zstd": {},
}


def trips(rows, seed):
    """One month of the eight columns that the taxi spec reads."""
    return synthetic_trips(rows, str(np.datetime64("2005-01") + seed % 250), seed).select(COLUMNS)


def written(name, write):
    """The path of an input, which `write(path)` makes if it is not there."""
    path = FOLDER / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write(partial := path.with_name(f".{path.name}"))
        partial.rename(path)
    return str(path)


def _taxi_file(i):
    return written(
        f"taxi/{i:03d}.parquet",
        lambda path: pq.write_table(trips(FILE_ROWS, i), path, compression="zstd"),
    )


def taxi_files(rows):
    """Distinct zstd Parquet files of 4 million synthetic trips each, in row groups of about a million."""
    with ProcessPoolExecutor() as pool:
        return list(pool.map(_taxi_file, range(max(1, rows // FILE_ROWS))))


def _real_trips():
    import duckdb
    import pyarrow.csv

    files = sorted(SAMPLES.glob("yellow/*2019-*"))
    real = pa.concat_tables(map(pyarrow.csv.read_csv, files), promote_options="permissive")  # noqa: F841
    return duckdb.sql("""
        SELECT date_diff('second', pickup_datetime, dropoff_datetime) AS seconds,
               passenger_count::DOUBLE AS passenger_count, trip_distance, rate_code_id::DOUBLE AS RatecodeID,
               pickup_location_id AS PULocationID, coalesce(payment_type, 0) AS payment_type, total_amount
        FROM real""").to_arrow_table()


def tlc_month(i):
    """A month of trips drawn from the real samples. As in TLC's files, pickups are in order by the hour only."""
    if not HAS_SAMPLES:
        return trips(MONTH_ROWS, i)
    random, real = np.random.default_rng(i), _real_trips()
    drawn = real.take(random.integers(len(real), size=MONTH_ROWS))
    hours = np.sort(random.integers(30 * 24, size=MONTH_ROWS))
    pickup = (
        (np.datetime64("2019-01") + i).astype("M8[s]")
        + 3600 * hours
        + random.integers(3600, size=MONTH_ROWS)
    )
    times = [own.astype("M8[us]") for own in (pickup, pickup + drawn["seconds"].to_numpy())]
    return pa.table([*times, *drawn.columns[1:]], names=COLUMNS)


def _tlc_file(codec, i):
    options = {"compression": codec, "max_rows_per_page": 1 << 20} | _TLC_LAYOUTS[codec]
    return written(
        f"{codec}/{i:02d}.parquet", lambda path: pq.write_table(tlc_month(i), path, **options)
    )


def tlc_files(codec, months=14):
    """Monthly files of 7 million trips, laid out as TLC's were until January 2023 (gzip) or are since (zstd)."""
    with ProcessPoolExecutor() as pool:
        return list(pool.map(_tlc_file, [codec] * months, range(months)))


def houses_file(n_rows=2_000_000):
    """King County's house sales, drawn again and again, with their areas varied by a tenth."""

    def write(path):
        import duckdb

        source = str(SAMPLES / "houses/kc_house_data.csv")
        sales = duckdb.execute(
            """SELECT * EXCLUDE (id, date), strptime(date[:8], '%Y%m%d')::DATE - DATE '1970-01-01' AS day
               FROM read_csv(?, types = {'date': 'VARCHAR'}) WHERE COLUMNS(*) IS NOT NULL""",
            [source],
        ).to_arrow_table()
        rng = np.random.default_rng(0)
        drawn = sales.take(rng.integers(len(sales), size=n_rows))
        columns = dict(zip(drawn.column_names, drawn.columns, strict=True))
        for name in columns:
            if name.startswith("sqft") and name != "sqft_basement":
                columns[name] = np.rint(columns[name].to_numpy() * rng.lognormal(0, 0.1, n_rows))
        pq.write_table(pa.table(columns), path)

    return written(f"houses-{n_rows}.parquet", write)
