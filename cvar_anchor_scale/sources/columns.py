"""Turns batches of a source's columns into the inputs of a plan."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.sources import arrays
from cvar_anchor_scale.sources.text.fields import Conventions, FieldError
from cvar_anchor_scale.sources.text.names import NameReader
from cvar_anchor_scale.sources.text.strings import StringReader
from cvar_anchor_scale.spec import types
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.spec.tree import Input
from cvar_anchor_scale.spec.types import Type
from cvar_anchor_scale.tables import arrow_texts


@dataclass(frozen=True)
class Converter:
    """How one source's columns are read."""

    plan: ReadPlan
    readers: Mapping[
        Input, StringReader | NameReader
    ]  # for the strings that are not taken as they are
    constants: Mapping[str, Any] = field(
        default_factory=dict
    )  # a Hive folder's text or None, or a table's array of one
    instants: frozenset[str] = (
        frozenset()
    )  # timestamps that are in UTC although their type does not say so

    @classmethod
    def of(
        cls,
        plan: ReadPlan,
        planner: ReadPlanner,
        constants: Mapping[str, Any],
        conventions: Conventions | None = None,
    ) -> Converter:
        """The converter for a plan, before any values are seen."""
        conventions = conventions or Conventions(planner.spec.csv)
        readers: dict[Input, StringReader | NameReader] = {}
        for needed in plan.inputs:
            if needed.use == "name":
                is_folder = needed.column in constants
                readers[needed] = NameReader(
                    needed.column, conventions, planner.spellings, is_folder, planner.whole_files
                )
            elif needed.use not in ("stored", "copy"):
                readers[needed] = StringReader(needed.use, conventions)
        return cls(plan, readers, constants)

    @classmethod
    def for_schema(
        cls, name: str, schema: Any, planner: ReadPlanner, constants: Mapping[str, Any]
    ) -> Converter:
        """For a source with types of its own."""

        def type_of(column: str) -> Type:
            if column not in constants:
                return arrays.stored_type(schema.field(column))
            is_typed = isinstance(constants[column], pa.Array)
            return (
                arrays.stored_type(pa.field(column, constants[column].type))
                if is_typed
                else types.UNTYPED
            )

        plan = planner.plan(
            name,
            [*schema.names, *constants],
            type_of,
        )
        return cls.of(plan, planner, constants)

    @property
    def columns(self) -> list[str]:
        """The columns to read from the source."""
        return [
            name
            for name in dict.fromkeys(needed.column for needed in self.plan.inputs)
            if name not in self.constants
        ]

    def settle(self, batches: Iterable[Any]) -> Converter:
        """Read as few batches as it takes to know what each column of strings holds."""
        readers, remaining = dict(self.readers), iter(batches)
        while unsettled := [
            n
            for n, reader in readers.items()
            if not reader.settled and n.column not in self.constants
        ]:
            if (batch := next(remaining, None)) is None:
                break
            for needed in unsettled:
                if (strings := arrays.column_of(batch, needed.column)).type == pa.string():
                    readers[needed] = readers[needed].learn(strings)
        return replace(self, readers=readers)

    def _converted(self, needed: Input, array: Any) -> Any:
        if needed in self.readers and array.type == pa.string():
            try:
                array = self.readers[needed].read(array)
            except FieldError as error:
                error.column = needed.column
                raise
        # Without a zone DuckDB skips its slow calendar library, and in UTC most answers are the same.
        is_instant = getattr(array.type, "tz", None) or needed.column in self.instants
        return arrays.plain(
            array, zone="UTC" if is_instant and self.plan.shows_time_zones else None
        )

    def constant(self, column: str) -> Any:
        """An array of the one value of a column that the file itself lacks."""
        if isinstance(value := self.constants[column], pa.Array):
            return arrays.decoded(value)
        return pa.nulls(1, pa.string()) if value is None else arrow_texts([value])

    def _input(self, needed: Input, batch: Any) -> Any:
        if needed.column in self.constants:
            array = self.constant(needed.column)
            if needed.use == "copy":
                return pa.repeat(array[0], len(batch))
            return arrays.coded(np.zeros(len(batch), np.uint32), self._converted(needed, array))
        if needed.use == "copy":
            return arrays.decoded(batch.column(needed.column))
        found = arrays.codes_of(batch, needed.column)
        if (
            not found and needed.use == "name"
        ):  # naming is slow, so it is done on the distinct cells
            found = arrays.encoded(arrays.column_of(batch, needed.column))
        if found:
            with suppress(
                FieldError
            ):  # in a value that no row has, or else the rows will show where
                return arrays.coded(found[0], self._converted(needed, found[1]))
        return self._converted(needed, arrays.column_of(batch, needed.column))

    def convert(self, batch: Any) -> Any:
        """The batch with the plan's inputs as its columns. One that has a dictionary has no null codes."""
        inputs = [self._input(needed, batch) for needed in self.plan.inputs]
        inputs = inputs or [pa.nulls(len(batch))]  # a spec of constants still counts rows
        return pa.RecordBatch.from_arrays(inputs, [f"c{i}" for i in range(len(inputs))])
