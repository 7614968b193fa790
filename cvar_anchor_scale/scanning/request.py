"""What a pass is asked to read, and what it hands back.

`scan`, jobs and sampling all describe their rows as a `Request`. The passes over files and in a
warehouse both answer with a `PassResult`.
"""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.statistics.aggregates import Aggregates

InputReport: TypeAlias = dict[str, Any]
"""What a pass does with one file, table or partition, as JSON for manifests and dry runs.

Each has "name", "chunks_read" and "chunks_reused". A file also has "bytes" and "version" and, in
a Delta Lake or Iceberg table, "table" and "snapshot". The preview of a billed query has
"bytes_billed".
"""


@dataclass(frozen=True)
class Request:
    """The rows to scan: files and frames, or a warehouse's table or query.

    The first fields are the arguments of the same names of `scan`. With the last three, a job reads
    the partitions of its holdout again for their residuals.

    Attributes:
        condition: SQL in the warehouse's dialect, which the rows of its table must meet.
        only_files: The names of the files to read, of all that the source has.
        only_partitions: The partitions whose rows are used. The others count as filtered.
    """

    source: Any
    table: str | None = None
    query: str | None = None
    dialect: str | None = None
    refresh: tuple[object, ...] = ()
    max_bytes_billed: str | int | None = None
    snapshot: int | None = None
    fetch: bool = False
    condition: str | None = None
    only_files: frozenset[str] | None = None
    only_partitions: frozenset[str] | None = None

    @property
    def sources(self) -> list[Any]:
        """The files and frames as a list, with a table's path tied to the requested snapshot."""
        from cvar_anchor_scale.sources.discovery import as_list, is_location
        from cvar_anchor_scale.sources.lakehouse import AtSnapshot

        sources: list[Any] = as_list(self.source)
        if self.snapshot is None:
            return sources

        is_one_location = len(sources) == 1 and is_location(sources[0])
        if not is_one_location or type(self.snapshot) is not int:
            raise SpecError(
                "snapshot is the version or snapshot ID, a whole number, of one Delta Lake or "
                "Iceberg table."
            )
        return [AtSnapshot(os.fspath(sources[0]), self.snapshot)]

    @property
    def in_warehouse(self) -> bool:
        """Whether the rows are a table or a query, so that `source` is a connection or its URI."""
        return self.table is not None or self.query is not None

    def __post_init__(self) -> None:
        options = {
            "dialect": self.dialect,
            "refresh": self.refresh,
            "max_bytes_billed": self.max_bytes_billed,
            "fetch": self.fetch,
        }
        given = [name for name, value in options.items() if value]
        if given and not self.in_warehouse:
            raise SpecError(
                f"{given[0]} belongs to a warehouse source, which also needs a table or a query."
            )


def as_rows(source: object, **options: Any) -> object:
    """Return a `Request` if the options of a public function name a table or query in a warehouse.

    Files, frames and statistics are returned as they are.
    """
    request = Request(source, **options)
    return request if request.in_warehouse else source


class PassResult(NamedTuple):
    """The statistics of a pass, before they are validated, and what it read and reused."""

    aggregates: Aggregates
    inputs: list[InputReport]
