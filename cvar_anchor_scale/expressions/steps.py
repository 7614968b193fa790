"""Collects the steps of one program, and hands out its registers (`kernel.interpreter`).

Asking twice for the same step gives the same register, so equal parts of trees are computed once.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from cvar_anchor_scale.expressions.tokens import EXACT_BELOW
from cvar_anchor_scale.kernel.interpreter import CHECK, PICK
from cvar_anchor_scale.kernel.operations import OPERATION_CODES


class Steps:
    """Each method that adds a step returns the register with its result.

    Attributes:
        steps: The words of each step.
        constants: The number in each register that holds a constant.
        lists: The numbers in each register that holds a list to pick from.
    """

    def __init__(self) -> None:
        self.steps: list[tuple[int, int, int, int, int]] = []
        self.constants: dict[int, float] = {}
        self.lists: dict[int, Sequence[float]] = {}
        self._register_by_content: dict[Hashable, int] = {}

    @property
    def n_registers(self) -> int:
        """How many registers are in use."""
        return len(self._register_by_content)

    def _assign_register(self, content: Hashable) -> int:
        return self._register_by_content.setdefault(content, self.n_registers)

    def add_step(self, code: int, *operands: int) -> int:
        """Add a step by its code, unless it is there already."""
        is_new = (code, *operands) not in self._register_by_content
        target = self._assign_register((code, *operands))
        if is_new:
            first, second, third = (*operands, 0, 0)[:3]
            self.steps.append((code, target, first, second, third))
        return target

    def constant(self, number: float) -> int:
        """Return a register that holds one number in every row."""
        register = self._assign_register(float(number).hex())  # As text, NaN equals itself.
        self.constants[register] = number
        return register

    def apply(self, name: str, *operands: int) -> int:
        """Apply one of the kernel's `OPERATIONS` to some registers."""
        return self.add_step(OPERATION_CODES[name], *operands)

    def pick(self, numbers: Sequence[float], index: int) -> int:
        """Take the entry of a list, no longer than a register, that a register has the index of."""
        register = self._assign_register(("list", *numbers))
        self.lists[register] = numbers
        return self.add_step(PICK, register, index)

    def check(self, register: int, limit: float = EXACT_BELOW) -> int:
        """Give up where a register holds a finite number as large as the limit, and return it."""
        self.add_step(CHECK, register, self.constant(limit))
        return register
