"""Other ways to reduce the taxi files, each in its best honest form. `python -m benchmarks.peers NAME FILE...`

Each prints the anchor regression objective at γ = 4, by which its answer is compared with ours. All are told the
levels in advance and none counts dropped rows, which is less than a scan does.
"""

import itertools
import json
import os
import sys
import tomllib

import numpy as np

GAMMA = 4
THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
COLUMNS = [
    "tpep_pickup_datetime", "tpep_dropoff_datetime", "passenger_count", "trip_distance", "RatecodeID", "PULocationID",
    "payment_type", "total_amount",
]  # fmt: skip
DENSE = ["y", "d", "t", "dd", "tt", "dt", "p", "s1", "c1", "s2", "c2"]
KEYS = {
    "weekday": range(1, 7),
    "rate": (2, 3, 4, 5, 6, 99),
    "payment": range(2, 5),
}  # without their baselines
DUMMIES = [(key, level) for key, levels in KEYS.items() for level in levels]


def anchor_objective(grams):
    """From each zone's sums of products of (1, y, x)."""
    grams = np.asarray(grams, float)
    counts, sums = grams[:, 0, 0], grams[:, 0]
    matrix = (grams.sum(axis=0) + (GAMMA - 1) * (sums.T / counts) @ sums) / counts.sum()
    x = [0, *range(2, len(matrix))]
    return matrix[1, 1] - matrix[1, x] @ np.linalg.lstsq(matrix[np.ix_(x, x)], matrix[x, 1])[0]


def symmetric(upper, size):
    """Matrices from rows that hold their upper triangles."""
    grams, (i, j) = np.zeros((len(upper), size, size)), np.triu_indices(size)
    grams[:, i, j] = grams[:, j, i] = upper
    return grams


def from_groups(zones, dummies, grams):
    """Each zone's Gram matrix with dummies, from those of (1, dense) for each zone and combination of levels."""
    size = grams.shape[1]
    lift = np.zeros((len(grams), size + dummies.shape[1], size))
    lift[:, :size] = np.eye(size)
    lift[:, size:, 0] = dummies
    names, zone = np.unique(zones, return_inverse=True)
    total = np.zeros((len(names), lift.shape[1], lift.shape[1]))
    np.add.at(total, zone, lift @ grams @ lift.transpose(0, 2, 1))
    return total


def sums_sql(names):
    """COUNT, then the sums and sums of products, in the order of an upper triangle."""
    products = (f"sum({a} * {b})" for a, b in itertools.combinations_with_replacement(names, 2))
    return ", ".join(["count(*)", *(f"sum({name})" for name in names), *products])


def duckdb_rows(files):
    import duckdb

    connection = duckdb.connect(config={"threads": THREADS})
    connection.execute(f"""
        CREATE VIEW rows AS
        SELECT zone, weekday, rate, payment, y, d, t, d * d AS dd, t * t AS tt, d * t AS dt, p,
               [{", ".join(f"{v}::DOUBLE" for v in np.sin(np.arange(24) * np.pi / 12))}][h + 1] AS s1,
               [{", ".join(f"{v}::DOUBLE" for v in np.cos(np.arange(24) * np.pi / 12))}][h + 1] AS c1,
               2 * s1 * c1 AS s2, c1 * c1 - s1 * s1 AS c2
        FROM (
            SELECT PULocationID AS zone, dayofweek(tpep_pickup_datetime) AS weekday, RatecodeID AS rate,
                   payment_type AS payment, ln(total_amount) AS y, ln(trip_distance) AS d,
                   ln(date_diff('second', tpep_pickup_datetime, tpep_dropoff_datetime) / 60) AS t,
                   passenger_count AS p, hour(tpep_pickup_datetime) AS h
            FROM read_parquet({files!r})
            WHERE total_amount > 0 AND trip_distance > 0 AND tpep_dropoff_datetime > tpep_pickup_datetime
              AND passenger_count IS NOT NULL AND RatecodeID IS NOT NULL
        )""")
    return connection


def duckdb_plain(files):
    """GROUP BY zone, with every sum of products over dummies."""
    dummies = {f"{key}{level}": f"({key} = {level})::DOUBLE" for key, level in DUMMIES}
    columns = ", ".join(f"{sql} AS {name}" for name, sql in dummies.items())
    sql = (
        f"SELECT {sums_sql([*DENSE, *dummies])} FROM (SELECT *, {columns} FROM rows) GROUP BY zone"
    )
    return anchor_objective(
        symmetric(duckdb_rows(files).sql(sql).fetchall(), 1 + len(DENSE) + len(dummies))
    )


