"""Turns batches of a source's columns into the inputs of a read plan.

An input is a column that is read in one way, its *use*. So one column of text can be two inputs: a
number in one expression, and a key's name in another. Every chunk has a `Converter`. It relies on
the readers in the package `text` for strings, and on `arrays` for Arrow's types.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrow_buffers import texts_to_arrow
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.tree import Input
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.sources import arrays
from cvar_anchor_scale.sources.text.dates import find_other_spelling
from cvar_anchor_scale.sources.text.fields import Conventions, FieldError, find_first
from cvar_anchor_scale.sources.text.key_names import NameReader
from cvar_anchor_scale.sources.text.strings import StringReader
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.spec.readings import DECIMAL, SEPARATOR, Reading, Readings, identify_column
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.spellings import Spellings

Constants: TypeAlias = Mapping[str, "str | pa.Array | None"]
"""The columns that a file does not store, because they have one value in all its rows.

A key=value folder gives that value as text or None. A table gives an array of one typed value.
"""


@dataclass(frozen=True)
class Converter:
    """How one source's columns are read.

    Attributes:
        plan: The read plan, whose inputs are to be made.
        readers: A reader for each input whose strings are not taken as they are.
        constants: The columns that come from the file's folders or its table.
        instants: The columns of timestamps that are in UTC although their type does not say so.
        spellings: What gives each column's warning once, for all sources of a pass.
    """

    plan: ReadPlan
    readers: Mapping[Input, StringReader | NameReader]
    constants: Constants = field(default_factory=dict)
    instants: frozenset[str] = frozenset()
    spellings: Spellings = field(default_factory=Spellings, compare=False)

    @classmethod
    def for_plan(
        cls,
        plan: ReadPlan,
        planner: ReadPlanner,
        constants: Constants,
        conventions: Conventions | None = None,
    ) -> Converter:
        """Make the converter for a read plan, before any values are seen.

        `conventions` say how the source spells its values. By default the spec alone decides.
        """
        conventions = conventions or Conventions(planner.spec.csv)
        readers: dict[Input, StringReader | NameReader] = {}
        for plan_input in plan.inputs:
            if plan_input.use in ("stored", "copy"):
                continue
            is_key = plan_input.use == "name"
            column_conventions = conventions.recall_training(
                planner.trained, identify_column(planner.spec, plan_input.column), is_key=is_key
            )
            if is_key:
                readers[plan_input] = NameReader(
                    column=plan_input.column,
                    conventions=column_conventions,
                    spellings=planner.spellings,
                    is_folder=plan_input.column in constants,
                    learns_whole_file=planner.whole_files,
                )
            else:
                readers[plan_input] = StringReader(
                    column=plan_input.column,
                    use=plan_input.use,
                    conventions=column_conventions,
                    spellings=planner.spellings,
                    is_beside_date=plan_input in plan.inputs_beside_dates,
                )
        return cls(plan=plan, readers=readers, constants=constants, spellings=planner.spellings)

    @classmethod
    def for_schema(
        cls, source_name: str, schema: pa.Schema, planner: ReadPlanner, constants: Constants
    ) -> Converter:
        """Plan a source whose columns have types of their own, and make its converter."""

        def infer_type(column: str) -> Type:
            if column not in constants:
                return arrays.infer_stored_type(schema.field(column))
            value = constants[column]
            if isinstance(value, pa.Array):
                return arrays.infer_stored_type(pa.field(column, value.type))
            return types.UNTYPED

        plan = planner.make_plan(source_name, [*schema.names, *constants], infer_type)
        return cls.for_plan(plan, planner, constants)

    @property
    def columns(self) -> list[str]:
        """The columns to read from the source, each once."""
        names = dict.fromkeys(plan_input.column for plan_input in self.plan.inputs)
        return [name for name in names if name not in self.constants]

    def settle(self, batches: Iterable[pa.RecordBatch]) -> Converter:
        """Return a converter that has learnt what each column of strings holds.

        A reader is *settled* once it has seen enough values, for instance to know whether 01/02
        has the day first. No more batches are drawn than it takes to settle all readers.
        """
        readers = dict(self.readers)
        unread_batches = iter(batches)
        while True:
            unsettled = [
                plan_input
                for plan_input, reader in readers.items()
                if not reader.is_settled and plan_input.column not in self.constants
            ]
            batch = next(unread_batches, None) if unsettled else None
            if batch is None:
                break

            for plan_input in unsettled:
                array = arrays.decode_column(batch, plan_input.column)
                if array.type == pa.string():
                    readers[plan_input] = readers[plan_input].learn(array)

        # Only now that the source has had its say does training count. A reader of keys asks it
        # batch by batch, since it compares each with what the values alone have shown.
        for plan_input, reader in readers.items():
            if isinstance(reader, StringReader):
                readers[plan_input] = reader.follow_training()
        return replace(self, readers=readers)

    def list_readings(self, spec: Spec, *, only_if_needed: bool = False) -> Readings:
        """Return what `settle` has found out about the columns of text.

        `only_if_needed` leaves out the decimal mark of a column in which it makes no difference.
        """
        readings = set()
        for reader in self.readers.values():
            answers = reader.list_answers(only_if_needed=only_if_needed)
            if answers.get(DECIMAL) == "," and reader.conventions.is_comma_separated:
                answers[SEPARATOR] = ","
            column = identify_column(spec, reader.column)
            for question, answer in answers.items():
                readings.add(Reading(column=column, question=question, answer=answer))
        return frozenset(readings)

    def make_constant_array(self, column: str) -> pa.Array:
        """Return the value of one of the `constants`, as an array of length 1."""
        value = self.constants[column]
        if value is None:
            return pa.nulls(1, pa.string())
        if isinstance(value, pa.Array):
            return arrays.decode_array(value)
        return texts_to_arrow([value])

    def convert(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return a batch whose columns c0, c1, ... are the read plan's inputs.

        A column that has a dictionary has no null codes: null is an entry of the dictionary.
        """
        inputs = [self._make_input(plan_input, batch) for plan_input in self.plan.inputs]
        if not inputs:
            inputs = [pa.nulls(len(batch))]  # a spec of constants still counts rows
        return pa.RecordBatch.from_arrays(inputs, [f"c{i}" for i in range(len(inputs))])

    def _make_input(self, plan_input: Input, batch: pa.RecordBatch) -> pa.Array:
        """Return one input for a batch's rows. Where it can, it converts only distinct values."""
        column = plan_input.column
        if column in self.constants:
            return self._make_constant_input(plan_input, len(batch))
        if plan_input.use == "copy":
            array = batch.column(column)  # Text comes as a table, whose columns are in chunks.
            return array if isinstance(array, pa.Array) else arrays.decode_array(array)

        coded = arrays.extract_codes(batch, column)
        if coded is None and plan_input.use == "name":
            # Naming is so slow that it pays to find the distinct values first.
            coded = arrays.encode_distinct(arrays.decode_column(batch, column))
        if coded is not None:
            # A bad entry of the dictionary may be in no row. If it is in one, then converting the
            # rows below fails too, and says which.
            with suppress(FieldError):
                values = self._convert_values(plan_input, coded.values)
                return arrays.make_dictionary_array(coded.codes, values)
        return self._convert_values(plan_input, arrays.decode_column(batch, column))

    def _make_constant_input(self, plan_input: Input, n_rows: int) -> pa.Array:
        """Return an input that has the same value in all rows."""
        value = self.make_constant_array(plan_input.column)
        if plan_input.use == "copy":
            return pa.repeat(value[0], n_rows)
        codes = np.zeros(n_rows, np.uint32)
        return arrays.make_dictionary_array(codes, self._convert_values(plan_input, value))

    def _convert_values(self, plan_input: Input, array: pa.Array) -> pa.Array:
        """Read decoded values as the input's use demands, and normalise their type."""
        try:
            if plan_input in self.readers and array.type == pa.string():
                array = self.readers[plan_input].read(array)
            if plan_input in self.plan.inputs_beside_dates:
                self._check_beside_date(plan_input, array)
        except FieldError as error:
            error.column = plan_input.column
            raise

        # Without a zone DuckDB skips its slow calendar library, and in UTC most answers are the
        # same. So an instant keeps its zone only if the spec could tell the difference.
        is_instant = getattr(array.type, "tz", None) or plan_input.column in self.instants
        zone = "UTC" if is_instant and self.plan.shows_time_zones else None
        return arrays.normalise(array, zone=zone)

    def _check_beside_date(self, plan_input: Input, array: pa.Array) -> None:
        """Object to values that would be compared with a literal date letter by letter."""
        if plan_input.use == "stored" and array.type == pa.string():
            example = find_other_spelling(array)
            if example:
                self.spellings.note_date_as_text(plan_input.column, example)
        elif pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
            # This goes by the values, as pandas stores a column without any as doubles.
            row = find_first(pc.is_finite(array.cast(pa.float64(), safe=False)))
            if row is not None:
                raise FieldError(
                    row,
                    f"{array[row]} is a number, but the spec compares it with a date. Write that "
                    "date as a number too, such as 20150301, or convert the column with "
                    "strptime() or to_timestamp().",
                )
