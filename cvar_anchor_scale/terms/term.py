"""What every kind of term provides, and a term together with its name in a spec.

A kind is a frozen dataclass whose fields are the keys of its entry in the spec. It inherits from
`Term`, and overrides what is special to it. Throughout, `where` is the entry's place in the spec
for messages, such as "[spline] distance".
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.checks import check_table
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import expression
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.terms.basis import Basis

MOST_DENSE_COLUMNS = 2_000
N_PLOT_POINTS = 120

Signature: TypeAlias = tuple[tuple[str, object], ...]
"""Some options of a term with their exact values, such as (("period", 24),)."""


@dataclass(frozen=True)
class Term:
    """The columns that one entry of a spec makes of the expression `of`.

    Class attributes:
        keyword: The table of the spec that holds this kind, such as "spline".
        rank: Where the kind's columns stand among those of others, and which of an interaction's
            two factors comes first. Files keep that order, so a kind's rank never changes.
        is_key: Whether the input names a level, and each level that the pass finds gets a column.
            Otherwise the input is a number, and the term has a `basis`.
    """

    keyword: ClassVar[str]
    rank: ClassVar[int] = 3
    is_key: ClassVar[bool] = False

    of: str

    # The entry in the spec

    @classmethod
    def read(cls, value: object, where: str) -> Self | str:
        """Check what the user wrote. A string that is returned stands for `cls(of=string)`."""
        return cls(**read_options(cls, value, where))

    def prepare_input(self, node: Node) -> Node:
        """Return the tree of the input, given that of the expression `of`."""
        return node

    def list_companions(self, name: str) -> dict[str, Term]:
        """Return the further terms that the entry brings, which read its expression too."""
        return {}

    def signature(self) -> Signature:
        """Return what the columns mean, beside the input.

        A model can be evaluated on statistics whose terms have the same inputs and signatures.
        """
        options = asdict(self)
        del options["of"]
        return tuple(options.items())

    def merge_signature(self) -> Signature:
        """Return the further options in which two statistics must agree to be merged."""
        return ()

    # Columns

    def build_basis(self) -> Basis:
        """Say how the columns follow from the input. A key has no basis."""
        raise NotImplementedError

    @functools.cached_property
    def basis(self) -> Basis:
        """The result of `build_basis`, which is built only once."""
        return self.build_basis()

    def names(self, name: str) -> list[str]:
        """Name the columns of the term that has this name."""
        return [f"{name}[{index}]" for index in range(self.basis.n_columns)]

    @property
    def has_cells(self) -> bool:
        """Whether a row has only a few neighbouring columns of the basis."""
        return not self.is_key and self.basis.cell is not None

    @property
    def sums_to_one(self) -> bool:
        """Whether the columns add up to 1 in every row, as the dummies of a key do."""
        return self.is_key or self.basis.sums_to_one

    # The penalty that `smooth` multiplies (see `models.roughness`)

    def build_roughness(self, curves: Floats) -> Floats | None:
        """Return the matrix of the term's own penalty, or None if it has none.

        Only a term with cells is asked.

        `curves` has shape (n_columns, n_slopes), and turns some slopes b of a model into the
        coefficients of the term's columns. The result P is (n_slopes, n_slopes), for b'Pb.
        """
        return None

    def build_variation(self, n_columns: int, positions: Ints, variances: Floats) -> Floats:
        """Return the matrix of how much an effect varies along this factor of an interaction.

        The result has a row and a column for each of `positions`, which are indices among the
        term's `n_columns`. `variances` has the variance of each of those in the training rows, if
        they are dense columns, and otherwise ones.
        """
        # The effect bx has the variance b² Var(x), whatever the unit of x is.
        is_same = positions[:, None] == positions
        return np.asarray(is_same * variances[positions])

    # Summaries and figures

    def lay_out_points(self, usual_range: Sequence[float] | None) -> Floats:
        """Return rising values of the input at which to draw the term. A key has levels instead.

        `usual_range` is where most values of the input lie, if training kept that.
        """
        low, high = usual_range or (0, 1)
        if not usual_range and (breaks := self.basis.list_breaks()):
            margin = (breaks[-1] - breaks[0]) / 4 or 1
            low = breaks[0] - margin
            high = breaks[-1] + margin
        return np.linspace(low, high, N_PLOT_POINTS)


@dataclass(frozen=True)
class Factor:
    """A term that is not an interaction, under its name in the spec.

    Attributes:
        entry_name: The entry whose expression it reads: its own, or for a companion its owner's.
    """

    name: str
    term: Term
    entry_name: str

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns. A key has none here, as its levels are found in the pass."""
        return () if self.term.is_key else tuple(self.term.names(self.name))


def read_options(
    record_type: type[Any], value: object, where: str, required: Sequence[str] = ("of",)
) -> dict[str, Any]:
    """Return an entry as a dict with only the keys of its record. A plain string is its `of`."""
    if isinstance(value, record_type):
        value = asdict(value)
    elif isinstance(value, str):
        value = {"of": value}
    known_keys = [field.name for field in fields(record_type)]
    options = check_table(value, where, known_keys, required)
    if "of" in options:
        expression.check(options["of"], where)
    for key, option in options.items():
        _check_fits_double(option, f"{where}: {key}")
    return options


def _check_fits_double(option: object, where: str) -> None:
    """Refuse a whole number beyond the largest double, alone or in a list. TOML can spell one."""
    values = option if isinstance(option, list | tuple) else [option]
    for value in values:
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            raise SpecError(
                f"{where} is too large to compute with. Give a number between -1e308 and 1e308."
            )


def describe_signature(signature: Signature) -> str:
    """Write options for a message, such as " with degree 1 and knots [0.0, 2.5]"."""
    phrases = []
    for option, value in signature:
        text = str(list(value) if isinstance(value, tuple) else value)
        phrases.append(f"{option} {text.removesuffix('.0')}")
    return f" with {' and '.join(phrases)}" if phrases else ""
