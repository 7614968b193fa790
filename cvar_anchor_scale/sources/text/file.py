"""A delimited text file as a chunk: planned from its beginning, then read in segments.

`sources.discovery` calls `plan_text_file` for each file that is not Parquet, and the pass then runs
the chunk's batch loaders. This module opens the file and calls the package's other modules in turn.
They know only one segment at a time, so it is here that their errors get a line number.
"""

from __future__ import annotations

import codecs
import functools
import itertools
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.errors import DataError, UnreadableValueError
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.keys import MISSING
from cvar_anchor_scale.sources.chunk import BatchLoader, FileVersion
from cvar_anchor_scale.sources.columns import Converter
from cvar_anchor_scale.sources.formats import NotRowsError, refuse_other_formats
from cvar_anchor_scale.sources.text import numbers
from cvar_anchor_scale.sources.text.compression import Read, open_decompressed
from cvar_anchor_scale.sources.text.dialect import Dialect, detect_dialect, learn_row_shape
from cvar_anchor_scale.sources.text.encoding import detect_wide_encoding, open_transcoded
from cvar_anchor_scale.sources.text.fields import (
    Conventions,
    FieldError,
    is_full_match,
    trim_and_nullify,
)
from cvar_anchor_scale.sources.text.parsing import parse_segment
from cvar_anchor_scale.sources.text.records import LINE_END, RecordError, count_lines
from cvar_anchor_scale.sources.text.segments import MOST_RECORD_BYTES, cut_segments
from cvar_anchor_scale.spec.entries import CsvOptions
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.spec.resolve import MissingColumnError, fold_name

HEAD_BYTES = 1 << 17  # The size of the head, which holds the header and the first segment.
SEGMENT_BYTES = 1 << 22  # The size of each later segment.

_N_HEAD_LINES = 200  # The head grows until it has this many lines.
_FORMAT_BYTES = 4096  # This much of a file tells whether it is text at all.
_MOST_BYTES_PER_CHARACTER = 4
_MOST_SAMPLED_COLUMNS = 200


@dataclass(frozen=True)
class TextFile:
    """A text file whose dialect is known, so that its rows can be read."""

    file_version: FileVersion
    compression: str | None
    dialect: Dialect

    def read_segments(self) -> Generator[bytes]:
        """Yield the segments below the header. The first is small, as it is also the sample."""
        dialect = self.dialect
        with _open_text(self.file_version, self.compression, dialect.encoding) as stream:
            first_rows = _drop_lines(_read_head(stream.read), dialect.header.n_lines)
            segments = cut_segments(
                stream.read, dialect.quoting, start=first_rows, n_bytes=SEGMENT_BYTES
            )
            segment_index = 0
            try:
                for segment in segments:
                    yield segment
                    segment_index += 1
            except RecordError as error:
                raise self._locate(segment_index, error.n_lines_above, error.problem) from None

    def parse_columns_at(
        self, segment_index: int, segment: bytes, column_indices: list[int]
    ) -> pa.Table:
        """Return the columns of a segment that are at some indices in the header, as strings."""
        try:
            return parse_segment(segment, self.dialect, column_indices)
        except RecordError as error:
            raise self._locate(segment_index, error.n_lines_above, error.problem) from None

    def parse_columns(self, segment_index: int, segment: bytes, names: list[str]) -> pa.Table:
        """Return the named columns of a segment, as strings."""
        header_names = self.dialect.header.names
        names = names or [header_names[0]]  # A spec that reads no column still counts the rows.
        column_indices = [header_names.index(name) for name in names]
        return self.parse_columns_at(segment_index, segment, column_indices).rename_columns(names)

    def load_batch(
        self, converter: Converter, segment_index: int, segment: bytes
    ) -> pa.RecordBatch:
        """Return a segment as a batch of the read plan's inputs."""
        strings = self.parse_columns(segment_index, segment, converter.columns)
        try:
            return converter.convert(strings)
        except FieldError as error:
            rows = self.dialect.find_rows(segment)
            row_start, _ = next(itertools.islice(rows, error.row, None))
            n_lines_above = count_lines(segment[:row_start])
            raise self._locate(segment_index, n_lines_above, error.problem, error.column) from None

    def _locate(
        self, segment_index: int, n_lines_above: int, problem: str, column: str = ""
    ) -> DataError:
        """Return the error for a problem that lies below `n_lines_above` lines of a segment.

        The earlier segments are read again to count their lines, which keeps the counting off the
        fast path.
        """
        self.file_version.check_unchanged()
        with closing(self.read_segments()) as segments:
            n_earlier_lines = sum(map(count_lines, itertools.islice(segments, segment_index)))
        line = self.dialect.header.n_lines + n_earlier_lines + n_lines_above + 1

        location = f"{self.dialect.file_name}, line {line}"
        if column:
            location += f", column {column!r}"
            return UnreadableValueError(f"{location}: {problem}", column)
        return DataError(f"{location}: {problem}")


