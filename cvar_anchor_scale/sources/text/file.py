"""Delimited text files, plain or compressed, read in blocks that are parsed in parallel."""

from __future__ import annotations

import codecs
import functools
import itertools
import re
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from cvar_anchor_scale.errors import DataError, warn
from cvar_anchor_scale.sources.chunk import BatchLoader, FileVersion
from cvar_anchor_scale.sources.columns import Converter
from cvar_anchor_scale.sources.formats import NotRows, refuse_other_formats
from cvar_anchor_scale.sources.text import numbers, records
from cvar_anchor_scale.sources.text.compression import Read, decompressing
from cvar_anchor_scale.sources.text.fields import Conventions, FieldError, blanked, matching
from cvar_anchor_scale.sources.text.header import Header, cells_of, find_header, has_row_names
from cvar_anchor_scale.sources.text.quoting import Quoting, RecordError, count_lines
from cvar_anchor_scale.spec import types
from cvar_anchor_scale.spec.keys import MISSING
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.resolve import MissingColumnError, fold_name

HEAD_BYTES = 1 << 17
BLOCK_BYTES = 1 << 22


@dataclass(frozen=True)
class TextFile:
    """A text file with its dialect."""

    snapshot: FileVersion
    compression: str | None
    encoding: str | None  # None: UTF-8 or Windows-1252, block by block
    header: Header
    quoting: Quoting
    line: bytes = b""  # the header's own, by which it is known where files were joined
    first: int = 0  # the place of the header's first name among a row's cells
    width: int = 0  # how many cells the first row has

    def blocks(self) -> Generator[bytes]:
        """The records below the header. The first block is small, as it also serves as the sample."""
        with _reader(self.snapshot, self.compression, self.encoding) as (read, _):
            head, count = _head(read), 0
            ends = itertools.islice(re.finditer(rb"\r\n|\r|\n|\Z", head), self.header.lines)
            start = max((end.end() for end in ends), default=0)
            try:
                for block in records.blocks(read, self.quoting, head[start:], BLOCK_BYTES):
                    yield block
                    count += 1
            except RecordError as error:
                raise self.error(count, error.lines, error.problem) from None

    def error(self, index: int, lines: int, problem: str, *, column: str = "") -> DataError:
        """The error for a line of a block. The lines above are counted only now, to keep that off the fast path."""
        self.snapshot.check_unchanged()
        with closing(self.blocks()) as blocks:
            line = (
                self.header.lines
                + sum(map(count_lines, itertools.islice(blocks, index)))
                + lines
                + 1
            )
        return DataError(
            f"{self.snapshot.file.name}, line {line}{column and f', column {column!r}'}: {problem}"
        )

    def rows(self, block: bytes) -> Iterator[tuple[int, bytes]]:
        """Each record that is a row, with where it begins. Empty ones and repeats of the header are not."""
        filler = b' \t\r\n"' + self.quoting.delimiter
        for start, end in itertools.pairwise([0, *records.record_ends(block).tolist()]):
            record = block[start:end].rstrip(b"\r\n")
            if record.strip(filler) and record.strip(b'"') != self.line:
                yield start, record

    def _cells(self, record: bytes) -> list[str]:
        return cells_of(record.decode("latin-1"), self.header.delimiter)

    def _parse(self, block: bytes, width: int, positions: list[int]) -> Any:
        names = [str(i) for i in range(width)]
        wanted = [names[i] for i in positions]
        return arrow_csv.read_csv(
            pa.BufferReader(block or b"\n"),
            arrow_csv.ReadOptions(
                use_threads=False, block_size=len(block) + 1024, column_names=names
            ),
            arrow_csv.ParseOptions(
                delimiter=self.header.delimiter, newlines_in_values=b'"' in block
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(wanted, pa.string()),
                include_columns=wanted,
                null_values=[""],
                strings_can_be_null=True,
            ),
        )

    def strings(self, index: int, block: bytes, positions: list[int]) -> Any:
        """Some columns of a block's rows, as strings."""
        needed = self.first + len(self.header.names)
        positions = [self.first + i for i in positions]
        if self.width >= needed and not (self.line and self.line in block):
            with suppress(pa.ArrowInvalid):
                table = self._parse(
                    self._utf8(index, block), self.width, [*positions, *range(needed, self.width)]
                )
                extra = table.columns[len(positions) :]
                if not _may_have_empty_rows(table) and all(
                    blanked(own, [""]).null_count == len(own) for own in extra
                ):
                    return table.select(range(len(positions)))
        self._utf8(index, block)  # which would report a wrong line among the mended rows
        mended = b"".join(
            self._mended(index, block, start, record) for start, record in self.rows(block)
        )
        try:
            return self._parse(self._utf8(index, mended), needed, positions)
        except pa.ArrowInvalid as error:
            raise self.error(
                index, 0, f"the rows from here on cannot be parsed ({str(error)[:100]})."
            ) from None

    def _utf8(self, index: int, block: bytes) -> bytes:
        try:
            text = block if self.encoding else records.as_utf8(block)
        except RecordError as error:
            raise self.error(index, error.lines, error.problem) from None
        if text is not block:
            name = self.snapshot.file.name
            warn(
                f"{name} is not UTF-8, so it is read as Windows-1252. If it is not, set [csv] encoding."
            )
        return text

    def _mended(self, index: int, block: bytes, start: int, record: bytes) -> bytes:
        """A row with as many cells as the header. Only empty cells and those without a name may be over or short."""
        names, delimiter = ("",) * self.first + self.header.names, self.quoting.delimiter
        if b'"' not in record and record.count(delimiter) + 1 == len(names):
            return record + b"\n"
        cells = self._cells(record)
        if any(names[len(cells) :]) or "".join(cells[len(names) :]).strip():
            short = len(cells) < len(names)
            where = (
                f"nothing for column {names[len(cells)]!r}"
                if short
                else f"more after column {names[-1]!r}"
            )
            advice = "Mend the row, or check [csv] delimiter, quote, escape and skip."
            if len(cells) == self.width == len(names) + 1:
                advice += " If each row begins with row names, as R writes them, give [csv] columns and skip = 1."
            problem = f"the row has {len(cells)} cells where {len(names)} are expected, with {where}. {advice}"
            raise self.error(index, count_lines(block[:start]), problem)
        if len(cells) > len(names):
            return record.rsplit(delimiter, len(cells) - len(names))[0] + b"\n"
        return record + delimiter * (len(names) - len(cells)) + b"\n"

    def columns(self, index: int, block: bytes, names: list[str]) -> Any:
        """The named columns of a block, as strings."""
        names = names or [self.header.names[0]]
        return self.strings(index, block, list(map(self.header.names.index, names))).rename_columns(
            names
        )

    def piece(self, converter: Converter, index: int, block: bytes) -> Any:
        """A block as the inputs of a plan."""
        try:
            return converter.convert(self.columns(index, block, converter.columns))
        except FieldError as error:
            start, _ = next(itertools.islice(self.rows(block), error.row, None))
            raise self.error(
                index, count_lines(block[:start]), error.problem, column=error.column
            ) from None


