"""Models as a table of coefficients for each term, from which prediction, evaluation, SQL and figures all read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.models.record import ModelRecord, term_names, training_of
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.keys import OTHER_LEVEL, split_crossed
from cvar_anchor_scale.statistics.layout import Layout


class Effects:
    """A table has an axis for each of its term's factors, and a last one for the models, which are of one fit.

    A categorical's axis has its levels, whose `places` include the rare ones, and then a place for any unseen level.
    """

    def __init__(self, models: Sequence[ModelRecord]) -> None:
        self._training = training = training_of(models[0])
        self._features, layout = Features.of(training.spec), training.layout
        self.intercepts = np.array([model.intercept for model in models])
        self.places = {
            name: {level: i for i, level in enumerate(own)} for name, own in training.levels.items()
        }
        for name, rare in training.rare.items():
            self.places[name] |= dict.fromkeys(rare, self.places[name].pop(OTHER_LEVEL))
        columns = layout.feature_columns()
        vector = np.zeros((layout.width + 1, len(models)))  # the last row is for none
        for i, model in enumerate(models):
            vector[[columns[name] for name in model.coefficients], i] = list(
                model.coefficients.values()
            )
        self.tables: dict[str, Floats] = {}
        for name in term_names(models[0]):
            factors = self._features.terms[name]
            shape = [len(own.columns or training.levels[own.name]) for own in factors]
            rows = layout.spans.get(name) or [
                columns.get(own, -1) for own in self._features.columns(name)
            ]
            if name in self._features.crosses:
                table = np.zeros((*shape, len(models)))
                pairs = zip(
                    *map(split_crossed, layout.levels[layout.key_names.index(name)]), strict=True
                )
                numbers = (
                    {level: i for i, level in enumerate(training.levels[own.name])}
                    for own in factors
                )
                table[
                    tuple(
                        [known[level] for level in own]
                        for known, own in zip(numbers, pairs, strict=True)
                    )
                ] = vector[rows]
            else:
                table = vector[rows].reshape(*shape, len(models))
            for axis, key in enumerate(self._features.keys(name)):
                shares = (
                    training.shares[key]
                    if training.spec.categorical[key].unseen
                    else np.zeros(shape[axis])
                )
                table = np.concatenate(
                    [table, np.expand_dims(np.tensordot(shares, table, (0, axis)), axis)], axis
                )
            self.tables[name] = table

    def averaged(self, name: str, *, without: str = "") -> Floats:
        """A term's table plus its interactions, each averaged over the other term's training values."""
        table = self.tables[name].copy()
        for pair in (
            own for own in self._training.spec.interaction if own in self.tables and own != without
        ):
            names = [own.name for own in self._features.terms[pair]]
            if name in names:
                axis = 1 - names.index(name)
                means = self._training.shares[names[axis]]
                table += np.tensordot(
                    means, self.tables[pair].take(range(len(means)), axis), (0, axis)
                )
        return table

    def places_of(self, name: str, levels: Iterable[str]) -> Ints:
        """Where some levels stand on a categorical's axis."""
        places, unseen = self.places[name], len(self._training.levels[name])
        return np.array([places.get(level, unseen) for level in levels], np.int64)

    def counts_as_baseline(self, name: str, level: str) -> bool:
        """Whether training never saw a level, and the spec does not say what then."""
        return (
            name in self.places
            and level not in self.places[name]
            and not self._training.spec.categorical[name].unseen
        )

    def on_columns(self, layout: Layout) -> Floats:
        """What each model (columns) multiplies each expanded column of other statistics by (rows)."""
        vector = np.zeros((layout.width + 1, len(self.intercepts)))
        columns = layout.feature_columns()
        levels = dict(zip(layout.key_names, layout.levels, strict=True))
        for name, table in self.tables.items():
            keys = self._features.keys(name)
            parts = (
                zip(*map(split_crossed, levels[name]), strict=True)
                if len(keys) == 2
                else map(levels.__getitem__, keys)
            )
            rows = layout.spans.get(name) or [
                columns.get(own, -1) for own in self._features.columns(name)
            ]
            vector[rows] = table[tuple(map(self.places_of, keys, parts))].reshape(len(rows), -1)
        return vector[:-1]

    def of_term(self, name: str, values: Mapping[str, Any]) -> Floats:
        """What a term adds to each row (rows) in each model, from its factors' places and values (None is 1)."""
        table, total = self.tables[name], np.zeros((1, 1))
        for lanes in itertools.product(*(values[own.name] for own in self._features.terms[name])):
            place = lanes[0][0] if len(lanes) == 1 else lanes[0][0] * table.shape[1] + lanes[1][0]
            effect = table.reshape(-1, table.shape[-1]).take(place, axis=0)
            scales = [own for _, own in lanes if own is not None]
            total = total + (
                effect * math.prod(scales[1:], start=scales[0])[:, None] if scales else effect
            )
        return total

    def of_rows(self, values: Mapping[str, Any], rows: int) -> Floats:
        """Each row's prediction by each model."""
        dense = [
            name for name in self._features.dense_terms if name in self.tables and name in values
        ]
        total = np.tile(self.intercepts, (rows, 1))
        if dense:  # in one product, as there may be hundreds
            columns = np.array([own for name in dense for _, own in values[name]])
            total += columns.T @ np.vstack([self.tables[name] for name in dense])
        for name in (own for own in self.tables if own not in dense):
            total += self.of_term(name, values)
        return total
