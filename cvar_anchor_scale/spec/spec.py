"""`Spec`: which rows to use, and the target, environment and terms to compute from them.

This is the public face of the package. It checks what the user wrote, entry by entry (`entries`)
and then as a whole, and reads and writes it. Two specs are compared by `meaning`.
"""

from __future__ import annotations

import importlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cvar_anchor_scale.checks import check_table, check_texts
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import expression
from cvar_anchor_scale.spec import entries
from cvar_anchor_scale.spec.document import (
    TERM_KINDS,
    Entry,
    FrozenTable,
    SpecDocument,
    collect_terms,
    list_keys,
)
from cvar_anchor_scale.spec.entries import CsvOptions
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.meaning import mean_the_same
from cvar_anchor_scale.spec.toml import load_toml
from cvar_anchor_scale.spec.writing import format_toml
from cvar_anchor_scale.storage.files import Location, locate, write_text
from cvar_anchor_scale.terms.categorical import MOST_CATEGORICALS
from cvar_anchor_scale.terms.interaction import read_interaction
from cvar_anchor_scale.terms.term import MOST_DENSE_COLUMNS


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Spec(SpecDocument):
    """What to predict, which groups of rows to guard, and the terms to predict from.

    Each value is a column's name or a DuckDB SQL expression, such as "ln(fare)". Each kind of term
    is a dict from a name of your choice to such a value, or to a dict that has the value under "of"
    beside its options. docs/spec.md and docs/terms.md list every option.

    A spec cannot be changed. Two specs are equal when they mean the same, however they are spaced,
    capitalised or split into definitions.

    Args:
        target: The number to predict, such as "ln(fare)".
        environment: What divides the rows into groups that may change independently, such as
            "zone". A fit guards against large errors in the worst groups. With a list, each
            combination of values is a group.
        where: A condition, such as "fare > 0". Rows for which it is not true are left out.
        weight: How much each row counts, from 0 up. A row of weight 2 counts as two rows.
        partition: A second way to divide the rows, such as their month. Statistics are kept apart
            for each value, so that some can be picked or held out without reading the rows again.
        aliases: Other names that a column has in some files, such as {"pickup": ["pickup_time"]}.
        define: Helpers that the other expressions can use by name, such as
            {"minutes": "seconds / 60"}. They get no coefficient.
        numeric: Terms with one slope each, such as {"miles": "trip_distance"}.
        periodic: Terms that repeat, made of sines and cosines, such as
            {"hour": {"of": "hour(pickup)", "period": 24}}.
        spline: Terms that are smooth curves, whose pieces join at the given knots, such as
            {"miles": {"of": "trip_distance", "knots": [0, 2, 10]}}.
        categorical: Terms with one effect for each distinct value, such as {"paid": "payment"}.
        interaction: Pairs of other terms, in which the effect of one may depend on the other, such
            as {"miles_by_hour": ["miles", "hour"]}.
        anchors: Variables that measure what makes the rows change, such as {"rain": "rain_mm"}.
            Give them in place of `environment` if the rows fall into no natural groups.
        csv: How text files are written, where that is detected wrongly, such as {"decimal": ","}.
        columns: A column's type, such as {"zip": "text"}, or that some files lack the column:
            {"tip": {"absent": "null"}}.

    Raises:
        SpecError: A key or an expression is not valid, or a limit is passed.

    Examples:
        >>> terms = {"miles": "trip_distance"}
        >>> spec = cas.Spec(target="ln(fare)", environment="zone", numeric=terms)
        >>> spec == cas.Spec(target="LN( fare )", environment="zone", numeric=terms)
        True
    """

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
        # Each keyword above is a key of the document.
        given = locals()
        fill_spec(self, {key: given[key] for key in list_keys()})

    @classmethod
    def load(cls, path: Location) -> Spec:
        """Read a TOML spec.

        Args:
            path: The path or URI of a file that you, `save` or `cvar-anchor init` wrote.

        Returns:
            The spec in the file.

        Raises:
            SpecError: The file is missing, is not TOML, or is not a valid spec.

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
            content: A dict whose keys are the arguments of `Spec`, such as `to_dict` returns.

        Returns:
            The spec, with every entry checked.

        Raises:
            SpecError: A key is unknown or its value is not valid.

        Examples:
            >>> cas.Spec.from_dict({"target": "fare", "environment": "zone"})
            Spec(target='fare', environment='zone')
        """
        return cls(**check_table(content, "the spec", list_keys(), required=["target"]))

    @classmethod
    def suggest(
        cls,
        source: object,
        *,
        target: str | None = None,
        environment: str | Sequence[str] | None = None,
        formula: str | None = None,
        features: Sequence[str] | None = None,
        categorical: Sequence[str] = (),
        where: str | None = None,
        weight: str | None = None,
        seed: int = 0,
        table: str | None = None,
        query: str | None = None,
        dialect: str | None = None,
        fetch: bool = False,
        max_bytes_billed: str | int | None = None,
    ) -> Spec:
        """Propose a spec from a random sample of the rows, for you to edit (docs/learn.md).

        Args:
            source: The rows: a path, folder, glob or URL, a frame, or a list of these. With `table`
                or `query`, it is a warehouse's URI or an open connection to it.
            target: The number to predict, as a column or a SQL expression such as "ln(fare)".
            environment: What divides the rows into groups that may change independently, such as
                "zone". With a list, each combination of values is a group. If it is left out, the
                error lists the columns that could serve.
            formula: The target and terms, such as "log(y) ~ s(a) * C(b)", in place of `target`
                and `features`.
            features: The columns to consider. By default, every column that the target and the
                environment do not read.
            categorical: Columns whose values are labels, even where they look like numbers.
            where: A SQL condition, such as "fare > 0". Other rows are left out.
            weight: How much each row counts, as a column or an expression.
            seed: Fixes which rows are sampled, so that a second call proposes the same spec.
            table: The name of the warehouse's table to read, such as "sales.trips".
            query: A SELECT in the warehouse's own SQL, to read in place of a table.
            dialect: The warehouse's kind of SQL, such as "postgres", if it is not detected.
            fetch: Accept a driver or a function for which no SQL can be written for the warehouse.
                All rows are then streamed out of it, and the sample is drawn here.
            max_bytes_billed: On BigQuery, refuse a sample that is billed for more, such as "10GB".

        Returns:
            A spec with a term for each of the considered columns that can serve as one.

        Raises:
            SpecError: A column is unknown, or the arguments contradict each other.
            DataError: The source cannot be read, or no row has a target.

        Examples:
            >>> target = "ln(total_amount)"
            >>> spec = cas.Spec.suggest("test/", target=target, environment="PULocationID")
            >>> "trip_distance" in spec.spline, "RatecodeID" in spec.categorical
            (True, True)
        """
        # The one call against the direction of imports: users look for it here.
        suggestion = importlib.import_module("cvar_anchor_scale.learning.suggestion")
        request = suggestion.Request(
            source, table, query, dialect, max_bytes_billed=max_bytes_billed, fetch=fetch
        )
        spec: Spec = suggestion.suggest(
            request,
            target=target,
            environment=environment,
            formula=formula,
            features=features,
            categorical=categorical,
            where=where,
            weight=weight,
            seed=seed,
        ).spec
        return spec

    def save(self, path: Location) -> None:
        """Write a TOML spec.

        Args:
            path: The path or URI to write to. A file that is already there is replaced.

        Raises:
            DataError: The file cannot be written. An earlier file then stays as it was.

        Examples:
            >>> cas.Spec(target="fare", environment="zone").save("mine.toml")
        """
        write_text(path, format_toml(self.to_dict(), notes={}))

    def to_dict(self) -> dict[str, Any]:
        """Give the spec as plain values.

        Returns:
            A new dict of the arguments that are set. You can edit it, and give it to `from_dict`.

        Examples:
            >>> cas.Spec(target="fare", environment="zone").to_dict()
            {'target': 'fare', 'environment': 'zone'}
        """
        # Store keys and the digests of SQL results hash this document, so its form must not change.
        content = {key: entries.to_plain(getattr(self, key)) for key in list_keys()}
        if len(self.environment) == 1:
            content["environment"] = self.environment[0]
        return {key: value for key, value in content.items() if value}

    def numeric_names(self) -> list[str]:
        """List the coefficients that are known before any row is read.

        Returns:
            In order, the names of the numeric terms, the flags for their missing values, the
            waves of the periodic terms, and the products among all those.

        Examples:
            >>> cas.Spec.load("taxi.toml").numeric_names()[-2:]
            ['hour_sin2', 'hour_cos2']
        """
        return list(Features.of(self).dense)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Spec) and mean_the_same(self, other))

    def __hash__(self) -> int:
        # Equal specs can be worded differently, but their terms have the same names.
        return hash(frozenset(name for name, _ in collect_terms(self)))

    def __repr__(self) -> str:
        arguments = [f"{key}={value!r}" for key, value in self.to_dict().items()]
        return f"Spec({', '.join(arguments)})"


