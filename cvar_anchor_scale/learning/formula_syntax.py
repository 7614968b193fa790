"""Multiplies out a formula in R's notation: `y ~ (a + b) * c` has a, b, c, a:c and b:c.

A *factor* is what stands between the operators: a column's name, or some Python such as `log(x)`.
A *product* is a tuple of factors, and the intercept is the empty product. Every part of a formula
stands for a list of distinct products. From the loosest binding to the tightest:

    a + b, a - b    the products of both; those of a without those of b
    a * b           a + b + a:b
    a / b           a + a:b, as is b %in% a
    a:b             each product of a times each of b
    (a + b)**2      (a + b):(a + b)

The formulaic package does this too, but it needs pandas, which would add 100 MB to every install.
The tests hold this module to formulaic's answers.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from cvar_anchor_scale.errors import SpecError

QUOTED = r"""(`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""

_OPERATOR = re.compile(r"\*\*|%\s*in\s*%|[-+*/:^~()\[\]]")
_WORD = re.compile(r"[\w.]+")
_NUMBER = re.compile(r"[\d.]*\d[\d.]*")
_QUOTED_NAME = re.compile(r"`([^`]*)`")
_QUOTED_OR_BRACKET = re.compile(QUOTED + r"|[()\[\]{}]")
_CLOSING_BRACKET = {"(": ")", "[": "]"}
_ALL_OTHER_COLUMNS = "."
_MOST_PRODUCTS = 250_000  # which is every pair of 500 columns, in both orders


@dataclass(frozen=True)
class Factor:
    """A part of a formula between its operators.

    Attributes:
        text: A column's name, or some Python.
        is_name: Which of the two it is.
        identity: What makes two factors the same one. `s(a+1)` is `s(a + 1)`.
    """

    text: str = field(compare=False)
    is_name: bool
    identity: str

    @classmethod
    def from_name(cls, name: str) -> Factor:
        return cls(text=name, is_name=True, identity=name)

    @classmethod
    def from_python(cls, python: str) -> Factor:
        # R writes a power as ^, which in Python would bind more loosely than a sum.
        text = _rewrite_unquoted(python.strip(), lambda part: part.replace("^", "**"))
        identity = _rewrite_unquoted(text, lambda part: "".join(part.split()))
        return cls(text=text, is_name=False, identity=identity)


Product: TypeAlias = tuple[Factor, ...]
_Token: TypeAlias = Factor | str  # The text of an operator, a bracket, a number or the dot.
_INTERCEPT: Product = ()


class Expansion(NamedTuple):
    """A formula's target, and its products but the intercept, with the shortest first."""

    target: Factor
    products: list[Product]


class _MalformedError(Exception):
    """The formula breaks the notation. The message says where."""


def multiply_out(formula: str, other_columns: Sequence[str]) -> Expansion:
    """Expand a formula, in which a dot stands for the `other_columns`."""
    try:
        parser = _Parser(list(_split_into_tokens(formula)), other_columns)
        left_side, right_side = parser.read_sides()
    except (_MalformedError, RecursionError) as error:
        reason = error if isinstance(error, _MalformedError) else "Its brackets nest too deeply."
        raise SpecError(
            f"The formula {formula!r} must be like 'log(y) ~ s(a) * C(b) + c'. {reason}"
        ) from None

    has_one_target = [len(product) for product in left_side] == [1]
    if not has_one_target or _INTERCEPT not in right_side:
        raise SpecError(
            "A formula has one target and an intercept. For none, fit with --intercept none."
        )
    right_side.remove(_INTERCEPT)
    return Expansion(target=left_side[0][0], products=sorted(right_side, key=len))


def has_dot(formula: str) -> bool:
    """Return whether a well-formed formula has the dot that stands for all other columns."""
    return _ALL_OTHER_COLUMNS in _split_into_tokens(formula)


def _rewrite_unquoted(text: str, rewrite: Callable[[str], str]) -> str:
    parts = re.split(QUOTED, text)
    parts[::2] = map(rewrite, parts[::2])
    return "".join(parts)


def _split_into_tokens(formula: str) -> Iterator[_Token]:
    rest = formula.strip()
    while rest:
        token, length = _read_token(rest)
        yield token
        rest = rest[length:].lstrip()


def _read_token(text: str) -> tuple[_Token, int]:
    """Return the token at the start of the text, and the number of its characters."""
    if operator := _OPERATOR.match(text):
        symbol = "".join(operator[0].split()).replace("^", "**")
        return symbol, operator.end()
    if quoted_name := _QUOTED_NAME.match(text):
        return Factor.from_name(quoted_name[1]), quoted_name.end()
    if text.startswith("{"):
        end = _skip_brackets(text, start=0)
        return Factor.from_python(text[1 : end - 1]), end

    word = _WORD.match(text)
    if word is None:
        raise _MalformedError(
            f"It cannot have {text[0]} outside a function. Write an awkward name as `a name`."
        )
    if word[0] == _ALL_OTHER_COLUMNS or _NUMBER.fullmatch(word[0]):
        return word[0], word.end()

    end = word.end()
    while text.startswith(("(", "["), end):  # A bracket right after a name makes it a call.
        end = _skip_brackets(text, start=end)
    if end == word.end():
        return Factor.from_name(word[0]), end
    return Factor.from_python(text[:end]), end


def _skip_brackets(text: str, start: int) -> int:
    """Return the position after the bracket that closes the one at `start`."""
    depth = 0
    for found in _QUOTED_OR_BRACKET.finditer(text, start):
        if found[0] in ("(", "[", "{"):
            depth += 1
        elif found[0] in (")", "]", "}"):
            depth -= 1
        if depth == 0:
            return found.end()
    raise _MalformedError(f"The bracket in {text!r} is never closed.")


def _drop_repeats(products: Iterable[Product]) -> list[Product]:
    """Keep the first of the products that have the same factors, so that b:a is a:b."""
    first_by_factors: dict[frozenset[Factor], Product] = {}
    for product in products:
        first_by_factors.setdefault(frozenset(product), product)
    return list(first_by_factors.values())


def _add(products: list[Product], more: list[Product]) -> list[Product]:
    return _drop_repeats(products + more)


def _remove(products: list[Product], unwanted: list[Product]) -> list[Product]:
    unwanted_factors = set(map(frozenset, unwanted))
    return [product for product in products if frozenset(product) not in unwanted_factors]


def _join(products: Iterable[Product]) -> Product:
    """Return the one product that has all their factors. A factor counts once: a:a is a."""
    return tuple(dict.fromkeys(itertools.chain.from_iterable(products)))


def _cross(left: list[Product], right: list[Product]) -> list[Product]:
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise _MalformedError(f"It multiplies out to more than {_MOST_PRODUCTS:,} terms.")
    return _drop_repeats(map(_join, itertools.product(left, right)))


def _nest(outer: list[Product], inner: list[Product]) -> list[Product]:
    """Return `outer / inner`. The inner products are crossed with all outer factors at once."""
    return _add(outer, _cross([_join(outer)], inner))


class _Parser:
    """Recursive descent, with a method for each level of binding."""

    def __init__(self, tokens: list[_Token], other_columns: Sequence[str]) -> None:
        self._unread = tokens[::-1]  # The next token is the last, where a list pops quickly.
        self._other_columns = other_columns

    def read_sides(self) -> tuple[list[Product], list[Product]]:
        left_side = self._read_sum(start=[])
        self._expect("~")
        if not self._unread:
            return left_side, [_INTERCEPT]
        right_side = self._read_sum(start=[_INTERCEPT])
        if self._unread:
            raise self._describe_surprise("an operator such as +")
        return left_side, right_side

    def _read_sum(self, start: list[Product]) -> list[Product]:
        products = start
        while True:
            is_added = True
            while sign := self._take("+", "-"):
                if sign == "-":
                    is_added = not is_added

            if self._take("0"):  # + 0 is - 1
                is_added = not is_added
                operand = [_INTERCEPT]
            else:
                operand = self._read_crossing()

            combine = _add if is_added else _remove
            products = combine(products, operand)
            if self._peek() not in ("+", "-"):
                return products

    def _read_crossing(self) -> list[Product]:
        left = self._read_interaction()
        while operator := self._take("*", "/", "%in%"):
            right = self._read_interaction()
            if operator == "*":
                left = _add(left + right, _cross(left, right))
            elif operator == "/":
                left = _nest(outer=left, inner=right)
            else:
                left = _nest(outer=right, inner=left)
        return left

    def _read_interaction(self) -> list[Product]:
        products = self._read_power()
        while self._take(":"):
            products = _cross(products, self._read_power())
        return products

    def _read_power(self) -> list[Product]:
        base = self._read_operand()
        if not self._take("**"):
            return base
        exponent = self._peek()
        if not isinstance(exponent, str) or not exponent.isdecimal() or int(exponent) == 0:
            raise self._describe_surprise("a whole number above 0")
        self._unread.pop()

        products = base
        # A product has each of the base's at most once, so a higher power adds nothing.
        for _ in range(1, min(int(exponent), len(base))):
            products = _cross(products, base)
        return products

    def _read_operand(self) -> list[Product]:
        token = self._peek()
        if isinstance(token, Factor):
            self._unread.pop()
            return [(token,)]
        if self._take("1"):
            return [_INTERCEPT]
        if self._take(_ALL_OTHER_COLUMNS):
            return [(Factor.from_name(name),) for name in self._other_columns]
        if bracket := self._take(*_CLOSING_BRACKET):
            products = self._read_sum(start=[])
            self._expect(_CLOSING_BRACKET[bracket])
            return products
        raise self._describe_surprise("a column or a function")

    def _peek(self) -> _Token | None:
        return self._unread[-1] if self._unread else None

    def _take(self, *symbols: str) -> str | None:
        """Read and return the next token if it is one of the symbols."""
        token = self._peek()
        if not isinstance(token, str) or token not in symbols:
            return None
        self._unread.pop()
        return token

    def _expect(self, symbol: str) -> None:
        if not self._take(symbol):
            raise self._describe_surprise(symbol)

    def _describe_surprise(self, expected: str) -> _MalformedError:
        token = self._peek()
        if token is None:
            return _MalformedError(f"It ends where it needs {expected}.")
        found = token.text if isinstance(token, Factor) else token
        return _MalformedError(f"It has {found} where it needs {expected}.")
