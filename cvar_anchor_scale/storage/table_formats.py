"""Recognises files that belong to a Delta Lake, Iceberg or Hudi table, whose folder also holds deleted rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator

from cvar_anchor_scale.errors import DataError

_MARKERS = (
    ("a Delta Lake", "_delta_log", ""),
    ("a Hudi", ".hoodie", ""),
    ("an Iceberg", "metadata", r"\.metadata\.json(\.gz)?$"),
)


class InTable(DataError):
    """A path leads to or into a table, whose files cannot be read as they lie."""

    def __init__(self, kind: str, root: str) -> None:
        advice = (
            "Open it with its own library and scan the Arrow reader."
            if "Hudi" in kind
            else "Name that folder itself as the source."
        )
        super().__init__(
            f"{root} is {kind} table, whose files also hold deleted and replaced rows. {advice}"
        )
        self.kind, self.root = kind, root

    def __reduce__(self) -> tuple[type[InTable], tuple[str, str]]:
        return InTable, (self.kind, self.root)


def _at_and_above(path: str) -> Iterator[str]:
    while path:
        yield path
        path = path.rpartition("/")[0]


def refuse_tables(
    folders: Iterable[str], names_in: Callable[[str], list[str] | None], prefix: str = ""
) -> None:
    """Refuse folders at or below the root of such a table. `names_in` lists a folder, or gives None for no folder."""
    seen: set[str] = set()
    for folder in folders:
        for root in _at_and_above(folder.replace("\\", "/")):
            if root in seen:
                break
            seen.add(root)
            for kind, marker, content in _MARKERS:
                names = names_in(f"{root}/{marker}")
                if names is not None and (
                    not content or any(re.search(content, name) for name in names)
                ):
                    raise InTable(kind, prefix + root)