def grouped_objective(result):
    """From rows of zone, the keys and an upper triangle."""
    result = np.asarray(result, float)
    keys = dict(zip(KEYS, result[:, 1:4].T, strict=True))
    dummies = np.column_stack([keys[key] == level for key, level in DUMMIES])
    return anchor_objective(
        from_groups(result[:, 0], dummies, symmetric(result[:, 4:], 1 + len(DENSE)))
    )


def duckdb_grouped(files):
    """GROUP BY zone and the categoricals, with 77 sums."""
    sql = f"SELECT zone, {', '.join(KEYS)}, {sums_sql(DENSE)} FROM rows GROUP BY ALL"
    return grouped_objective(
        np.column_stack(list(duckdb_rows(files).sql(sql).fetchnumpy().values()))
    )


def duckdb_wording(arguments):
    """The grouped query for a spec file, whose expressions are DuckDB's own SQL."""
    import duckdb

    path, *files = arguments
    with open(path, "rb") as file:
        spec = tomllib.load(file)
    dense = {"y": spec["target"]} | spec["numeric"]
    for name, term in spec.get("periodic", {}).items():
        for wave, k in itertools.product(("sin", "cos"), range(1, term["harmonics"] + 1)):
            dense[f"{name}_{wave}{k}"] = (
                f"{wave}(({term['of']}) * {2 * np.pi * k / term['period']}::DOUBLE)"
            )
    keys = {"zone": spec["environment"]} | spec["categorical"]
    values = ", ".join(
        f"{sql} AS {name}" for name, sql in (spec.get("define", {}) | dense | keys).items()
    )
    complete = " AND ".join(
        [*(f"isfinite({name})" for name in dense), *(f"{name} IS NOT NULL" for name in keys)]
    )
    rows = f"SELECT {values} FROM read_parquet({files!r}) WHERE {spec['where']}"
    sql = f"SELECT {', '.join(keys)}, {sums_sql(dense)} FROM ({rows}) WHERE {complete} GROUP BY ALL"
    zones, *columns = duckdb.connect(config={"threads": THREADS}).sql(sql).fetchnumpy().values()
    levels, sums = columns[: len(keys) - 1], np.column_stack(columns[len(keys) - 1 :])
    dummies = np.hstack([own[:, None] == np.unique(own)[1:] for own in levels])
    return anchor_objective(from_groups(zones, dummies, symmetric(sums, 1 + len(dense))))


def polars_rows(files):
    import polars as pl

    pickup, d, t = pl.col("tpep_pickup_datetime"), pl.col("d"), pl.col("t")
    seconds = (pl.col("tpep_dropoff_datetime") - pickup).dt.total_seconds()
    angle = pickup.dt.hour() * (np.pi / 12)
    return (
        pl.scan_parquet(files)
        .filter(pl.col("total_amount") > 0, pl.col("trip_distance") > 0, seconds > 0)
        .drop_nulls(["passenger_count", "RatecodeID"])
        .select(
            zone="PULocationID", weekday=pickup.dt.weekday() % 7, rate="RatecodeID", payment="payment_type",
            y=pl.col("total_amount").log(), d=pl.col("trip_distance").log(), t=(seconds / 60).log(),
            p="passenger_count", s1=angle.sin(), c1=angle.cos(),
        )
        .with_columns(
            dd=d * d, tt=t * t, dt=d * t, s2=2 * pl.col("s1") * pl.col("c1"), c2=pl.col("c1") ** 2 - pl.col("s1") ** 2
        )
    )  # fmt: skip


def polars_streaming(files):
    """The streaming engine, grouped by zone and the categoricals."""
    import polars as pl

    products = [
        (pl.col(a) * pl.col(b)).sum().alias(f"{a}*{b}")
        for a, b in itertools.combinations_with_replacement(DENSE, 2)
    ]
    grouped = (
        polars_rows(files)
        .group_by("zone", *KEYS)
        .agg(pl.len(), *(pl.col(name).sum() for name in DENSE), *products)
    )
    return grouped_objective(grouped.collect(engine="streaming").to_numpy())


