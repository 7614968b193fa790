"""Keys as doubles, so that compiled code can tell them apart whatever type a file holds them in.

The double that stands for a key's name is its *token*.
"""

from __future__ import annotations

import math

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.arrow_buffers import numbers_to_numpy, replace_values
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr.keys import key_text
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.spec.spellings import warn_of_merged_spellings

EXACT_BELOW = 2.0**53  # Doubles hold every integer below this.
_TOKEN_STEP = 2  # From there on they hold every second one.


class KeyEncoder:
    """A number below 2⁵³ is its own token. Any other name gets the next double from there up."""

    def __init__(self) -> None:
        self._other_names: list[str] = []
        self._token_by_name: dict[str, float] = {}
        self._token_by_value: dict[tuple[RowValue, pa.DataType], dict[object, float]] = {}
        self._first_spellings: dict[tuple[RowValue, float], str] = {}

    def __len__(self) -> int:
        return len(self._token_by_name)

    def encode_name(self, name: str) -> float:
        """Return the token of a key's name."""
        token = self._token_by_name.get(name)
        if token is not None:
            return token
        try:
            token = float(name)
        except ValueError:
            token = math.nan
        is_named_number = abs(token) < EXACT_BELOW and key_text(token) == name
        if not is_named_number:
            token = EXACT_BELOW + _TOKEN_STEP * len(self._other_names)
            self._other_names.append(name)
        self._token_by_name[name] = token
        return token

    def encode_value(self, value: object, key: RowValue) -> float:
        """Return the token of one value of a key, which is NaN if that is missing."""
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return math.nan
        token = self.encode_name(key_text(value, verbatim=key.verbatim))
        # 250 beside 250.0 is how writers differ, but no writer of numbers also gives 250.00.
        if isinstance(value, str) and "." in value and token < EXACT_BELOW:
            first_spelling = self._first_spellings.setdefault((key, token), value)
            if first_spelling != value:
                warn_of_merged_spellings(f"The key {key.text!r}", first_spelling, value)
        return token

    def encode_array(self, array: pa.Array, key: RowValue) -> pa.Array:
        """Return the tokens of an array's values, as int64 or as doubles."""
        if pa.types.is_nested(array.type):
            raise SpecError(
                f"{key.name} = {key.text!r} is a {array.type}. "
                "A key must be one value; list keys to cross them."
            )
        array = _widen(array)
        if array.type in (pa.int64(), pa.float64()):
            numbers = numbers_to_numpy(array)
            if numbers.min() > -EXACT_BELOW and numbers.max() < EXACT_BELOW:
                if array.type == pa.int64():
                    return array
                return replace_values(array, numbers + 0.0, array.type)  # This turns -0 into 0.

        # Arrow cannot find the distinct values of an extension type, such as that of UUIDs.
        is_extension = isinstance(array, pa.ExtensionArray)
        stored = array.storage if is_extension else array
        encoded = pc.dictionary_encode(stored, null_encoding="encode")
        distinct = array.type.wrap_array(encoded.dictionary) if is_extension else encoded.dictionary
        known_tokens = self._token_by_value.setdefault((key, array.type), {})
        tokens = []
        for value in distinct.to_pylist():
            token = known_tokens.get(value)
            if token is None:
                token = self.encode_value(value, key)
                if not math.isnan(token):  # Each NaN value would be a new entry.
                    known_tokens[value] = token
            tokens.append(token)
        row_tokens = np.array(tokens, float)[numbers_to_numpy(encoded.indices)]
        return replace_values(encoded.indices, row_tokens, pa.float64())

    def decode(self, tokens: Floats) -> list[str]:
        """Return the names that some tokens stand for."""
        if np.abs(tokens).max(initial=0) < EXACT_BELOW:
            integers = tokens.astype(np.int64)
            if (integers == tokens).all():  # This is the usual case, and several times as fast.
                return list(map(str, integers.tolist()))
        return list(map(self._decode_one, tokens.tolist()))

    def _decode_one(self, token: float) -> str:
        if token < EXACT_BELOW:
            return key_text(token)
        return self._other_names[int(token - EXACT_BELOW) // _TOKEN_STEP]


def _widen(array: pa.Array) -> pa.Array:
    """Turn numbers into int64 or doubles with the same names, and codes into their values."""
    if array.type == pa.float32():
        return array.cast(pa.string()).cast(pa.float64())  # The key 0.1 is not 0.10000000149.
    if pa.types.is_signed_integer(array.type) or pa.types.is_null(array.type):
        return array.cast(pa.int64())
    if pa.types.is_dictionary(array.type):
        return array.dictionary_decode()
    return array