def as_spec(spec: Spec | Mapping[str, Any] | Location) -> Spec:
    """Return the spec that a caller gave: as it is, as a dict of its keys, or as a file."""
    if isinstance(spec, Spec):
        return spec
    if isinstance(spec, Mapping):
        return Spec.from_dict(spec)
    if isinstance(spec, str | os.PathLike):
        return Spec.load(spec)
    raise SpecError(
        "The spec must be a Spec, a dict of its keys or a file's path, "
        f"not a {type(spec).__name__}."
    )


def fill_spec(spec: Spec, given: Mapping[str, Any]) -> None:
    """Check what was given for each key of a new spec, and make it the spec's fields."""
    environment = given.get("environment")
    environment_keys = () if environment is None else check_texts(environment, "environment")
    checked: dict[str, object] = {
        "target": expression.check(given["target"], "target"),
        "environment": tuple(expression.check(key, "environment") for key in environment_keys),
        "csv": entries.read_csv(given.get("csv")),
    }
    for key in ("where", "weight", "partition"):
        checked[key] = _check_optional(given.get(key), key)

    entry_readers: dict[str, Callable[[object, str], object]] = {
        "aliases": check_texts,
        "define": expression.check,
        **{kind.keyword: kind.read for kind in TERM_KINDS},
        "interaction": read_interaction,
        "anchors": entries.read_anchor,
        "columns": entries.read_declaration,
    }
    for table_name, read_entry in entry_readers.items():
        checked[table_name] = _read_table(table_name, given.get(table_name), read_entry)

    spec.__dict__.update(checked)  # A frozen dataclass refuses plain assignment.
    _check_whole(spec)


