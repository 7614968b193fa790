"""Other ways to reduce the taxi files, each in its best honest form.

`python -m benchmarks.peers NAME FILE...` runs one. It prints the objective of anchor regression at
γ = 4, by which its answer is compared with ours. All are told the levels in advance and none
counts dropped rows, which is less than a scan does. Each imports only the library that it needs.
"""

import itertools
import json
import os
import sys
import tomllib

import numpy as np

from benchmarks.peer_sums import (
    DENSE,
    DUMMIES,
    GAMMA,
    KEYS,
    add_up_groups,
    compute_anchor_objective,
    compute_grouped_objective,
    format_sums,
    unpack_triangles,
)

THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
COLUMNS = [
    "tpep_pickup_datetime",
    "tpep_dropoff_datetime",
    "passenger_count",
    "trip_distance",
    "RatecodeID",
    "PULocationID",
    "payment_type",
    "total_amount",
]
GRAM_SIZE = 1 + len(DENSE) + len(DUMMIES)


def _connect_duckdb():
    import duckdb

    return duckdb.connect(config={"threads": THREADS})


def _format_hourly_lookup(wave):
    """Return SQL that looks up a wave at the hour h, which is faster than computing it."""
    values = wave(np.arange(24) * np.pi / 12)
    literals = ", ".join(f"{value}::DOUBLE" for value in values)
    return f"[{literals}][h + 1]"


def _connect_duckdb_with_rows(files):
    """Return a connection whose view `rows` has the zone, the keys and the dense columns."""
    connection = _connect_duckdb()
    connection.execute(f"""
        CREATE VIEW rows AS
        SELECT zone, weekday, rate, payment, y, d, t, d * d AS dd, t * t AS tt, d * t AS dt, p,
               {_format_hourly_lookup(np.sin)} AS s1,
               {_format_hourly_lookup(np.cos)} AS c1,
               2 * s1 * c1 AS s2, c1 * c1 - s1 * s1 AS c2
        FROM (
            SELECT PULocationID AS zone, dayofweek(tpep_pickup_datetime) AS weekday,
                   RatecodeID AS rate, payment_type AS payment,
                   ln(total_amount) AS y, ln(trip_distance) AS d,
                   ln(date_diff('second', tpep_pickup_datetime, tpep_dropoff_datetime) / 60) AS t,
                   passenger_count AS p, hour(tpep_pickup_datetime) AS h
            FROM read_parquet({files!r})
            WHERE total_amount > 0 AND trip_distance > 0
              AND tpep_dropoff_datetime > tpep_pickup_datetime
              AND passenger_count IS NOT NULL AND RatecodeID IS NOT NULL
        )""")
    return connection


def reduce_by_plain_query(files):
    """DuckDB: GROUP BY zone, with every sum of products over dummies."""
    dummies = {f"{key}{level}": f"({key} = {level})::DOUBLE" for key, level in DUMMIES}
    columns = ", ".join(f"{sql} AS {name}" for name, sql in dummies.items())
    sums = format_sums([*DENSE, *dummies])
    query = f"SELECT {sums} FROM (SELECT *, {columns} FROM rows) GROUP BY zone"
    triangles = _connect_duckdb_with_rows(files).sql(query).fetchall()
    return compute_anchor_objective(unpack_triangles(triangles, GRAM_SIZE))


def reduce_by_grouped_query(files):
    """DuckDB: GROUP BY zone and the categoricals, with 77 sums."""
    query = f"SELECT zone, {', '.join(KEYS)}, {format_sums(DENSE)} FROM rows GROUP BY ALL"
    columns = _connect_duckdb_with_rows(files).sql(query).fetchnumpy()
    return compute_grouped_objective(np.column_stack(list(columns.values())))


def _list_dense_expressions(spec):
    """Return the SQL of a spec's target, numeric terms and waves, by name."""
    dense = {"y": spec["target"]} | spec["numeric"]
    for name, term in spec.get("periodic", {}).items():
        harmonics = range(1, term["harmonics"] + 1)
        for wave, harmonic in itertools.product(("sin", "cos"), harmonics):
            frequency = 2 * np.pi * harmonic / term["period"]
            dense[f"{name}_{wave}{harmonic}"] = f"{wave}(({term['of']}) * {frequency}::DOUBLE)"
    return dense


