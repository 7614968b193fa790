"""The keys that explain a model: `parts`, `bands`, `residual_quantiles` and `mean_residuals`.

Each is optional, and earlier releases ignore them (docs/formats.md). `file_writing` and
`file_reading` call this module, and `file_schema` has checked the types by then.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvar_anchor_scale.models.decomposition import Decomposition, list_parts
from cvar_anchor_scale.models.packed_arrays import pack_doubles, unpack_doubles
from cvar_anchor_scale.models.record import Bands, MeanResiduals, ResidualQuantiles, Training
from cvar_anchor_scale.models.term_columns import compute_table_shape
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.statistics.layout import list_present_terms

_MOST_MOVES = 1_000  # A file has 20, so this only keeps a damaged one from filling the memory.


class ExplanationFormat:
    """Writes and parses these keys for the models of one training."""

    def __init__(self, training: Training) -> None:
        features = Features.of(training.spec)
        parts = list_parts(training.spec, training.layout)
        self._names = list(parts)
        self._n_estimates = 1 + len(training.least_squares.coefficients)
        self._shapes = {
            name: compute_table_shape(training.layout, features.terms[name])
            for name in list_present_terms(training.spec, training.layout)
        }
        self._transfer_sizes = {
            (name, receiver): self._shapes[receiver][0]
            for name in training.spec.interaction
            for receiver in parts.get(name, ())[1:]
        }

    def encode_parts(self, decomposition: Decomposition) -> dict[str, object]:
        """Return the key `parts` of one model."""
        transfers: dict[str, dict[str, list[float]]] = {}
        for (name, receiver), values in decomposition.transfers.items():
            transfers.setdefault(name, {})[receiver] = values[:, 0].tolist()
        return {
            "importances": decomposition.rank_parts(),
            "means": dict(zip(self._names, decomposition.means[:, 0].tolist(), strict=True)),
            "transfers": transfers,
        }

    def parse_parts(self, entry: Mapping[str, Any]) -> Decomposition | None:
        """Return the decomposition in a model's entry, if it has one."""
        if "parts" not in entry:
            return None
        parts = entry["parts"]
        transfers = {
            (name, receiver): np.array(values, float)[:, None]
            for name, values_by_receiver in parts["transfers"].items()
            for receiver, values in values_by_receiver.items()
        }
        sizes = {key: len(values) for key, values in transfers.items()}
        has_names = set(parts["means"]) == set(parts["importances"]) == set(self._names)
        if not has_names or sizes != self._transfer_sizes:
            raise ValueError("parts does not match the model's terms")

        def arrange(by_name: Mapping[str, float]) -> np.ndarray:
            return np.array([by_name[name] for name in self._names], float)[:, None]

        return Decomposition(
            names=self._names,
            means=arrange(parts["means"]),
            importances=arrange(parts["importances"]),
            transfers={key: transfers[key] for key in self._transfer_sizes},
        )

    def encode_bands(self, bands: Bands) -> dict[str, object]:
        """Return the key `bands` of one model."""
        decomposition = bands.decomposition
        transfers = [decomposition.transfers[key] for key in self._transfer_sizes]
        moves = np.vstack([bands.moves, decomposition.means, decomposition.importances, *transfers])
        counts = [bands.n_groups[name].ravel() for name in self._shapes]
        return {
            "n_moves": moves.shape[1],
            "moves": pack_doubles(moves),
            "groups": pack_doubles(np.concatenate([np.zeros(0), *counts])),
            "takes_rows_as_independent": bands.takes_rows_as_independent,
        }

    def parse_bands(self, entry: Mapping[str, Any]) -> Bands | None:
        """Return the bands in a model's entry, if it has any."""
        if "bands" not in entry:
            return None
        bands = entry["bands"]
        n_parts = len(self._names)
        row_counts = [self._n_estimates, n_parts, n_parts, *self._transfer_sizes.values()]
        table_sizes = [int(np.prod(shape)) for shape in self._shapes.values()]
        try:
            n_moves = min(int(bands["n_moves"]), _MOST_MOVES)
            rows = unpack_doubles(bands["moves"], (sum(row_counts), n_moves))
            counts = unpack_doubles(bands["groups"], (sum(table_sizes),))
        except ValueError as error:
            raise ValueError("bands does not match the model's terms") from error
        if not (n_moves and np.isfinite(rows).all() and np.isfinite(counts).all()):
            raise ValueError("bands has no moves, or a number that is not finite")

        moves, means, importances, *transfers = np.split(rows, np.cumsum(row_counts)[:-1])
        tables = np.split(counts, np.cumsum(table_sizes, dtype=int)[:-1])
        return Bands(
            moves=moves,
            decomposition=Decomposition(
                names=self._names,
                means=means,
                importances=importances,
                transfers=dict(zip(self._transfer_sizes, transfers, strict=True)),
            ),
            n_groups={
                name: table.reshape(shape)
                for (name, shape), table in zip(self._shapes.items(), tables, strict=False)
            },
            takes_rows_as_independent=bands["takes_rows_as_independent"],
        )


def parse_residual_quantiles(entry: Mapping[str, Any]) -> ResidualQuantiles | None:
    """Return the quantiles in a model's entry, if it has any."""
    if "residual_quantiles" not in entry:
        return None
    content = entry["residual_quantiles"]
    probabilities = list(map(float, content["probabilities"]))
    values = list(map(float, content["values"]))
    is_rising = all(low < high for low, high in itertools.pairwise([0, *probabilities, 1]))
    if not values or len(values) != len(probabilities) or not is_rising or values != sorted(values):
        raise ValueError("residual_quantiles are not rising values at rising probabilities")
    return ResidualQuantiles(
        probabilities=probabilities,
        values=values,
        of_new_environments=content["of_new_environments"],
    )


def parse_mean_residuals(entry: Mapping[str, Any]) -> MeanResiduals | None:
    """Return the mean residuals of training in a model's entry, if it has them."""
    if "mean_residuals" not in entry:
        return None
    content = entry["mean_residuals"]
    mean_residuals = MeanResiduals(
        environments=content["environments"],
        rows=list(map(int, content["rows"])),
        means=list(map(float, content["means"])),
    )
    environments, rows, means = mean_residuals
    if not len(environments) == len(rows) == len(means) or 0 in rows:
        raise ValueError("mean_residuals does not give rows and a mean for each environment")
    return mean_residuals