@dataclass(frozen=True)
class TextChunk:
    """A whole text file as one chunk.

    A quoted field can hold line breaks, so it is unsafe to start reading in the middle of a file.
    Threads share the work by taking its segments instead.
    """

    file: TextFile
    converter: Converter
    conventions: Conventions
    n_rows: int  # An estimate from the file's size and its head.

    @property
    def name(self) -> str:
        """The file's name, for messages."""
        return self.file.dialect.file_name

    @property
    def schema(self) -> pa.Schema:
        """The types that the file itself gives the columns that are read: all are strings."""
        return pa.schema([(name, pa.string()) for name in self.converter.columns])

    def batch_loaders(self) -> Generator[BatchLoader]:
        """Read the segments in order, and yield for each a function that parses and types it."""
        with closing(self.file.read_segments()) as segments:
            for index, segment in enumerate(segments):
                yield functools.partial(self.file.load_batch, self.converter, index, segment)


def plan_text_file(
    file_version: FileVersion, compression: str | None, planner: ReadPlanner, *, doubtful: bool
) -> list[TextChunk]:
    """Plan a text file from its own header and values. Return its chunk, or none if it is empty.

    A `doubtful` file is one that may only lie beside the data, such as a README in the same folder.
    It must show in its first line that it has rows, and raises NotRowsError otherwise.
    """
    name = file_version.file.name
    try:
        head = _inspect_head(file_version, compression, planner.spec.csv)
        dialect = detect_dialect(
            name,
            head.text,
            planner,
            encoding=head.encoding,
            may_end_mid_line=head.may_end_mid_line,
            first_line_only=doubtful,
        )
    except RecordError as error:
        raise NotRowsError(f"{name}: {error.problem}") from None
    if dialect is None:
        return []

    header = dialect.header
    constants = file_version.find_hive_columns(list(header.names))
    plan = _plan_columns(dialect, list(constants), planner, doubtful=doubtful)

    file = TextFile(file_version=file_version, compression=compression, dialect=dialect)
    with closing(file.read_segments()) as segments:
        first_segment = next(segments, None)
        if first_segment is None:
            return []

        file = replace(file, dialect=learn_row_shape(dialect, first_segment))
        if doubtful and header.is_from_spec and file.dialect.n_first_row_fields < len(header.names):
            raise NotRowsError(f"{name} has too few cells.")

        conventions = _detect_conventions(file, first_segment, planner)
        unsettled = Converter.for_plan(plan, planner, constants, conventions)
        # This is lazy, so the file is read only as far as the converter needs.
        samples = (
            file.parse_columns(index, segment, unsettled.columns)
            for index, segment in enumerate(itertools.chain([first_segment], segments))
        )
        converter = unsettled.settle(samples)
    return [
        TextChunk(
            file=file, converter=converter, conventions=conventions, n_rows=head.n_rows_expected
        )
    ]


def _plan_columns(
    dialect: Dialect, folder_columns: list[str], planner: ReadPlanner, *, doubtful: bool
) -> ReadPlan:
    """Resolve the spec against the header's names and those of the Hive folders above the file."""
    names = dialect.header.names
    try:
        return planner.make_plan(
            dialect.file_name, [*names, *folder_columns], lambda _: types.UNTYPED
        )
    except MissingColumnError as error:
        is_real_header = len(names) > 1 and not planner.mentioned_names.isdisjoint(
            map(fold_name, names)
        )
        if is_real_header:
            raise
        message = (
            f"{error} If the header was not found, set [csv] delimiter or skip; "
            "if there is none, give [csv] columns."
        )
        if doubtful:
            raise NotRowsError(message) from None
        raise MissingColumnError(message) from None