def reduce_spec_by_grouped_query(arguments):
    """DuckDB: the grouped query for a spec file, which is the first argument.

    The spec's expressions are DuckDB's SQL as they stand.
    """
    spec_path, *files = arguments
    with open(spec_path, "rb") as file:
        spec = tomllib.load(file)
    dense = _list_dense_expressions(spec)
    keys = {"zone": spec["environment"]} | spec["categorical"]

    expressions = spec.get("define", {}) | dense | keys
    selected = ", ".join(f"{sql} AS {name}" for name, sql in expressions.items())
    conditions = [f"isfinite({name})" for name in dense]
    conditions += [f"{name} IS NOT NULL" for name in keys]
    query = f"""
        SELECT {", ".join(keys)}, {format_sums(dense)}
        FROM (SELECT {selected} FROM read_parquet({files!r}) WHERE {spec["where"]})
        WHERE {" AND ".join(conditions)} GROUP BY ALL"""
    columns = list(_connect_duckdb().sql(query).fetchnumpy().values())

    zones, *categoricals = columns[: len(keys)]
    dummies = []
    for levels in categoricals:
        dummies.append(levels[:, None] == np.unique(levels)[1:])
    grams = unpack_triangles(np.column_stack(columns[len(keys) :]), 1 + len(dense))
    return compute_anchor_objective(add_up_groups(zones, np.hstack(dummies), grams))


def _scan_rows_with_polars(files):
    """Return a lazy frame of the zone, the keys and the dense columns."""
    import polars as pl

    pickup = pl.col("tpep_pickup_datetime")
    seconds = (pl.col("tpep_dropoff_datetime") - pickup).dt.total_seconds()
    angle = pickup.dt.hour() * (np.pi / 12)
    d, t, s1, c1 = map(pl.col, ("d", "t", "s1", "c1"))
    return (
        pl.scan_parquet(files)
        .filter(pl.col("total_amount") > 0, pl.col("trip_distance") > 0, seconds > 0)
        .drop_nulls(["passenger_count", "RatecodeID"])
        .select(
            zone="PULocationID",
            weekday=pickup.dt.weekday() % 7,
            rate="RatecodeID",
            payment="payment_type",
            y=pl.col("total_amount").log(),
            d=pl.col("trip_distance").log(),
            t=(seconds / 60).log(),
            p="passenger_count",
            s1=angle.sin(),
            c1=angle.cos(),
        )
        .with_columns(
            dd=d * d,
            tt=t * t,
            dt=d * t,
            s2=2 * s1 * c1,
            c2=c1**2 - s1**2,
        )
    )


def reduce_by_polars(files):
    """Polars: the streaming engine, grouped by zone and the categoricals."""
    import polars as pl

    sums = [pl.col(name).sum() for name in DENSE]
    for left, right in itertools.combinations_with_replacement(DENSE, 2):
        product = pl.col(left) * pl.col(right)
        sums.append(product.sum().alias(f"{left}*{right}"))
    groups = _scan_rows_with_polars(files).group_by("zone", *KEYS).agg(pl.len(), *sums)
    return compute_grouped_objective(groups.collect(engine="streaming").to_numpy())


def _build_design(frame, seconds):
    """Return (1, dense, dummies) for a pandas frame of trips, with shape (GRAM_SIZE, n_rows)."""
    d = np.log(frame.trip_distance.to_numpy())
    t = np.log(seconds / 60)
    columns = [np.ones(len(frame)), np.log(frame.total_amount)]
    columns += [d, t, d * d, t * t, d * t, frame.passenger_count]

    hour = frame.tpep_pickup_datetime.dt.hour.to_numpy()
    for harmonic in (1, 2):
        angles = harmonic * np.pi / 12 * np.arange(24)
        columns += [np.sin(angles)[hour], np.cos(angles)[hour]]

    keys = {
        "weekday": (frame.tpep_pickup_datetime.dt.dayofweek + 1) % 7,
        "rate": frame.RatecodeID,
        "payment": frame.payment_type,
    }
    columns += [keys[key].to_numpy() == level for key, level in DUMMIES]
    return np.array(columns, float)


def _compute_zone_grams(frame):
    """Return a frame with one row for each zone, which is its flattened Gram matrix."""
    import pandas as pd

    seconds = (frame.tpep_dropoff_datetime - frame.tpep_pickup_datetime).dt.total_seconds()
    is_valid = (frame.total_amount > 0) & (frame.trip_distance > 0) & (seconds > 0)
    kept = np.flatnonzero(is_valid & frame.passenger_count.notna() & frame.RatecodeID.notna())
    # A stable sort of 16-bit integers is a radix sort.
    short_zones = frame.PULocationID.to_numpy()[kept].astype(np.int16)
    order = kept[np.argsort(short_zones, kind="stable")]
    frame = frame.iloc[order]

    design = _build_design(frame, seconds.to_numpy()[order])
    zones, starts = np.unique(frame.PULocationID, return_index=True)
    blocks = np.split(design, starts[1:], axis=1)
    grams = [(block @ block.T).ravel() for block in blocks]
    return pd.DataFrame(grams, index=zones)