def _check_optional(text: str | None, key: str) -> str | None:
    return None if text is None else expression.check(text, key)


def _read_table(
    table_name: str, given: object, read_entry: Callable[[object, str], Entry]
) -> FrozenTable[Entry]:
    """Check each entry of one table, such as `[spline]`, on its own."""
    heading = f"[{table_name}]"
    table = check_table(given, heading)
    if len(table) > MOST_DENSE_COLUMNS:
        raise SpecError(
            f"{heading} has {len(table):,} entries; the limit is {MOST_DENSE_COLUMNS:,}."
        )
    return FrozenTable(
        {name: read_entry(entry, f"{heading} {name}") for name, entry in table.items()}
    )


def _check_whole(spec: Spec) -> None:
    """Check what no single entry shows: that names are distinct, and the limits on size."""
    if bool(spec.environment) == bool(spec.anchors):
        raise SpecError(
            "The spec needs either the key 'environment' or an [anchors] table, and not both."
        )
    features = Features.of(spec)

    # Coefficients are looked up by the names of columns, and interactions by the names of terms.
    column_names = [*spec.define, *features.dense, *spec.categorical]
    for factor in features.factors:
        if factor.term.has_cells:
            column_names += [factor.name, *factor.columns]
    term_names = [factor.name for factor in features.factors] + list(spec.interaction)
    _check_distinct(column_names)
    _check_distinct(term_names)

    # The coefficient of a level is named like "payment=2".
    for categorical in spec.categorical:
        for name in column_names:
            if name.startswith(f"{categorical}="):
                raise SpecError(
                    f"The name {name!r} could be a level of the categorical {categorical!r}. "
                    "Rename it."
                )

    if len(features.dense) > MOST_DENSE_COLUMNS or len(spec.categorical) > MOST_CATEGORICALS:
        raise SpecError(
            f"The spec has {len(features.dense):,} numeric and periodic columns and "
            f"{len(spec.categorical)} categoricals; the limits are {MOST_DENSE_COLUMNS:,} and "
            f"{MOST_CATEGORICALS}."
        )


def _check_distinct(names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise SpecError(f"The name {name!r} is given twice in the spec. Rename one.")
