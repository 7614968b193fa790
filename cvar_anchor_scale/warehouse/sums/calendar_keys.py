"""Groups rows by an hour or a weekday, so that the waves of it need not be summed.

An hour has 24 values. Within one, its sines and cosines are constants, and their products with any
other column follow from that column's sum. Four waves among eleven dense columns are more than half
of the sums, and an engine spends most of a pass on those.

The rows are therefore summed by a smaller plan, with such inputs as further keys. One more step
turns those cells into the ones of the whole plan, so the result is the same either way.
"""

from __future__ import annotations

import itertools

from cvar_anchor_scale.statistics.cell_plan import STRATUM, Product, Value, dense_value
from cvar_anchor_scale.warehouse.formulas import FormulaWriter
from cvar_anchor_scale.warehouse.fragments import Sql, write_again
from cvar_anchor_scale.warehouse.row_columns import RowColumns
from cvar_anchor_scale.warehouse.row_sql import RowSql
from cvar_anchor_scale.warehouse.statements import Step, as_subquery, keep_columns, write_select
from cvar_anchor_scale.warehouse.sums.columns import name_sums
from cvar_anchor_scale.warehouse.sums.packing import MOST_CELLS_IN_ONE_BUNDLE, guess_cells
from cvar_anchor_scale.warehouse.sums.plan import Bundle, SumsPlan
from cvar_anchor_scale.warehouse.sums.slots import name_value

_MOST_COMBINATIONS = 32  # More would spread the sums of a row over more memory than they save.


class CalendarKeys:
    """The inputs that a pass groups by in place of summing their terms. There may be none.

    Attributes:
        keys: Their SQL, by the names of their columns.
        smaller_plan: What is left to sum for each row.
    """

    def __init__(self, plan: SumsPlan, rows: RowSql) -> None:
        self._plan = plan
        self._row_columns = RowColumns(rows.spec)
        self.keys: dict[str, Sql] = {}
        self._columns: dict[Value, str] = {}  # the SQL of each dense column that they replace
        self.smaller_plan = plan
        if not plan.has_one_bundle:
            return

        cell_sums = plan.cell_sums
        names = [cell_sums.layout.dense_names[column] for column in cell_sums.summed_columns]
        n_cells = guess_cells({STRATUM, *plan.bundles[0].keys}, plan.cell_counts)
        room = min(_MOST_COMBINATIONS, MOST_CELLS_IN_ONE_BUNDLE // n_cells)
        for value, n_distinct in rows.n_distinct.items():
            factor = cell_sums.features.factor(value.name)
            if factor.term.has_cells or len(factor.columns) < 2 or n_distinct > room:
                continue
            room //= n_distinct
            key = f"cas_input{len(self.keys)}"
            self.keys[key] = rows.numbers[value]
            writer = FormulaWriter(rows.dialect, Sql(key), write_again, label="")
            texts = writer.write_columns(factor.term.basis)
            for name, text in zip(factor.columns, texts, strict=True):
                self._columns[dense_value(names.index(name))] = text.text

        parts = [
            part._replace(monomials=tuple(m for m in part.monomials if self._reduce(m) == m))
            for part in plan.bundles[0].parts
        ]
        if self.keys:
            self.smaller_plan = SumsPlan(cell_sums, [Bundle(parts, cell_sums.complements)])

    def _reduce(self, monomial: Product) -> Product:
        """Return what has to be summed for a monomial."""
        return tuple(value for value in monomial if value not in self._columns)

    def expand(self, smaller_cells: Step) -> list[Step]:
        """Follow the cells of the smaller plan with a step that has those of the whole plan."""
        if not self.keys:
            return [smaller_cells]
        (bundle,) = self._plan.bundles
        keys = ["cas_status", "cas_missing", *(f"cas_{name}" for name in self._row_columns.keys)]
        keys += ["cas_left_cell"] if bundle.cell_keys else []

        columns = keep_columns(*keys) | {"cas_row_count": "SUM(cas_fine.cas_row_count)"}
        if self._row_columns.spec.weight:
            columns["cas_square_weight"] = "SUM(cas_fine.cas_square_weight)"
        columns |= self._write_shifts_and_ranges(bundle) | self._write_sums(bundle)

        values = {name_value(value): text for value, text in self._columns.items()}
        source = as_subquery(write_select(keep_columns("*") | values, "cas_by_time"), "cas_fine")
        select = write_select(columns, source, f"GROUP BY {', '.join(keys)}")
        comment = "The same without the parts of a time as keys, and with the sums of their waves."
        return [smaller_cells._replace(name="cas_by_time"), Step("cas_cells", select, comment)]

    def _write_shifts_and_ranges(self, bundle: Bundle) -> dict[str, str]:
        smaller_columns = self.smaller_plan.bundles[0].dense_columns
        columns = {}
        for slot, column in enumerate(bundle.dense_columns):
            if column in smaller_columns:
                smaller_slot = smaller_columns.index(column)
                shift = f"MIN(cas_fine.cas_shift_{smaller_slot})"
                low = f"cas_fine.cas_low_{smaller_slot}"
                high = f"cas_fine.cas_high_{smaller_slot}"
            else:
                shift = "0e0"  # Such a column lies near 0 anyway.
                low = high = name_value(dense_value(column))
            columns[f"cas_shift_{slot}"] = shift
            columns[f"cas_low_{slot}"] = f"MIN({low})"
            columns[f"cas_high_{slot}"] = f"MAX({high})"
        return columns

    def _write_sums(self, bundle: Bundle) -> dict[str, str]:
        smaller_names = name_sums(self.smaller_plan)
        columns = {}
        for name, slots in zip(name_sums(self._plan), self._plan.sums, strict=True):
            monomials = [bundle.slots[slot] for slot in slots]
            recipe = self.smaller_plan.find_recipe((0, 0), *map(self._reduce, monomials))
            summands = [
                f"cas_fine.cas_{smaller_names[index]}"
                for index, multiple in recipe.items()
                for _ in range(multiple)
            ]
            values = itertools.chain(*monomials)
            constants = [name_value(value) for value in values if value in self._columns]
            product = " * ".join([*constants, f"({' + '.join(summands)})"])
            columns[f"cas_{name}"] = f"SUM({product})"
        return columns