def _zone_grams(frame):
    import pandas as pd

    seconds = (frame.tpep_dropoff_datetime - frame.tpep_pickup_datetime).dt.total_seconds()
    keep = (frame.total_amount > 0) & (frame.trip_distance > 0) & (seconds > 0)
    order = np.flatnonzero(keep & frame.passenger_count.notna() & frame.RatecodeID.notna())
    order = order[np.argsort(frame.PULocationID.to_numpy()[order].astype(np.int16), kind="stable")]
    frame, t = frame.iloc[order], np.log(seconds.to_numpy()[order] / 60)
    d = np.log(frame.trip_distance.to_numpy())
    hour = frame.tpep_pickup_datetime.dt.hour.to_numpy()
    waves = [
        wave(k * np.pi / 12 * np.arange(24))[hour] for k in (1, 2) for wave in (np.sin, np.cos)
    ]
    keys = {
        "weekday": (frame.tpep_pickup_datetime.dt.dayofweek + 1) % 7,
        "rate": frame.RatecodeID,
        "payment": frame.payment_type,
    }
    dense = [
        np.ones(len(d)),
        np.log(frame.total_amount),
        d,
        t,
        d * d,
        t * t,
        d * t,
        frame.passenger_count,
        *waves,
    ]
    z = np.array([*dense, *(keys[key].to_numpy() == level for key, level in DUMMIES)], float)
    zones, starts = np.unique(frame.PULocationID, return_index=True)
    return pd.DataFrame(
        [(block @ block.T).ravel() for block in np.split(z, starts[1:], axis=1)], index=zones
    )


def dask_dataframe(files):
    """map_partitions with one BLAS product for each zone, which beats a groupby of sums."""
    import dask.dataframe as dd
    import pandas as pd
    from threadpoolctl import threadpool_limits

    size = 1 + len(DENSE) + len(DUMMIES)
    frame = dd.read_parquet(files, columns=COLUMNS, split_row_groups=True)
    with threadpool_limits(1):
        parts = frame.map_partitions(
            _zone_grams, meta=pd.DataFrame(columns=range(size**2), dtype=float)
        ).compute()
    return anchor_objective(parts.groupby(level=0).sum().to_numpy().reshape(-1, size, size))


def in_memory(files):
    import polars as pl

    frame = polars_rows(files).collect()
    # A level that no row has would be a column of zeros, which a Cholesky solve cannot take.
    present = [(key, level) for key, level in DUMMIES if (frame[key] == level).any()]
    dummies = [(pl.col(key) == level).cast(float).alias(f"{key}{level}") for key, level in present]
    frame = frame.select("zone", *DENSE, *dummies)
    return frame.drop("zone", "y").to_numpy(), frame["y"].to_numpy(), frame["zone"].to_numpy()


def _zone_means(values, zone):
    return (np.bincount(zone, values) / np.maximum(np.bincount(zone), 1))[zone]


def _row_objective(residual, zone):
    return np.mean(residual**2) + (GAMMA - 1) * np.mean(_zone_means(residual, zone) ** 2)


def scikit_learn(files):
    """In memory: the anchor transformation, then a Cholesky solve."""
    from sklearn.linear_model import Ridge

    x, y, zone = in_memory(files)
    for column in (y := y.copy(), *x.T):
        column += (np.sqrt(GAMMA) - 1) * _zone_means(column, zone)
    return np.mean((y - Ridge(0, solver="cholesky").fit(x, y).predict(x)) ** 2)


def ivmodels(files):
    """In memory, with one-hot anchors."""
    from ivmodels.models import AnchorRegression

    x, y, zone = in_memory(files)
    anchors = (zone[:, None] == np.unique(zone)[1:]).astype(float)
    return _row_objective(y - AnchorRegression(gamma=GAMMA).fit(x, y, Z=anchors).predict(x), zone)


def decompress_only(files):
    """The limit for any reader: every page through the fastest library, and nothing else."""
    from concurrent.futures import ThreadPoolExecutor

    import pyarrow as pa
    import pyarrow.parquet as pq

    from cvar_anchor_scale.sources.pages import PageColumn

    def decompress(file):
        metadata = pq.read_metadata(file)
        with pa.OSFile(file) as stream:
            for group, i in itertools.product(
                range(metadata.num_row_groups), range(metadata.num_columns)
            ):
                chunk, rows = metadata.row_group(group).column(i), 0
                column = PageColumn(
                    stream.read_at, 1 << 18, chunk, pa.timestamp("us"), is_optional=True
                )
                while rows < chunk.num_values:
                    column._n_unread_rows = 0
                    column._read_next_page()
                    rows += column._n_unread_rows

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(decompress, files))


def decode_polars(files):
    """Decode the same columns and do nothing else."""
    import polars as pl

    pl.scan_parquet(files).select(pl.col(COLUMNS).max()).collect(engine="streaming")


def decode_duckdb(files):
    """The same in DuckDB. COUNT or MAX would be answered from the footers, so each column goes through LAST."""
    import duckdb

    columns = ", ".join(f"last({name})" for name in COLUMNS)
    reader = "read_csv" if files[0].endswith(".csv") else "read_parquet"
    duckdb.connect(config={"threads": THREADS}).sql(
        f"SELECT {columns} FROM {reader}({files!r})"
    ).fetchall()


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2:])))
