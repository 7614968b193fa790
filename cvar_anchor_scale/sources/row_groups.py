"""Reads one Parquet row group in batches, column by column, so that several threads can decode it together."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import pyarrow as pa

from cvar_anchor_scale.sources import pages

_Batches: TypeAlias = Iterator[dict[str, Any]]


def _suits_pages(field: Any, column: Any, chunk: Any, rows: int) -> bool:
    """Whether the column's Arrow values are its stored bits, in a form that `pages` reads."""
    kind, is_a = field.type, pa.types
    if not (
        is_a.is_integer(kind)
        or is_a.is_floating(kind)
        or is_a.is_timestamp(kind)
        or is_a.is_date32(kind)
    ):
        return False
    stored = pages.PHYSICAL_TYPES.get(chunk.physical_type, "")
    size = max(kind.byte_width, 4) if is_a.is_integer(kind) else kind.byte_width
    return (
        stored == f"<{'f' if is_a.is_floating(kind) else 'i'}{size}"
        and (column.physical_type, chunk.num_values, chunk.file_path or "")
        == (chunk.physical_type, rows, "")
        and column.max_definition_level <= 1
        and chunk.compression in pages.CODECS
        and pages.ENCODINGS.issuperset(chunk.encodings)
    )


def _from_pages(
    name: str,
    column: pages.PageColumn,
    sizes: list[int],
    from_arrow: Callable[[list[str], int], _Batches],
) -> _Batches:
    for i, size in enumerate(sizes):
        try:
            array = column.take(size)
        except pages.Undecodable:
            yield from from_arrow([name], i)
            return
        yield {name: array}


def _from_arrow(
    reader: Callable[[], Any], group: int, sizes: list[int], names: list[str], first: int
) -> _Batches:
    batches = reader().iter_batches(sizes[0], [group], names, use_threads=False)
    held: list[Any] = []
    for i, size in enumerate(sizes):
        while sum(map(len, held)) < size:
            if (batch := next(batches, None)) is None:
                raise OSError(
                    f"a row group has fewer rows than the {sum(sizes):,} that the footer promises"
                )
            held.append(batch)
        whole = held[0] if len(held) == 1 else pa.concat_batches(held)
        held = [whole.slice(size)] if len(whole) > size else []
        if i + 1 == len(sizes) and (held or any(map(len, batches))):
            raise OSError(
                f"a row group has more rows than the {sum(sizes):,} that the footer promises"
            )
        if i >= first:
            yield {name: whole.column(name).slice(0, size) for name in names}


class _Decoder:
    """Some columns' batches, which are decoded in order by whichever thread first asks."""

    def __init__(self, batches: _Batches) -> None:
        self._batches, self._count, self.lock = batches, 0, threading.Lock()
        self._ready: dict[int, dict[str, Any]] = {}
        self._failure: BaseException | None = None

    def decode_to(self, count: int) -> None:
        with self.lock:
            if self._failure:
                raise self._failure
            try:
                while self._count < count:
                    self._ready[self._count] = next(self._batches)
                    self._count += 1
            except BaseException as error:  # every thread that needs a later batch must hear of it
                self._failure = error
                raise

    def take(self, index: int) -> dict[str, Any]:
        self.decode_to(index + 1)
        return self._ready.pop(index)


class RowGroup:
    """`reader()` opens the file in PyArrow, for the columns that our own decoder leaves to it."""

    def __init__(
        self,
        stream: Any,
        window: int,
        reader: Callable[[], Any],
        metadata: Any,
        schema: Any,
        group: int,
        size: int,
    ) -> None:
        self._schema, own = schema, metadata.row_group(group)
        size = (
            -(-own.num_rows // max(round(own.num_rows / size), 1)) or 1
        )  # so that no batch is tiny
        self.sizes = [min(size, own.num_rows - start) for start in range(0, own.num_rows, size)]
        from_arrow = functools.partial(_from_arrow, reader, group, self.sizes)
        leaves = {
            column.path: i for i, column in enumerate(metadata.schema) if column.name == column.path
        }
        self._decoders, others = [], []
        for field in schema:
            i = leaves.get(field.name)
            if i is None or not _suits_pages(
                field, column := metadata.schema.column(i), own.column(i), own.num_rows
            ):
                others.append(field.name)
                continue
            decoder = pages.PageColumn(
                stream.read_at,
                window,
                own.column(i),
                field.type,
                is_optional=bool(column.max_definition_level),
            )
            self._decoders.append(
                _Decoder(_from_pages(field.name, decoder, self.sizes, from_arrow))
            )
        if others:
            self._decoders.append(_Decoder(from_arrow(others, 0)))

    def batch(self, index: int) -> Any:
        """One of the batches. Each can be had once."""
        columns: dict[str, Any] = {}
        waiting = list(self._decoders)
        while waiting:  # a column that another thread is decoding is left for later
            waiting.remove(
                decoder := next((own for own in waiting if not own.lock.locked()), waiting[0])
            )
            columns |= decoder.take(index)
        fields = [field.with_type(columns[field.name].type) for field in self._schema]
        return pa.RecordBatch.from_arrays(
            [columns[field.name] for field in fields], schema=pa.schema(fields)
        )

    def finish(self) -> None:
        """Decode what other threads have yet to fetch, so that the file can be closed."""
        for decoder in self._decoders:
            decoder.decode_to(len(self.sizes))
