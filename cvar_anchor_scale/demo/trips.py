"""Seeded synthetic trips with the columns and types of TLC's yellow-taxi files. None is real.

Two hidden causes, a detour and waiting, raise the fare along with the distance and the duration.
Least squares leans on both. Most zones differ in their typical distance. A few rare ones are far
slower at no extra fare, so there the lean on duration misleads. In a `shifted` month they are
slower still, and have more of the trips.

The manual's figures depend on the exact trips, and so on the order of the random draws below.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrays import Floats, Ints

ZONES = 262
_IS_RARE = np.arange(ZONES) % 13 == 5

_RATE_SHARES = {1: 0.955, 2: 0.025, 3: 0.005, 4: 0.004, 5: 0.01, 6: 0.001}
_PAYMENT_SHARES = {1: 0.71, 2: 0.27, 3: 0.012, 4: 0.008}
_AIRPORT_RATE = 2
_CARD_PAYMENT = 1
_RUSH_HOUR = 17
_MTA_TAX = 0.5
_IMPROVEMENT_SURCHARGE = 0.3

# The real files have such flaws, which give a spec's filter and row counts something to show.
_REFUND_SHARE = 0.002
_INCOMPLETE_SHARE = 0.005
_NO_DISTANCE_SHARE = 0.008


class _Zones(NamedTuple):
    """What sets the zones apart. Each array has shape (ZONES,)."""

    trip_shares: Floats
    extra_log_distance: Floats
    extra_log_minutes: Floats


class _Journeys(NamedTuple):
    """The trips before they are priced. Each array has shape (n_rows,)."""

    zone: Ints
    pickup_seconds: Ints
    detour: Floats
    waiting: Floats
    log_distance: Floats
    log_minutes: Floats


def synthetic_trips(rows: int, month: str, seed: int, *, shifted: bool = False) -> Any:
    """Return an Arrow table of one month's trips, such as "2019-07", in order of pickup time."""
    rng = np.random.default_rng([1, seed])
    journeys = _draw_journeys(rng, _draw_zones(shifted=shifted), month, rows)
    rate = _draw_codes(rng, _RATE_SHARES, rows)
    payment = _draw_codes(rng, _PAYMENT_SHARES, rows)
    fare = _draw_fares(rng, journeys, rate)

    is_incomplete = rng.random(rows) < _INCOMPLETE_SHARE
    vendor = rng.integers(1, 3, rows)
    passengers = np.minimum(rng.geometric(0.65, rows), 6)
    has_distance = rng.random(rows) > _NO_DISTANCE_SHARE
    was_stored = rng.random(rows) < 0.01
    dropoff_zone = rng.integers(1, ZONES + 1, rows)

    seconds = (60 * np.exp(journeys.log_minutes)).astype(np.int64)
    distance = np.round(np.exp(journeys.log_distance), 2)
    card_tip = np.round(0.18 * np.maximum(fare, 0), 2)
    tip = np.where(payment == _CARD_PAYMENT, card_tip, 0.0)  # Tips in cash are not recorded.
    surcharges = _MTA_TAX + _IMPROVEMENT_SURCHARGE
    return pa.table(
        {
            "VendorID": vendor,
            "tpep_pickup_datetime": _convert_to_timestamps(journeys.pickup_seconds),
            "tpep_dropoff_datetime": _convert_to_timestamps(journeys.pickup_seconds + seconds),
            "passenger_count": pa.array(passengers.astype(float), mask=is_incomplete),
            "trip_distance": np.where(has_distance, distance, 0.0),
            "RatecodeID": pa.array(rate.astype(float), mask=is_incomplete),
            "store_and_fwd_flag": pa.array(["N", "Y"]).take(was_stored.astype(np.int8)),
            "PULocationID": journeys.zone + 1,
            "DOLocationID": dropoff_zone,
            "payment_type": payment,
            "fare_amount": fare,
            "extra": np.zeros(rows),
            "mta_tax": np.full(rows, _MTA_TAX),
            "tip_amount": tip,
            "tolls_amount": np.zeros(rows),
            "improvement_surcharge": np.full(rows, _IMPROVEMENT_SURCHARGE),
            "total_amount": np.round(fare + tip + surcharges, 2),
            "congestion_surcharge": np.zeros(rows),
        }
    )


def _draw_zones(*, shifted: bool) -> _Zones:
    rng = np.random.default_rng(0)  # Every month has the same city.
    popularity = rng.lognormal(0, 1, ZONES)
    rare_to_common = 0.06 if shifted else 0.02
    popularity[_IS_RARE] *= (
        rare_to_common * popularity[~_IS_RARE].sum() / popularity[_IS_RARE].sum()
    )

    common_distance = rng.choice([-1, 1], ZONES) * rng.uniform(0.2, 0.3, ZONES)
    rare_delay = rng.uniform(0.5, 0.9, ZONES)
    if shifted:
        rare_delay *= 1.3
    common_delay = rng.normal(0, 0.03, ZONES)
    return _Zones(
        trip_shares=popularity / popularity.sum(),
        extra_log_distance=np.where(_IS_RARE, 0, common_distance),
        extra_log_minutes=np.where(_IS_RARE, rare_delay, common_delay),
    )


def _draw_journeys(rng: np.random.Generator, zones: _Zones, month: str, n_rows: int) -> _Journeys:
    zone = rng.choice(ZONES, n_rows, p=zones.trip_shares)
    this_and_next_month = np.datetime64(month, "M") + np.arange(2)
    start, end = this_and_next_month.astype("datetime64[s]").astype(np.int64)
    pickup_seconds = np.sort(rng.integers(start, end, n_rows))
    hour = pickup_seconds // 3600 % 24
    rush = np.cos(2 * np.pi * (hour - _RUSH_HOUR) / 24)

    detour = rng.normal(0, 0.35, n_rows)
    waiting = rng.normal(0, 0.25, n_rows)
    log_distance = 0.6 + zones.extra_log_distance[zone] + detour + rng.normal(0, 0.35, n_rows)
    usual_log_minutes = 2 + 0.7 * log_distance + 0.1 * rush + zones.extra_log_minutes[zone]
    return _Journeys(
        zone=zone,
        pickup_seconds=pickup_seconds,
        detour=detour,
        waiting=waiting,
        log_distance=log_distance,
        log_minutes=usual_log_minutes + waiting + rng.normal(0, 0.12, n_rows),
    )


def _draw_codes(rng: np.random.Generator, shares: dict[int, float], n_rows: int) -> Ints:
    return rng.choice(list(shares), n_rows, p=list(shares.values()))


def _draw_fares(rng: np.random.Generator, journeys: _Journeys, rate: Ints) -> Floats:
    n_rows = len(rate)
    log_fare = (
        1.7
        + 0.4 * journeys.log_distance
        + 0.1 * journeys.log_minutes
        + 0.4 * journeys.detour
        + 0.45 * journeys.waiting
        + np.where(rate == _AIRPORT_RATE, 0.3, 0.0)
    )
    fare = np.round(np.exp(log_fare + rng.normal(0, 0.06, n_rows)), 2)
    is_refund = rng.random(n_rows) < _REFUND_SHARE
    return np.where(is_refund, -fare, fare)


def _convert_to_timestamps(seconds: Ints) -> Any:
    return seconds.astype("datetime64[s]").astype("datetime64[us]")
