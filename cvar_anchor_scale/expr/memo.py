"""Lets a recursive function work on a tree of any depth, within Python's recursion limit.

A sum of 900 columns is a tree that is 900 deep, and a function that walks it needs several frames
for each level. Python allows 1,000 frames, and that limit is the host program's to set. So every
recursive walk of an expression, here and in `expressions` and `warehouse`, goes through a `Memo`.

Two other ways were rejected. A loop over the nodes from the leaves up does not fit, because what is
wanted of an operand (a number or a time, say) is known only from its parent. Generators that yield
their recursive calls would spread to every function between one call and the next.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Result = TypeVar("Result")

# One level takes up to about 15 frames, and one walk may run within another.
_MOST_NESTED_CALLS = 8


class _Interruption(BaseException):
    """Unwinds the stack to the outermost call of one memo. It is not an error."""

    def __init__(self, memo: object) -> None:
        self.memo = memo


class Memo(Generic[Result]):
    """Keeps the results of a recursive function, and never lets its calls nest deeply.

    When calls nest too deeply, all of them are interrupted, and are then started again one at a
    time from the innermost outwards. Each finds the results that it was waiting for already kept.
    Results and errors therefore arise in the same order as in plain recursion.

    The function must meet two conditions. Whatever it does before a recursive call must be harmless
    to repeat, and it must not catch the errors of a recursive call. A memo belongs to one thread at
    a time.

    For example:

        heights = Memo[int]()

        def height(node):
            return heights.get(node, lambda: 1 + max(map(height, node.operands), default=0))
    """

    def __init__(self) -> None:
        self._results: dict[Hashable, Result] = {}
        # The calls that were begun and have no result yet, with the innermost last.
        self._unfinished: dict[Hashable, Callable[[], Result]] = {}
        # How many of those are on Python's stack.
        self._n_nested = 0

    def get(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Return the result for a key, which `compute` gives if it is not known yet."""
        if key in self._results:
            return self._results[key]
        if key in self._unfinished:
            raise RecursionError("A result depends on itself.")

        self._unfinished[key] = compute
        if self._n_nested == 0:
            self._finish_all()
        elif self._n_nested < _MOST_NESTED_CALLS:
            self._finish_innermost()
        else:
            raise _Interruption(self)
        return self._results[key]

    def _finish_all(self) -> None:
        """Run the outermost call, and with it every call that gets interrupted on the way."""
        try:
            while self._unfinished:
                try:
                    self._finish_innermost()
                except _Interruption as interruption:
                    if interruption.memo is not self:
                        raise
        finally:
            self._unfinished.clear()

    def _finish_innermost(self) -> None:
        key, compute = next(reversed(self._unfinished.items()))
        self._n_nested += 1
        try:
            self._results[key] = compute()
        finally:
            self._n_nested -= 1
        self._unfinished.popitem()
