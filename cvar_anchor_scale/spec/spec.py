"""The spec: which rows to use, and the target, environment and features to compute from them."""

from __future__ import annotations

import importlib
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.spec import entries, expression
from cvar_anchor_scale.spec.entries import (
    MOST_CATEGORICALS,
    MOST_NUMERIC,
    Anchor,
    Categorical,
    CsvOptions,
    Declaration,
    Numeric,
    Periodic,
    Spline,
)
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.toml import check_table, check_texts, load_toml
from cvar_anchor_scale.spec.writing import toml_text
from cvar_anchor_scale.storage.files import Location, locate, write_text


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Spec:
    """What to compute from rows. Values are DuckDB SQL expressions (docs/spec.md, docs/terms.md).

    Two specs are equal when they mean the same, however they are spaced, capitalised or split into definitions.

    Args:
        target: The response.
        environment: One key, or several to cross.
        where: Rows for which this is not true are filtered.
        weight: Each row's weight.
        partition: Keep statistics apart by this key too.
        aliases: Other spellings of columns.
        define: Named helpers that get no coefficient.
        numeric: Straight lines, by name, like all terms.
        periodic: Sines and cosines.
        spline: Curves.
        categorical: An effect for each level.
        interaction: Pairs of those terms.
        anchors: Continuous anchors, in place of `environment`.
        csv: Overrides for reading text.
        columns: A column's type, or that a file may lack it.

    Raises:
        SpecError: A key or an expression is not valid, or a limit is passed.

    Examples:
        >>> spec = cas.Spec(target="ln(fare)", environment="zone", numeric={"miles": "trip_distance"})
        >>> spec == cas.Spec(target="LN( fare )", environment="zone", numeric={"miles": "trip_distance"})
        True
    """

    target: str
    environment: tuple[str, ...]
    where: str | None
    weight: str | None
    partition: str | None
    aliases: dict[str, tuple[str, ...]]
    define: dict[str, str]
    numeric: dict[str, str | Numeric]
    periodic: dict[str, Periodic]
    spline: dict[str, Spline]
    categorical: dict[str, Categorical]
    interaction: dict[str, tuple[str, ...]]
    anchors: dict[str, Anchor]
    csv: CsvOptions
    columns: dict[str, Declaration]

    def __init__(
        self,
        *,
        target: str,
        environment: str | Sequence[str] | None = None,
        where: str | None = None,
        weight: str | None = None,
        partition: str | None = None,
        aliases: Mapping[str, str | Sequence[str]] | None = None,
        define: Mapping[str, str] | None = None,
        numeric: Mapping[str, Any] | None = None,
        periodic: Mapping[str, Any] | None = None,
        categorical: Mapping[str, Any] | None = None,
        anchors: Mapping[str, Any] | None = None,
        csv: Mapping[str, Any] | CsvOptions | None = None,
        columns: Mapping[str, Any] | None = None,
        spline: Mapping[str, Any] | None = None,
        interaction: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        keys = () if environment is None else check_texts(environment, "environment")
        values: dict[str, Any] = {
            "target": expression.check(target, "target"),
            "environment": tuple(expression.check(key, "environment") for key in keys),
            "csv": entries.read_csv(csv),
        }
        for key, text in (("where", where), ("weight", weight), ("partition", partition)):
            values[key] = None if text is None else expression.check(text, key)
        for key, given, read in (
            ("aliases", aliases, check_texts),
            ("define", define, expression.check),
            ("numeric", numeric, entries.read_numeric),
            ("periodic", periodic, entries.read_periodic),
            ("categorical", categorical, entries.read_categorical),
            ("anchors", anchors, entries.read_anchor),
            ("columns", columns, entries.read_declaration),
            ("spline", spline, entries.read_spline),
            ("interaction", interaction, entries.read_interaction),
        ):
            named = check_table(given, f"[{key}]")
            if len(named) > MOST_NUMERIC:
                raise SpecError(
                    f"[{key}] has {len(named):,} entries; the limit is {MOST_NUMERIC:,}."
                )
            values[key] = {name: read(entry, f"[{key}] {name}") for name, entry in named.items()}
        self.__dict__.update(values)
        self._check_together()

    def _check_together(self) -> None:
        if bool(self.environment) == bool(self.anchors):
            raise SpecError(
                "The spec needs either the key 'environment' or an [anchors] table, and not both."
            )
        columns = self.numeric_names()
        splines = [own for name, term in self.spline.items() for own in (name, *term.names(name))]
        seen = {*self.define, *columns, *self.categorical, *splines}
        terms = (
            *self.numeric,
            *Features.of(self).flags,
            *self.periodic,
            *self.spline,
            *self.categorical,
            *self.interaction,
        )
        for names in ((*self.define, *columns, *self.categorical, *splines), terms):
            if twice := [name for name, count in Counter(names).items() if count > 1]:
                raise SpecError(f"The name {twice[0]!r} is given twice in the spec. Rename one.")
        for name in self.categorical:
            if clash := next((other for other in seen if other.startswith(f"{name}=")), None):
                raise SpecError(
                    f"The name {clash!r} could be a level of the categorical {name!r}. Rename it."
                )
        if len(columns) > MOST_NUMERIC or len(self.categorical) > MOST_CATEGORICALS:
            raise SpecError(
                f"The spec has {len(columns):,} numeric and periodic columns and {len(self.categorical)} "
                f"categoricals; the limits are {MOST_NUMERIC:,} and {MOST_CATEGORICALS}."
            )

    @classmethod
    def load(cls, path: Location) -> Spec:
        """Read a TOML spec.

        Args:
            path: A path or URI.

        Returns:
            The spec.

        Raises:
            SpecError: It is not a valid spec.

        Examples:
            >>> cas.Spec.load("taxi.toml").target
            'ln(total_amount)'
        """
        content = load_toml(path)
        try:
            return cls.from_dict(content)
        except SpecError as error:
            raise SpecError(f"{locate(path).name}: {error}") from None

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Spec:
        """Make a spec from plain values.

        Args:
            content: A parsed TOML or JSON document.

        Returns:
            The spec.

        Raises:
            SpecError: A key is unknown or its value is not valid.

        Examples:
            >>> cas.Spec.from_dict({"target": "fare", "environment": "zone"})
            Spec(target='fare', environment='zone')
        """
        return cls(**check_table(content, "the spec", (f.name for f in fields(cls)), ["target"]))

    @classmethod
    def suggest(
        cls,
        source: Any,
        *,
        target: str | None = None,
        environment: str | Sequence[str],
        formula: str | None = None,
        features: Sequence[str] | None = None,
        categorical: Sequence[str] = (),
        where: str | None = None,
        seed: int = 0,
        table: str | None = None,
        query: str | None = None,
        dialect: str | None = None,
    ) -> Spec:
        """Write a spec from a bounded sample of a source (docs/learn.md).

        Args:
            source: Anything that `scan` takes.
            target: What to predict.
            environment: One key, or several to cross.
            formula: The target and terms, such as "log(y) ~ s(a) * C(b)", in place of `target` and `features`.
            features: The candidates. Default: every column that the target and the environment do not read.
            categorical: Columns whose values are labels.
            where: Use only these rows.
            seed: For the sample.
            table: As in `scan`.
            query: As in `scan`.
            dialect: As in `scan`.

        Returns:
            A spec with a term for each candidate that suits one.

        Raises:
            SpecError: A column is unknown, or the arguments contradict each other.
            DataError: The source cannot be read, or no row has a target.

        Examples:
            >>> spec = cas.Spec.suggest("test/", target="ln(total_amount)", environment="PULocationID")
            >>> "trip_distance" in spec.spline, "RatecodeID" in spec.categorical
            (True, True)
        """
        # The one call against the direction of imports: users look for it here.
        suggestion = importlib.import_module("cvar_anchor_scale.selection.suggestion")
        wish = suggestion.Wish(target, environment, formula, features, categorical, where)
        spec: Spec = suggestion.suggested(
            suggestion.Request(source, table, query, dialect), wish, seed
        ).spec
        return spec

    def save(self, path: Location) -> None:
        """Write a TOML spec.

        Args:
            path: A path or URI.

        Raises:
            DataError: It cannot be written. An earlier file then stays as it was.

        Examples:
            >>> cas.Spec(target="fare", environment="zone").save("mine.toml")
        """
        write_text(path, toml_text(self.to_dict(), {}))

    def to_dict(self) -> dict[str, Any]:
        """Give the spec as plain values.

        Returns:
            What `from_dict` reads back.

        Examples:
            >>> cas.Spec(target="fare", environment="zone").to_dict()
            {'target': 'fare', 'environment': 'zone'}
        """
        content = {f.name: entries.plain(getattr(self, f.name)) for f in fields(self)}
        if len(self.environment) == 1:
            content["environment"] = self.environment[0]
        return {key: value for key, value in content.items() if value}

    def numeric_names(self) -> list[str]:
        """List the coefficients that are known before any row is read.

        Returns:
            The names of the numeric and periodic ones, with marks of missing values and products, in order.

        Examples:
            >>> cas.Spec.load("taxi.toml").numeric_names()[-2:]
            ['hour_sin2', 'hour_cos2']
        """
        return list(Features.of(self).dense)

    def __eq__(self, other: object) -> bool:
        from cvar_anchor_scale.spec.meaning import mean_the_same  # which needs this class

        return self is other or (isinstance(other, Spec) and mean_the_same(self, other))

    def __hash__(self) -> int:
        return hash(frozenset((*self.numeric, *self.periodic, *self.categorical)))

    def __repr__(self) -> str:
        return f"Spec({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())})"


def as_spec(spec: Spec | Mapping[str, Any] | Location) -> Spec:
    """A spec, the one that a dict describes, or the one in a file."""
    if isinstance(spec, Spec | Mapping):
        return spec if isinstance(spec, Spec) else Spec.from_dict(spec)
    if not isinstance(spec, str | os.PathLike):
        raise SpecError(
            f"The spec must be a Spec, a dict of its keys or a file's path, not a {type(spec).__name__}."
        )
    return Spec.load(spec)
