"""Applies models to a batch's computed values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.resolve import RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.tables import arrow_numbers, numpy_numbers

_MOST_UNSEEN = 1_000


def distinct_tokens(tokens: Floats) -> tuple[Ints, Floats]:
    """Each row's place among the distinct tokens, and those."""
    encoded = pc.dictionary_encode(arrow_numbers(tokens))
    return numpy_numbers(encoded.indices), numpy_numbers(encoded.dictionary)


class RowEffects:
    """Models of one fit, or of some of a spec's terms. `unseen` has the rows of levels taken for the baseline."""

    def __init__(self, models: Sequence[ModelRecord], spec: Spec | None = None) -> None:
        self.spec = spec or models[0].spec
        self._effects = Effects(models)
        self.unseen = Counter[str]()

    def by_term(self, terms: Sequence[RowValue], results: Floats) -> dict[RowValue, Floats]:
        """The rows of results that are the `registers_of` each term in turn."""
        found, start, factors = {}, 0, Features.of(self.spec).terms
        for term in terms:
            count = (
                factors[term.name][0].n_nonzero + (term.role == "spline")
                if term.role in ("periodic", "spline")
                else 1
            )
            found[term], start = results[start : start + count], start + count
        return found

    def _places(self, name: str, own: Floats, tokens: KeyEncoder) -> Ints:
        codes, distinct = distinct_tokens(own)
        known, places = np.flatnonzero(np.isfinite(distinct)), np.zeros(len(distinct), np.int64)
        places[known] = self._effects.places_of(name, levels := tokens.names(distinct[known]))
        unseen = [
            (i, level)
            for i, level in zip(known, levels, strict=True)
            if self._effects.counts_as_baseline(name, level)
        ]
        counts = np.bincount(codes) if unseen else codes
        for i, level in unseen:
            self.unseen[f"{name}={level}" if len(self.unseen) < _MOST_UNSEEN else "others"] += int(
                counts[i]
            )
        return places.take(codes)

    def _lanes(self, values: Mapping[RowValue, Floats], tokens: KeyEncoder) -> dict[str, Any]:
        lanes: dict[str, Any] = {}
        for term, own in values.items():
            if term.role == "categorical" and term.name in self._effects.tables:
                lanes[term.name] = [(self._places(term.name, own[0], tokens), None)]
            elif term.role == "spline":
                span = np.nan_to_num(own[-1]).astype(np.int64)
                lanes[term.name] = [(span + i, row) for i, row in enumerate(own[:-1])]
            elif term.role in ("numeric", "periodic"):
                lanes[term.name] = list(enumerate(own))
        return lanes

    def by_model_term(
        self, values: Mapping[RowValue, Floats], tokens: KeyEncoder
    ) -> Iterator[tuple[str, Floats]]:
        """What each of the models' terms adds, for rows that have every value."""
        lanes = self._lanes(values, tokens)
        return ((name, self._effects.of_term(name, lanes)) for name in self._effects.tables)

    def predictions(
        self, values: Mapping[RowValue, Floats], tokens: KeyEncoder, rows: int
    ) -> Floats:
        """Each row's prediction by each model, which is not finite where a feature is missing."""
        with np.errstate(all="ignore"):
            total = self._effects.of_rows(self._lanes(values, tokens), rows)
        for own in (
            own
            for term, own in values.items()
            if term.role == "categorical" and term.name in self._effects.tables
        ):
            total[~np.isfinite(own[0])] = np.nan
        return total
