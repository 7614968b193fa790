"""Takes the anchors of a batch's used rows out of its outputs, for `statistics.anchor_rows`."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, numbers_to_numpy, texts_to_arrow
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.kernel.outputs import STATUS_OUTPUT, RowFormat
from cvar_anchor_scale.kernel.row_status import USED
from cvar_anchor_scale.spec.row_values import Role
from cvar_anchor_scale.statistics import anchor_rows
from cvar_anchor_scale.statistics.layout import Layout


def build_anchor_table(row_format: RowFormat, results: Floats, encoder: KeyEncoder) -> pa.Table:
    """Return each used row's partition, anchors and weight. `results` is (n_outputs, n_rows)."""
    is_used = results[STATUS_OUTPUT] == USED
    n_used = int(is_used.sum())

    def take_used(role: Role) -> list[Floats]:
        return [results[output, is_used] for output in row_format.find_outputs(role)]

    def decode(tokens: Floats) -> pa.Array:
        encoded = pc.dictionary_encode(numbers_to_arrow(tokens))
        names = encoder.decode(numbers_to_numpy(encoded.dictionary))
        return texts_to_arrow(names).take(encoded.indices)

    partitions = list(map(decode, take_used("partition")))
    (partition,) = partitions or [pa.repeat(texts_to_arrow([""])[0], n_used)]
    numbers = [numbers_to_arrow(values + 0.0) for values in take_used("anchor")]  # without -0
    keys = map(decode, take_used("anchor_key"))
    (weights,) = take_used("weight") or [np.ones(n_used)]
    names = anchor_rows.column_names(Layout.of(row_format.spec))
    return pa.table([partition, *numbers, *keys, numbers_to_arrow(weights)], names=names)
