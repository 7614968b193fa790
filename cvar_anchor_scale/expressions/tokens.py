"""Keys as doubles, so that compiled code can tell them apart whatever type each file holds them in."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.arrow_buffers import numbers_to_numpy, replace_values
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr.keys import key_text
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.spec.spellings import warn_of_merged_spellings

EXACT_BELOW = 2.0**53


class KeyEncoder:
    """A number below 2⁵³ is its own token. Any other name gets the next double from there up."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._of_name: dict[str, float] = {}
        self._of_value: dict[tuple[RowValue, Any], dict[object, float]] = {}
        self._first_spelling: dict[tuple[RowValue, float], str] = {}

    def __len__(self) -> int:
        return len(self._of_name)

    def of_name(self, name: str) -> float:
        """The token of a key's name."""
        if (token := self._of_name.get(name)) is None:
            try:
                token = float(name)
            except ValueError:
                token = math.nan
            if not (abs(token) < EXACT_BELOW and key_text(token) == name):
                token = EXACT_BELOW + 2 * len(self._names)
                self._names.append(name)
            self._of_name[name] = token
        return token

    def of_value(self, value: object, term: RowValue) -> float:
        """The token of one value of a key, which is NaN if that is missing."""
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return math.nan
        token = self.of_name(key_text(value, verbatim=term.verbatim))
        # 250 beside 250.0 is how writers differ, but no writer of numbers also gives 250.00.
        is_decimal = isinstance(value, str) and "." in value and token < EXACT_BELOW
        if (
            is_decimal
            and (first := self._first_spelling.setdefault((term, token), str(value))) != value
        ):
            warn_of_merged_spellings(f"The key {term.text!r}", first, str(value))
        return token

    def of(self, array: Any, term: RowValue) -> Any:
        """An Arrow array of numbers that are the tokens of another's values."""
        if pa.types.is_nested(array.type):
            raise SpecError(
                f"{term.name} = {term.text!r} is a {array.type}. A key must be one value; list keys to cross them."
            )
        if array.type == pa.float32():
            array = array.cast(pa.string()).cast(pa.float64())  # the key 0.1 is not 0.10000000149
        elif pa.types.is_signed_integer(array.type) or pa.types.is_null(array.type):
            array = array.cast(pa.int64())
        elif pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        if array.type in (pa.int64(), pa.float64()):
            values = numbers_to_numpy(array)
            if values.min() > -EXACT_BELOW and values.max() < EXACT_BELOW:
                return (
                    array
                    if array.type == pa.int64()
                    else replace_values(array, values + 0.0, array.type)
                )  # not -0
        encoded = pc.dictionary_encode(array, null_encoding="encode")
        known = self._of_value.setdefault((term, array.type), {})
        tokens = []
        for value in encoded.dictionary.to_pylist():
            if (token := known.get(value)) is None:
                token = self.of_value(value, term)
                if token == token:
                    known[value] = token
            tokens.append(token)
        return replace_values(
            encoded.indices,
            np.array(tokens, float)[numbers_to_numpy(encoded.indices)],
            pa.float64(),
        )

    def names(self, tokens: Floats) -> list[str]:
        """The names that tokens stand for."""
        if (
            np.abs(tokens).max(initial=0) < EXACT_BELOW
            and ((whole := tokens.astype(np.int64)) == tokens).all()
        ):
            return list(map(str, whole.tolist()))
        return [
            key_text(token) if token < EXACT_BELOW else self._names[int(token - EXACT_BELOW) // 2]
            for token in tokens.tolist()
        ]