def _detect_conventions(file: TextFile, first_segment: bytes, planner: ReadPlanner) -> Conventions:
    """Return what the file as a whole shows about the way that its numbers are spelled."""
    options = planner.spec.csv
    header = file.dialect.header
    is_comma_delimited = header.delimiter == ","
    # Between commas, a number can have a decimal comma only if it is quoted.
    may_have_decimal_comma = not is_comma_delimited or b'"' in first_segment

    # The file's other columns may show that it no longer has the comma that training had.
    had_decimal_comma = any(reading.answer == "," for reading in planner.trained)

    file_decimal = None
    if (may_have_decimal_comma or had_decimal_comma) and not options.decimal:
        file_decimal = _detect_file_decimal(file, first_segment)
    return Conventions(
        options=options,
        point_is_default=is_comma_delimited,
        file_decimal=file_decimal,
        is_comma_separated=is_comma_delimited and len(header.names) > 1,
    )


def _detect_file_decimal(file: TextFile, first_segment: bytes) -> str | None:
    """Return the decimal mark that the columns of numbers agree on, if there is one.

    It serves a column that cannot show its own. Columns that the spec does not use count too.
    """
    n_columns = min(len(file.dialect.header.names), _MOST_SAMPLED_COLUMNS)
    marks = set()
    for column in file.parse_columns_at(0, first_segment, list(range(n_columns))).columns:
        values = trim_and_nullify(pc.unique(column), MISSING).drop_null()
        if pc.all(is_full_match(values, numbers.ANY_NUMBER)).as_py():
            marks.add(numbers.detect_decimal_mark(values))
    marks.discard(None)
    return marks.pop() if len(marks) == 1 else None


class _TextStream(NamedTuple):
    """An open file: a function that reads its text, and the stored bytes under that."""

    read: Read
    raw: pa.NativeFile


@contextmanager
def _open_text(
    file_version: FileVersion, compression: str | None, encoding: str | None
) -> Iterator[_TextStream]:
    """Open a file to read its text decompressed and, if an encoding is given, in UTF-8."""
    with file_version.open() as raw:
        read = open_decompressed(raw, compression)
        if encoding:
            read = open_transcoded(read, encoding)
        yield _TextStream(read=read, raw=raw)


class _Head(NamedTuple):
    """The beginning of a file's text, and what it shows before any header is known."""

    text: bytes
    encoding: str | None  # What `text` has been converted from, if anything.
    n_rows_expected: int  # In the whole file.

    @property
    def may_end_mid_line(self) -> bool:
        """Whether the file may go on. Conversion from UTF-32 can shrink a head to a quarter."""
        return len(self.text) >= HEAD_BYTES // _MOST_BYTES_PER_CHARACTER


def _inspect_head(file_version: FileVersion, compression: str | None, options: CsvOptions) -> _Head:
    """Read a file's head in its encoding. Raise NotRowsError unless it is delimited text."""
    name = file_version.file.name
    with _open_text(file_version, compression, encoding=None) as stream:
        first_bytes = stream.read(_FORMAT_BYTES)
        refuse_other_formats(name, first_bytes)
    encoding = options.encoding or detect_wide_encoding(first_bytes)

    with _open_text(file_version, compression, encoding) as stream:
        text = _read_head(stream.read)
        n_stored_bytes_read = max(stream.raw.tell(), 1)
    if b"\0" in text[:_FORMAT_BYTES]:
        raise NotRowsError(
            f"{name} is neither Parquet nor text. If it is text, set [csv] encoding."
        )

    n_rows_expected = count_lines(text) * file_version.size // n_stored_bytes_read
    return _Head(text=text, encoding=encoding, n_rows_expected=n_rows_expected)


def _read_head(read: Read) -> bytes:
    """Read enough of a file's beginning to hold the header and some rows, even very long ones."""
    head = read(HEAD_BYTES)
    while count_lines(head) < _N_HEAD_LINES and len(head) < MOST_RECORD_BYTES:
        more = read(len(head))
        if not more:
            break
        head += more
    return head.removeprefix(codecs.BOM_UTF8)


def _drop_lines(text: bytes, n_lines: int) -> bytes:
    """Return the text below its first `n_lines` lines. The last of those need not have an end."""
    offset = 0
    for _ in range(n_lines):
        line_end = LINE_END.search(text, offset)
        if not line_end:
            return b""
        offset = line_end.end()
    return text[offset:]
