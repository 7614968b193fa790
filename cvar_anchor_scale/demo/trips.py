"""Seeded synthetic trips with the columns and types of TLC's yellow-taxi files. No real trip is in them.

Two hidden causes, a detour and waiting, raise the fare along with the distance and the duration. Least squares
leans on both. Most zones differ in their typical distance. A few rare ones are far slower at no extra fare, so
there the lean on duration misleads; in a `shifted` month they are slower still and have more of the trips.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

ZONES = 262
_RARE = np.arange(ZONES) % 13 == 5


def synthetic_trips(rows: int, month: str, seed: int, *, shifted: bool = False) -> Any:
    """An Arrow table of one month, such as "2019-07", in order of pickup time."""
    city, random = np.random.default_rng(0), np.random.default_rng([1, seed])
    popularity = city.lognormal(0, 1, ZONES)
    popularity[_RARE] *= (
        (0.06 if shifted else 0.02) * popularity[~_RARE].sum() / popularity[_RARE].sum()
    )
    farther = np.where(_RARE, 0, city.choice([-1, 1], ZONES) * city.uniform(0.2, 0.3, ZONES))
    slower = np.where(
        _RARE, city.uniform(0.5, 0.9, ZONES) * (1.3 if shifted else 1), city.normal(0, 0.03, ZONES)
    )
    zone = random.choice(ZONES, rows, p=popularity / popularity.sum())
    start, end = (np.datetime64(month, "M") + np.arange(2)).astype("datetime64[s]").astype(np.int64)
    pickup = np.sort(random.integers(start, end, rows))
    rush = np.cos(2 * np.pi * (pickup // 3600 % 24 - 17) / 24)
    detour, waiting = random.normal(0, 0.35, rows), random.normal(0, 0.25, rows)
    log_distance = 0.6 + farther[zone] + detour + random.normal(0, 0.35, rows)
    log_minutes = (
        2 + 0.7 * log_distance + 0.1 * rush + slower[zone] + waiting + random.normal(0, 0.12, rows)
    )
    rate = random.choice([1, 2, 3, 4, 5, 6], rows, p=[0.955, 0.025, 0.005, 0.004, 0.01, 0.001])
    payment = random.choice([1, 2, 3, 4], rows, p=[0.71, 0.27, 0.012, 0.008])
    log_fare = (
        1.7
        + 0.4 * log_distance
        + 0.1 * log_minutes
        + 0.4 * detour
        + 0.45 * waiting
        + 0.3 * (rate == 2)
    )
    fare = np.round(np.exp(log_fare + random.normal(0, 0.06, rows)), 2) * np.where(
        random.random(rows) < 0.002, -1, 1
    )
    tip = np.round(0.18 * np.maximum(fare, 0) * (payment == 1), 2)
    unknown = random.random(rows) < 0.005
    return pa.table(
        {
            "VendorID": random.integers(1, 3, rows),
            "tpep_pickup_datetime": pickup.astype("datetime64[s]").astype("datetime64[us]"),
            "tpep_dropoff_datetime": (pickup + (60 * np.exp(log_minutes)).astype(np.int64))
            .astype("datetime64[s]")
            .astype("datetime64[us]"),
            "passenger_count": pa.array(
                np.minimum(random.geometric(0.65, rows), 6).astype(float), mask=unknown
            ),
            "trip_distance": np.round(np.exp(log_distance), 2) * (random.random(rows) > 0.008),
            "RatecodeID": pa.array(rate.astype(float), mask=unknown),
            "store_and_fwd_flag": pa.array(["N", "Y"]).take(
                (random.random(rows) < 0.01).astype(np.int8)
            ),
            "PULocationID": zone + 1,
            "DOLocationID": random.integers(1, ZONES + 1, rows),
            "payment_type": payment,
            "fare_amount": fare,
            "extra": np.zeros(rows),
            "mta_tax": np.full(rows, 0.5),
            "tip_amount": tip,
            "tolls_amount": np.zeros(rows),
            "improvement_surcharge": np.full(rows, 0.3),
            "total_amount": np.round(fare + tip + 0.8, 2),
            "congestion_surcharge": np.zeros(rows),
        }
    )
