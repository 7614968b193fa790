"""Warns when the keys of a pass could be read in two ways.

In a text file, 1.10 and 1.1 may be one number or two product codes, and NA may be missing or
Namibia. The readers follow fixed rules (docs/input.md), and report here what they saw. A warning
is given only when the data hold both sides of such a doubt.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Container, Iterable

from cvar_anchor_scale.errors import format_list, warn
from cvar_anchor_scale.expr.keys import MISSING_LEVEL, key_text

BOOLEAN_WORDS = (("true", "false"), ("yes", "no"), ("t", "f"), ("y", "n"), ("1", "0"))
TRUTH_BY_WORD = {word: word == pair[0] for pair in BOOLEAN_WORDS for word in pair}
_LONGEST_BOOLEAN = max(map(len, TRUTH_BY_WORD))


def warn_of_twin_names(key: str, names: Collection[str]) -> None:
    """Warn if two names of a key seem to be spellings of one thing. They stay apart all the same.

    `key` is the key's expression.
    """
    _warn_of_padding(names)
    _warn_of_accents(key, names)
    _warn_of_booleans(key, names)


def _warn_of_accents(key: str, names: Collection[str]) -> None:
    """Warn if one name has é as one character, and another as an e with a combining accent."""
    first_with_form: dict[str, str] = {}
    for name in names:
        if name.isascii():
            continue
        other = first_with_form.setdefault(unicodedata.normalize("NFC", name), name)
        if other != name:
            warn(
                f"The key {key!r} has {name!r} in two Unicode forms, {other!a} and {name!a}, which "
                "look the same and count as two. To make them one, write nfc_normalize(...) round "
                "it in the spec."
            )
            return


def _warn_of_booleans(key: str, names: Collection[str]) -> None:
    """Warn if a flag has two words for yes or two for no, as in t beside true."""
    words = {
        name for name in names if len(name) <= _LONGEST_BOOLEAN and name.lower() in TRUTH_BY_WORD
    }
    truths = {TRUTH_BY_WORD[word.lower()] for word in words}
    if len(words) == len(truths):
        return

    # Letters and digits alone may be codes, such as the grades F, N and T.
    n_long_words = sum(len(word) > 1 for word in words)
    has_two_pairs = len(words) >= 4 and len(truths) == 2
    if all(name in words or name in ("", MISSING_LEVEL) for name in names):
        is_flag = has_two_pairs or n_long_words > 0
    else:
        is_flag = has_two_pairs and n_long_words >= 2
    if is_flag:
        warn(
            f"The key {key!r} spells yes and no in several ways, which count as different: "
            f'{format_list(sorted(words))}. To join them, declare the column "boolean" under '
            "[columns]."
        )


def _warn_of_padding(names: Collection[str]) -> None:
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

    def note_doubtful_century(self, column: str, example: str, year: int) -> None:
        """Warn that a year of two digits was read as one that is yet to come."""
        if self._claim_warning(column):
            warn(
                f"The column {column!r} has two-digit years, of which 00 to 68 are read as 2000 to "
                f"2068. So {example!r} is in {year}. If the century is wrong, write the years in "
                "four digits, or subtract INTERVAL 100 YEAR from such dates in the spec."
            )

    def note_text_beside_date(self, column: str, example: str) -> None:
        """Warn that a column is compared with a date letter by letter."""
        if self._claim_warning(column):
            warn(
                f"The column {column!r} is compared with a date, but as text, since {example!r} is "
                "not a date in a known form. Set date_format in the spec's [csv] table, or declare "
                'the column "text" under [columns].'
            )

    def note_date_as_text(self, column: str, example: str) -> None:
        """Warn that typed strings spell dates otherwise than a literal that they must equal."""
        if self._claim_warning(column):
            warn(
                f"The column {column!r} is stored as text, so a date such as {example!r} equals no "
                'date in the spec. To compare them as dates, declare it "time" under [columns].'
            )

    def _claim_warning(self, column: str) -> bool:
        """Return True the first time for each column."""
        is_first = column not in self._warned_columns
        self._warned_columns.add(column)
        return is_first
