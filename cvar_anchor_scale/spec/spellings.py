"""Notices when the keys in a pass's text files could be read in two ways."""

from __future__ import annotations

from collections.abc import Collection, Container, Iterable

from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.spec.keys import key_text


def warn_of_padding(names: Collection[str]) -> None:
    """Say so if two keys differ only in the spaces round them, which text files lose and typed sources keep."""
    first: dict[str, str] = {}
    for name in names if any(name != name.strip() for name in names) else ():
        if (other := first.setdefault(name.strip(), name)) != name:
            warn(
                f"{other!r} and {name!r} count as two keys, and differ only in spaces. If they are one key that a "
                "CHAR column has padded, write trim(...) round it in the spec."
            )
            return


def warn_of_merged_spellings(column: str, first: str, second: str) -> None:
    """Say that two spellings were taken for one key."""
    first, second = sorted((first, second))
    warn(
        f"{column} has both {first!r} and {second!r}, which count as one key. If they are different codes, declare "
        'the column "text" under [columns]; if they are one number, declare it "number".'
    )


class Spellings:
    """What has been seen of each key column, in any file, batch or thread. A column gets one warning at most."""

    def __init__(self) -> None:
        self._first: dict[
            tuple[str, str], str
        ] = {}  # the first spelling of each column's fractions
        self._examples: dict[tuple[str, str], str] = {}
        self._told: set[str] = set()

    def __reduce__(self) -> tuple[type[Spellings], tuple[()]]:
        return Spellings, ()  # a worker elsewhere starts afresh

    def _once(self, column: str) -> bool:
        first = column not in self._told
        self._told.add(column)
        return first

    def note_numbers(
        self, column: str, named: Iterable[tuple[str, str]], beside: Iterable[str]
    ) -> None:
        """Take the spellings of numbers, each with its name, and the names that stand as they are in the same file.

        One file's 250 beside another's 250.0 is no news, as writers differ in that.
        """
        plain = set(beside)
        for spelling, name in named:
            first = self._first.setdefault((column, name), spelling)
            if first == spelling and name in plain:
                first = name
            if first != spelling and self._once(column):
                warn_of_merged_spellings(f"The column {column!r}", first, spelling)
            if key_text(spelling) != name:
                self.note(column, "respelled", spelling)

    def check_against(self, names: Container[str]) -> None:
        """Say so if a spelling that text files gave a number's name stands as a name too, from a typed string."""
        for (column, name), spelling in self._first.items():
            if spelling != name and spelling in names and name in names and self._once(column):
                warn(
                    f"The column {column!r} has {spelling!r} as a typed string, and in a text file, where it is named "
                    f'{name!r} as a number. To make them one key, declare it "text" or "number" under [columns].'
                )

    def note(self, column: str, what: str, example: str) -> None:
        """Take an example of a `word`, a `respelled` number, or an NA that was read as `missing` or as a `name`."""
        self._examples.setdefault((column, what), example)
        word, number, missing, name = (
            self._examples.get((column, own)) for own in ("word", "respelled", "missing", "name")
        )
        if word and number and self._once(column):
            warn(
                f"The column {column!r} has {number!r} beside {word!r}. The first is named as the number that it "
                'spells. If it is a code, declare the column "text" under [columns].'
            )
        if missing and name and self._once(column):
            warn(
                f"In the column {column!r}, {missing!r} is missing in a file of numbers, and {name!r} is a name in a "
                'file with words. Declare the column "text" under [columns], and list what is missing in [csv] null.'
            )