def _may_have_empty_rows(table: Any) -> bool:
    empty = None
    for column in table.columns:
        blank = pc.or_kleene(column.is_null(), pc.ascii_is_space(column))
        empty = blank if empty is None else pc.and_(empty, blank)
        if not pc.any(empty).as_py():
            return False
    return True


@contextmanager
def _reader(
    snapshot: FileVersion, compression: str | None, encoding: str | None
) -> Iterator[tuple[Read, Any]]:
    """A function that reads decompressed bytes, and the raw file under it."""
    with snapshot.open() as raw:
        read = decompressing(raw, compression)
        yield (records.transcoding(read, encoding) if encoding else read), raw


def _head(read: Read) -> bytes:
    """Enough of the start to hold a few whole lines."""
    head = read(HEAD_BYTES)
    while (
        count_lines(head) < 200
        and len(head) < records.MOST_RECORD_BYTES
        and (more := read(len(head)))
    ):
        head += more
    return head.removeprefix(codecs.BOM_UTF8)


@dataclass(frozen=True)
class TextChunk:
    """A whole text file. Quoted line breaks make it unsafe to start in the middle, so threads share its blocks."""

    file: TextFile
    converter: Converter
    rows: int

    @property
    def name(self) -> str:
        """The file's name."""
        return self.file.snapshot.file.name

    @property
    def schema(self) -> Any:
        """Every column of a text file is text."""
        return pa.schema([(name, pa.string()) for name in self.converter.columns])

    def batch_loaders(self) -> Generator[BatchLoader]:
        """Read the blocks; parsing them is left to the pieces."""
        with closing(self.file.blocks()) as blocks:
            for index, block in enumerate(blocks):
                yield functools.partial(self.file.piece, self.converter, index, block)


