"""Warns when the keys of a pass could be read in two ways.

In a text file, 1.10 and 1.1 may be one number or two product codes, and NA may be missing or
Namibia. The readers follow fixed rules (docs/input.md), and report here what they saw. A warning
is given only when the data hold both sides of such a doubt.
"""

from __future__ import annotations

from collections.abc import Collection, Container, Iterable

from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.expr.keys import key_text


def warn_of_padding(names: Collection[str]) -> None:
    """Warn if two keys differ only in the spaces round them.

    Text files lose such spaces, and typed sources keep them.
    """
    if all(name == name.strip() for name in names):
        return
    first_with_core: dict[str, str] = {}
    for name in names:
        other = first_with_core.setdefault(name.strip(), name)
        if other != name:
            warn(
                f"{other!r} and {name!r} count as two keys, and differ only in spaces. If they are "
                "one key that a CHAR column has padded, write trim(...) round it in the spec."
            )
            return


def warn_of_merged_spellings(column: str, first: str, second: str) -> None:
    """Warn that two spellings were taken for one key."""
    first, second = sorted((first, second))
    warn(
        f"{column} has both {first!r} and {second!r}, which count as one key. If they are "
        'different codes, declare the column "text" under [columns]; if they are one number, '
        'declare it "number".'
    )


class Spellings:
    """What has been seen of each key column, in any file, batch or thread of one pass.

    A column gets one warning at most.
    """

    def __init__(self) -> None:
        self._first_spelling: dict[tuple[str, str], str] = {}  # by column and a number's name
        self._examples: dict[tuple[str, str], str] = {}  # by column and what `note` was told
        self._warned_columns: set[str] = set()

    def __reduce__(self) -> tuple[type[Spellings], tuple[()]]:
        return Spellings, ()  # A worker elsewhere starts afresh.

    def note_numbers(
        self, column: str, named: Iterable[tuple[str, str]], beside: Iterable[str]
    ) -> None:
        """Take note of how one file spells numbers.

        `named` has pairs of a spelling and the name that it got, such as ("2.50", "2.5"). `beside`
        has the file's other fields, which are their own names. One file's 250 beside another
        file's 250.0 is no news, as writers differ in that.
        """
        plain_names = set(beside)
        for spelling, name in named:
            other = self._first_spelling.setdefault((column, name), spelling)
            if other == spelling and name in plain_names:
                other = name
            if other != spelling and self._claim_warning(column):
                warn_of_merged_spellings(f"The column {column!r}", other, spelling)
            if key_text(spelling) != name:
                self.note(column, "respelled", spelling)

    def check_against(self, names: Container[str]) -> None:
        """Warn if a spelling that text files renamed is among the pass's `names` all the same.

        It has then come from a typed string, such as "2.50" in a Parquet file.
        """
        for (column, name), spelling in self._first_spelling.items():
            has_both = spelling != name and spelling in names and name in names
            if has_both and self._claim_warning(column):
                warn(
                    f"The column {column!r} has {spelling!r} as a typed string, and in a text "
                    f"file, where it is named {name!r} as a number. To make them one key, declare "
                    'it "text" or "number" under [columns].'
                )

    def note(self, column: str, what: str, example: str) -> None:
        """Take note of one field. `what` says how it was read.

        That is "word", "respelled" for a number that got another name, and for a mark such as NA
        either "missing" or "name".
        """
        self._examples.setdefault((column, what), example)

        word = self._examples.get((column, "word"))
        number = self._examples.get((column, "respelled"))
        if word and number and self._claim_warning(column):
            warn(
                f"The column {column!r} has {number!r} beside {word!r}. The first is named as the "
                'number that it spells. If it is a code, declare the column "text" under [columns].'
            )

        missing = self._examples.get((column, "missing"))
        name = self._examples.get((column, "name"))
        if missing and name and self._claim_warning(column):
            warn(
                f"In the column {column!r}, {missing!r} is missing in a file of numbers, and "
                f'{name!r} is a name in a file with words. Declare the column "text" under '
                "[columns], and list what is missing in [csv] null."
            )

    def _claim_warning(self, column: str) -> bool:
        """Return True the first time for each column."""
        is_first = column not in self._warned_columns
        self._warned_columns.add(column)
        return is_first
