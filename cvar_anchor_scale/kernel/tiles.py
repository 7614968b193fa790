"""The vector steps of the sums. A row has `width` doubles, which is a multiple of four."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from cvar_anchor_scale.kernel.declarations import instruction
from cvar_anchor_scale.kernel.simd import DOUBLE, INTEGER, Held, Vector, cases, loop

NARROW = 12  # up to this width a whole Gram matrix fits in a core's registers
_NARROW_WIDTHS = range(4, NARROW + 1, 4)


def _element(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.load(
        builder.gep(pointer, [INTEGER(offset) if isinstance(offset, int) else offset])
    )


def _index(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.zext(_element(builder, pointer, offset), INTEGER)


@instruction()
def transpose(
    builder: Any, a: Any, b: Any, c: Any, d: Any, count: Any, places: Any, rows: Any, width: Any
) -> None:
    """Write element i of four columns to the start of row `places[i]`, for whole fours that cover `count`."""
    with loop(builder, count, 4) as i:
        columns = [Vector.load(builder, own, i, 4) for own in (a, b, c, d)]
        for odd in (0, 1):
            left, right = (
                own[0].mixed(own[1], [odd, odd + 4, odd + 2, odd + 6])
                for own in (columns[:2], columns[2:])
            )
            for half in (0, 2):
                place = _index(builder, places, builder.add(i, INTEGER(half + odd)))
                left.mixed(right, [half, half + 1, half + 4, half + 5]).store(
                    rows, builder.mul(place, width)
                )


def _each_vector(builder: Any, width: Any, known: int | None) -> Iterator[Any]:
    """The offsets in a row: written out if its width is known, and otherwise as a loop."""
    if known:
        yield from range(0, known, 4)
    else:
        with loop(builder, width, 4) as offset:
            yield offset


def _add(builder: Any, target: Any, source: Any, width: Any, known: int | None) -> None:
    for offset in _each_vector(builder, width, known):
        (Vector.load(builder, target, offset, 4) + Vector.load(builder, source, offset, 4)).store(
            target, offset
        )


@instruction()
def add_row(builder: Any, target: Any, source: Any, width: Any) -> None:
    """target += source."""
    for known in cases(builder, width, _NARROW_WIDTHS):
        _add(builder, target, source, width, known)


@instruction()
def clear(builder: Any, target: Any, width: Any) -> None:
    """target = 0."""
    for offset in _each_vector(builder, width, None):
        Vector.splat(builder, DOUBLE(0), 4).store(target, offset)


@instruction(int)
def gather(
    builder: Any, run: Any, weighted: Any, combinations: Any, gathered: Any, first_rows: Any
) -> Any:
    """Add each of a `Run`'s rows, its weight and 1 to its combination's. Returns how many combinations it met."""
    _, weights, order, count, width = (builder.extract_value(run, i) for i in range(5))
    with builder.goto_entry_block():
        met = builder.alloca(INTEGER)
    builder.store(INTEGER(0), met)
    for known in cases(builder, width, _NARROW_WIDTHS):
        with loop(builder, count, 1) as i:
            row, so_far = _index(builder, order, i), builder.load(met)
            target = builder.gep(
                gathered,
                [builder.mul(_index(builder, combinations, row), builder.add(width, INTEGER(4)))],
            )
            _add(builder, target, builder.gep(weighted, [builder.mul(i, width)]), width, known)
            tally = Vector.load(builder, target, width, 2)
            weight = Vector.splat(builder, _element(builder, weights, row), 2)
            (tally + weight.mixed(weight.like(1), [0, 2])).store(target, width)
            # The row is always noted, and stays only if it is the first. A branch would be mispredicted.
            builder.store(_element(builder, order, i), builder.gep(first_rows, [so_far]))
            is_first = builder.icmp_signed(
                "==",
                builder.bitcast(builder.extract_element(tally.value, INTEGER(0)), INTEGER),
                INTEGER(0),
            )
            builder.store(builder.add(so_far, builder.zext(is_first, INTEGER)), met)
    return builder.load(met)


@instruction()
def scale_and_add(builder: Any, values: Any, weight: Any, scaled: Any, total: Any) -> None:
    """scaled = weight * values, and total += scaled, for four values."""
    own = Vector.load(builder, values, 0, 4) * Vector.splat(builder, weight, 4)
    own.store(scaled, 0)
    (Vector.load(builder, total, 0, 4) + own).store(total, 0)


@instruction()
def add_outer(
    builder: Any, rows: Any, pitch: Any, left: Any, lanes: Any, right: Any, columns: Any, count: Any
) -> None:
    """rows[i, columns[k] : columns[k] + 4] += left[i] * right[4k : 4k + 4], for i < lanes ≤ 4 and 0 < k + 1 ≤ count."""
    for known in cases(builder, lanes, range(1, 5)):
        if known:
            factors = [Vector.splat(builder, _element(builder, left, i), 4) for i in range(known)]
            starts = [builder.gep(rows, [builder.mul(pitch, INTEGER(i))]) for i in range(known)]
            with loop(builder, count, 1) as k:
                values = Vector.load(builder, right, builder.mul(k, INTEGER(4)), 4)
                column = _element(builder, columns, k)
                for factor, start in zip(factors, starts, strict=True):
                    factor.call("fmuladd", values, Vector.load(builder, start, column, 4)).store(
                        start, column
                    )


@instruction()
def centre(
    builder: Any, run: Any, shift: Any, total: Any, low: Any, high: Any, centred: Any, weighted: Any
) -> None:
    """Copy a `Run` of rows less the shift, and again times their weights; add those to the total; widen the range."""
    rows, weights, order, count, width = (builder.extract_value(run, i) for i in range(5))

    def columns(offsets: list[Any]) -> None:
        centres = [Vector.load(builder, shift, offset, 4) for offset in offsets]
        ends = [
            [Held(Vector.load(builder, own, offset, 4)) for own in (low, high)]
            for offset in offsets
        ]
        sums = [Held(own.like(0)) for own in centres]
        with loop(builder, count, 1) as i:
            source = _index(builder, order, i)
            weight = Vector.splat(builder, _element(builder, weights, source), 4)
            row, copy, scaled = (
                builder.gep(own, [builder.mul(place, width)])
                for own, place in ((rows, source), (centred, i), (weighted, i))
            )
            for offset, middle, (least, most), own in zip(
                offsets, centres, ends, sums, strict=True
            ):
                value = Vector.load(builder, row, offset, 4)
                least.set((value < least.get()).choose(value, least.get()))
                most.set((value > most.get()).choose(value, most.get()))
                (value - middle).store(copy, offset)
                ((value - middle) * weight).store(scaled, offset)
                own.set(own.get() + (value - middle) * weight)
        for offset, (least, most), own in zip(offsets, ends, sums, strict=True):
            least.get().store(low, offset)
            most.get().store(high, offset)
            (Vector.load(builder, total, offset, 4) + own.get()).store(total, offset)

    for known in cases(builder, width, _NARROW_WIDTHS):
        if known:
            columns(list(range(0, known, 4)))
        else:
            with loop(builder, width, 4) as offset:
                columns([offset])


def _tile(
    builder: Any,
    out: Any,
    pitch: Any,
    left: Any,
    right: Any,
    width: Any,
    count: Any,
    shape: list[tuple[int, int, int]],
) -> None:
    """For each (i, j, lanes) of the shape, out[i, j : j + lanes] += Σ left[:, i] right[:, j : j + lanes]."""
    sums = [Held(Vector.load(builder, out, 0, lanes).like(0)) for _, _, lanes in shape]
    with loop(builder, count, 1) as row:
        factors, across = (builder.gep(own, [builder.mul(row, width)]) for own in (left, right))
        for (i, j, lanes), own in zip(shape, sums, strict=True):
            factor = Vector.splat(builder, _element(builder, factors, i), lanes)
            own.set(factor.call("fmuladd", Vector.load(builder, across, j, lanes), own.get()))
    for (i, j, lanes), own in zip(shape, sums, strict=True):
        offset = builder.add(builder.mul(pitch, INTEGER(i)), INTEGER(j))
        (Vector.load(builder, out, offset, lanes) + own.get()).store(out, offset)


@instruction()
def gram_tile(
    builder: Any, out: Any, pitch: Any, left: Any, right: Any, width: Any, count: Any
) -> None:
    """out[:4, :8] += left[:count, :4]' right[:count, :8], with the sums held in registers."""
    _tile(builder, out, pitch, left, right, width, count, [(i, 0, 8) for i in range(4)])


@instruction()
def narrow_gram(builder: Any, out: Any, left: Any, right: Any, width: Any, count: Any) -> None:
    """The upper triangle of out += left[:count]' right[:count], all at once."""
    for known in cases(builder, width, _NARROW_WIDTHS):
        if known:
            shape = [
                (i, j, min(8, known - j)) for i in range(known) for j in range(i - i % 4, known, 8)
            ]
            _tile(builder, out, INTEGER(known), left, right, INTEGER(known), count, shape)