def reduce_by_dask(files):
    """Dask: map_partitions with one BLAS product for each zone, which beats a groupby of sums."""
    import dask.dataframe as dd
    import pandas as pd
    from threadpoolctl import threadpool_limits

    frame = dd.read_parquet(files, columns=COLUMNS, split_row_groups=True)
    meta = pd.DataFrame(columns=range(GRAM_SIZE**2), dtype=float)
    with threadpool_limits(1):
        parts = frame.map_partitions(_compute_zone_grams, meta=meta).compute()
    grams = parts.groupby(level=0).sum().to_numpy()
    return compute_anchor_objective(grams.reshape(-1, GRAM_SIZE, GRAM_SIZE))


def load_rows(files):
    """Return the features, with shape (n_rows, n_features), the target and the zones."""
    import polars as pl

    frame = _scan_rows_with_polars(files).collect()
    dummies = []
    for key, level in DUMMIES:
        # A level that no row has would be a column of zeros, which a Cholesky solve cannot take.
        if (frame[key] == level).any():
            dummies.append((pl.col(key) == level).cast(float).alias(f"{key}{level}"))
    frame = frame.select("zone", *DENSE, *dummies)
    x = frame.drop("zone", "y").to_numpy()
    return x, frame["y"].to_numpy(), frame["zone"].to_numpy()


def _compute_zone_means(values, zone):
    """Return, for each row, the mean of its zone's values."""
    means = np.bincount(zone, values) / np.maximum(np.bincount(zone), 1)
    return means[zone]


def fit_by_scikit_learn(files):
    """In memory: the anchor transformation, then a Cholesky solve."""
    from sklearn.linear_model import Ridge

    x, y, zone = load_rows(files)
    y = y.copy()  # Polars lends it read-only.
    for column in (y, *x.T):
        column += (np.sqrt(GAMMA) - 1) * _compute_zone_means(column, zone)
    model = Ridge(0, solver="cholesky").fit(x, y)
    return np.mean((y - model.predict(x)) ** 2)


def fit_by_ivmodels(files):
    """In memory, with one-hot anchors."""
    from ivmodels.models import AnchorRegression

    x, y, zone = load_rows(files)
    anchors = (zone[:, None] == np.unique(zone)[1:]).astype(float)
    model = AnchorRegression(gamma=GAMMA).fit(x, y, Z=anchors)
    residuals = y - model.predict(x)
    between_zones = np.mean(_compute_zone_means(residuals, zone) ** 2)
    return np.mean(residuals**2) + (GAMMA - 1) * between_zones


def decompress_only(files):
    """The limit for any reader: every page through the fastest library, and nothing else."""
    from concurrent.futures import ThreadPoolExecutor

    import pyarrow as pa
    import pyarrow.parquet as pq

    from cvar_anchor_scale.sources.pages import PageColumn

    def decompress_chunk(stream, chunk):
        # No value is decoded, so any type will do.
        column = PageColumn(stream.read_at, 1 << 18, chunk, pa.timestamp("us"), is_optional=True)
        n_rows = 0
        while n_rows < chunk.num_values:
            column._n_unread_rows = 0
            column._read_next_page()
            n_rows += column._n_unread_rows

    def decompress_file(file):
        metadata = pq.read_metadata(file)
        with pa.OSFile(file) as stream:
            for group in range(metadata.num_row_groups):
                for index in range(metadata.num_columns):
                    decompress_chunk(stream, metadata.row_group(group).column(index))

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(decompress_file, files))


def decode_by_polars(files):
    """Decode the same columns and do nothing else."""
    import polars as pl

    pl.scan_parquet(files).select(pl.col(COLUMNS).max()).collect(engine="streaming")


def decode_by_duckdb(files):
    """The same in DuckDB, with LAST, since COUNT or MAX would be answered from the footers."""
    columns = ", ".join(f"last({name})" for name in COLUMNS)
    reader = "read_csv" if files[0].endswith(".csv") else "read_parquet"
    _connect_duckdb().sql(f"SELECT {columns} FROM {reader}({files!r})").fetchall()


PEERS = {
    "duckdb_plain": reduce_by_plain_query,
    "duckdb_grouped": reduce_by_grouped_query,
    "duckdb_wording": reduce_spec_by_grouped_query,
    "polars_streaming": reduce_by_polars,
    "dask_dataframe": reduce_by_dask,
    "scikit_learn": fit_by_scikit_learn,
    "ivmodels": fit_by_ivmodels,
    "decompress_only": decompress_only,
    "decode_polars": decode_by_polars,
    "decode_duckdb": decode_by_duckdb,
}

if __name__ == "__main__":
    peer = PEERS[sys.argv[1]]
    print(json.dumps(peer(sys.argv[2:])))