def _dialect(
    snapshot: FileVersion, compression: str | None, planner: ReadPlanner, doubtful: bool
) -> tuple[TextFile, int] | None:
    """The file's dialect, and about how many rows it has."""
    name, options = snapshot.file.name, planner.spec.csv
    with _reader(snapshot, compression, None) as (read, _):
        refuse_other_formats(name, start := read(4096))
    encoding = options.encoding or records.wide_encoding(start)
    try:
        with _reader(snapshot, compression, encoding) as (read, raw):
            head = _head(read)
            rows = count_lines(head) * snapshot.size // max(raw.tell(), 1)
        whole_lines = (
            head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1]
            if len(head) >= HEAD_BYTES // 4
            else head
        )
        if b"\0" in head[:4096]:
            raise NotRows(f"{name} is neither Parquet nor text. If it is text, set [csv] encoding.")
        with suppress(RecordError):  # reading the rows finds it again, and gives its line
            whole_lines = whole_lines if encoding else records.as_utf8(whole_lines)
        header = find_header(
            whole_lines.decode(errors="replace"), planner, first_line_only=doubtful
        )
    except RecordError as error:
        raise NotRows(f"{name}: {error.problem}") from None
    if header is None:
        return None
    marks = (None if own is None else own.encode() for own in (options.quote, options.escape))
    quoting = Quoting(name, header.delimiter.encode(), *marks)
    line = b"" if header.is_given else head.splitlines()[header.lines - 1] + b"\n"
    with suppress(RecordError):
        line = quoting.regular(line, is_last=True)[0]
    return TextFile(snapshot, compression, encoding, header, quoting, line.rstrip(b"\n")), rows


def _with_shape(file: TextFile, block: bytes) -> TextFile:
    """The file with what its first rows show: how many cells they have, and whether R has put names in front."""
    line, file = file.line.decode("latin-1"), replace(file, line=file.line.strip(b'"'))
    sample = [record.decode("latin-1") for _, record in itertools.islice(file.rows(block), 200)]
    if first := int(has_row_names(file.header, line, sample)):
        warn(
            f"Each row of {file.snapshot.file.name} has one cell more than the header, taken for R's row names."
        )
    return replace(
        file, first=first, width=len(cells_of(sample[0], file.header.delimiter)) if sample else 0
    )


def _file_decimal(file: TextFile, block: bytes) -> str | None:
    """The decimal mark that the columns of numbers agree on, for a column that cannot show its own."""
    marks = set()
    for column in file.strings(0, block, list(range(min(len(file.header.names), 200)))).columns:
        values = blanked(pc.unique(column), MISSING).drop_null()
        if pc.all(matching(values, numbers.ANY_NUMBER)).as_py():
            marks.add(numbers.decimal_mark(values))
    marks.discard(None)
    return marks.pop() if len(marks) == 1 else None


def text_chunks(
    snapshot: FileVersion, compression: str | None, planner: ReadPlanner, *, doubtful: bool
) -> list[TextChunk]:
    """Plan one file from its own header and values. A `doubtful` one must show in its first line that it has rows."""
    if (found := _dialect(snapshot, compression, planner, doubtful)) is None:
        return []
    file, rows = found
    constants = snapshot.hive_columns(list(file.header.names))
    try:
        plan = planner.plan(
            snapshot.file.name, [*file.header.names, *constants], lambda _: types.UNTYPED
        )
    except MissingColumnError as error:
        if len(file.header.names) > 1 and planner.names.intersection(
            map(fold_name, file.header.names)
        ):
            raise
        advice = "If the header was not found, set [csv] delimiter or skip; if there is none, give [csv] columns."
        raise (NotRows if doubtful else MissingColumnError)(f"{error} {advice}") from None
    options, commas = planner.spec.csv, file.header.delimiter == ","
    with closing(file.blocks()) as blocks:
        if (first := next(blocks, None)) is None:
            return []
        file = _with_shape(file, first)
        if doubtful and file.header.is_given and file.width < len(file.header.names):
            raise NotRows(f"{snapshot.file.name} has too few cells.")
        decimal = (
            None
            if options.decimal or (commas and b'"' not in first)
            else _file_decimal(file, first)
        )
        converter = Converter.of(plan, planner, constants, Conventions(options, commas, decimal))
        sample = (
            file.columns(i, block, converter.columns)
            for i, block in enumerate(itertools.chain([first], blocks))
        )
        converter = converter.settle(sample)
    return [TextChunk(file, converter, rows)]
