"""Converts one series to the unit and basis that a command needs.

The unit may be stated in the heading, in a title, or in another column, where it can change from row to row.
The rows are therefore grouped by what is stated about them, and each group is converted separately. Finally
the basis (wet or dry, gauge or absolute) is recorded, and a gauge pressure is made absolute if that is
needed.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from operator import add, mul

from config.errors import InputError
from config.units import STANDARD_PRESSURE_PA, STANDARD_TEMPERATURE_K, Conversion
from drivers.tables.column import STORED_NUMBER, Column, quoted
from drivers.tables.heading_parser import ParsedHeading, merge_headings, parse_heading
from drivers.tables.metadata_columns import units_from_titles
from drivers.tables.read_report import ColumnRead, ReadReport
from drivers.tables.series import Series
from drivers.tables.table import Table
from drivers.tables.targets import Target, UnitMatch, match_unit

_BAROMETER_HEADINGS = (
    "atmospheric_pressure", "barometric_pressure", "ambient_pressure",
    "barometer", "baro", "Luftdruck", "大气压", "大气压力",
)  # fmt: skip
_MIN_ABSOLUTE_PA = 30_000
_MIN_GAS_KELVIN = 150
_Rows = list[int] | None  # indexes into a series; None means all its rows


@dataclass(frozen=True)
class SeriesConverter:
    """Converts the values of `series` to the unit and basis of `target`."""

    series: Series
    target: Target
    table: Table
    understood: ReadReport  # the report that receives the warnings
    heading_of: Callable[[str], str | None]  # returns another quantity's heading, if the table has it
    alongside: Callable[[Target], list[float]]  # returns another quantity's value at each time of the series

    def convert(self, stating: dict[Column, bool], percents: dict[int, float]) -> ColumnRead:
        """Convert the series in place, and return a description of what was done.

        `stating` holds the columns of units and descriptions, from `MetadataColumns.unit_columns_of`.
        `percents` holds the cells that are in per cent, from `without_words`.
        """
        series, target, values = self.series, self.target, self.series.values
        for index, factor in percents.items():
            values[index] = round(values[index] * factor, 12)
        # A unit that is stated only for rows without a value is ignored.
        statements = {
            statement: rows
            for statement, rows in self._rows_by_statement(stating, percents).items()
            if rows is None or not all(math.isnan(values[index]) for index in rows)
        }
        read = ColumnRead(target.name, series.column.name, basis=target.basis, basis_is=target.basis_is)
        matches = [self._convert_rows(statement, rows, read) for statement, rows in statements.items()]
        read.unit = " and ".join(dict.fromkeys(match.unit for match in matches if match.unit))
        # In alphabetical order, "stated" outranks "given", which outranks "assumed".
        read.unit_is = max((match.unit_is for match in matches), default="assumed")
        given = parse_heading(target.given_unit or "", is_unit=True)
        self._apply_basis(merge_headings([given, *statements]), read)
        return read

    def _rows_by_statement(
        self, unit_columns: dict[Column, bool], percents: dict[int, float]
    ) -> dict[ParsedHeading, _Rows]:
        """Group the rows by the unit and basis that the file states for them."""
        distinct = [column.distinct() - {""} or {""} for column in unit_columns]
        if not percents and all(len(texts) == 1 for texts in distinct):
            return {self._statement_for(tuple(map(min, distinct)), unit_columns): None}

        cells_by_column: list[Iterator[str]] = []
        for column, texts in zip(unit_columns, distinct, strict=True):
            if len(texts) > 1:
                cells_by_column.append(column.cells())
            else:  # the column's only text also applies to its empty cells
                cells_by_column.append(repeat(min(texts)))
        rows_by_cells: dict[tuple[bool, tuple[str, ...]], list[int]] = {}
        for index, *cells in zip(range(len(self.series.values)), *cells_by_column, strict=False):
            rows_by_cells.setdefault((index in percents, tuple(cells)), []).append(index)

        rows_by_statement: dict[ParsedHeading, _Rows] = {}
        for (is_percent, unit_cells), indexes in rows_by_cells.items():
            cell_unit = "%" if is_percent else ""
            statement = self._statement_for(unit_cells, unit_columns, cell_unit)
            earlier = rows_by_statement.get(statement) or []
            rows_by_statement[statement] = earlier + indexes
        return rows_by_statement

    def _statement_for(
        self, cells: tuple[str, ...], unit_columns: dict[Column, bool], cell_unit: str = ""
    ) -> ParsedHeading:
        """Combine what the heading, a row's cells in `unit_columns` and the titles state about a value.

        A title counts only for what the column does not state itself.
        """
        parts = [self.series.column.parsed_heading, parse_heading(cell_unit)]
        for cell, is_unit in zip(cells, unit_columns.values(), strict=True):
            part = parse_heading(cell.removeprefix(STORED_NUMBER), is_unit)
            if not is_unit:
                part = part.without_guessed_units()
            parts.append(part)
        statement = merge_headings(parts)
        title = units_from_titles(self.table.titles, self.target)
        if not (statement.units or title.units or self.target.given_unit):
            statement = merge_headings([statement, parse_heading(self.target.usual_unit, is_unit=True)])
        # [1:] leaves out the spelling, so that only the meanings of the units are compared.
        if statement.units and title.units and statement.units[0][1:] != title.units[0][1:]:
            return statement
        if statement.bases:
            title = title._replace(words=frozenset())
        return merge_headings([statement, title])

    def _convert_rows(self, statement: ParsedHeading, rows: _Rows, read: ColumnRead) -> UnitMatch:
        """Convert the rows that share one stated unit, and note the conversion in `read`."""
        series, target = self.series, self.target
        has_gas_state = target.gas_state is not None and all(
            self.heading_of(quantity.column) for quantity in target.gas_state
        )
        try:
            match = match_unit(statement, target, has_gas_state)
        except ValueError as error:
            first_row = series.rows[rows[0]] if rows else None
            raise self._refusal(str(error), first_row) from None
        if match.conversion != Conversion(1):
            read.converted = f"converted to {target.unit or 'a share'}"
            self._scale(match.conversion, rows)
        if match.gas_power and target.gas_state:
            self._to_normal_conditions(match.gas_power, target.gas_state, rows)
            read.converted = f"converted from actual conditions to {target.unit}"
        if match.doubt:
            self.understood.warn(series.column, match.doubt)
        return match

    def _scale(self, conversion: Conversion, rows: _Rows) -> None:
        """Apply a factor and an offset to the values of the rows, and to their over-range bounds."""
        values, bounds = self.series.values, self.series.bounds
        if rows is None:
            values[:] = map(add, map(mul, values, repeat(conversion.factor)), repeat(conversion.offset))
            rows_with_bounds = set(bounds)
        else:
            for index in rows:
                values[index] = conversion.apply(values[index])
            rows_with_bounds = bounds.keys() & rows
        for index in rows_with_bounds:
            bounds[index] = conversion.apply(bounds[index])

    def _apply_basis(self, statement: ParsedHeading, read: ColumnRead) -> None:
        """Record the stated basis, and make a gauge pressure absolute if needed. Refuse a contradiction."""
        series, target = self.series, self.target
        is_pressure = any(
            unit.name.endswith(("Pa", "bar", "psi", "H2O", "Hg", "atm")) for unit in statement.units
        )
        is_pressure |= target.unit == "Pa" or target.basis in ("gauge", "absolute")
        bases = [basis for basis in statement.bases if (basis in ("gauge", "absolute")) == is_pressure]
        if len(bases) > 1:
            raise self._refusal(f"is stated to be both {' and '.join(bases)}; export it on one basis")
        if not bases:
            return
        series.basis = read.basis = bases[0]
        read.basis_is = "stated"
        if series.basis == "gauge" and target.basis == "absolute":
            series.values[:] = map(add, series.values, self._air_pressures())
            series.basis = "absolute"
            read.converted = f"made absolute, in {target.unit}"
        elif target.basis_is == "given" and series.basis != target.basis:
            raise self._refusal(
                f"is {series.basis}, but {target.name} is set to be {target.basis}; correct one of them"
            )

    def _air_pressures(self) -> list[float]:
        """Return each row's atmospheric pressure in the target's unit, from the options or from a column."""
        target, given_pa = self.target, self.table.options.atmosphere_pa
        from_pascal = match_unit(parse_heading("Pa"), replace(target, given_unit=None)).conversion
        if given_pa is not None:
            return [from_pascal.apply(given_pa)] * len(self.series.values)
        heading = next(filter(None, map(self.heading_of, _BAROMETER_HEADINGS)), None)
        if heading is None:
            raise self._refusal(
                f"is a gauge pressure, and {target.name} is absolute; "
                f"add a column {quoted(_BAROMETER_HEADINGS[0])}, "
                "or give the site's air pressure with --atmosphere-hpa"
            )
        pascals = self.alongside(Target(_BAROMETER_HEADINGS[0], heading, "Pa"))
        readings_pa = (pressure for pressure in pascals if not math.isnan(pressure))
        if not all(_MIN_ABSOLUTE_PA < pressure < 2 * STANDARD_PRESSURE_PA for pressure in readings_pa):
            raise self._refusal(
                f"is a gauge pressure, and {quoted(heading)} is not a plausible air pressure; check its unit"
            )
        return list(map(from_pascal.apply, pascals))

    def _to_normal_conditions(self, power: int, gas_state: tuple[Target, Target], rows: _Rows) -> None:
        """Convert from actual to normal conditions by the ideal gas law, with each row's measured state.

        `power` is 1 for a volume flow and -1 for a mass concentration, such as mg/m3.
        """
        series = self.series
        celsius, pascal = map(self.alongside, gas_state)
        series.bounds.clear()
        indexes = range(len(series.values)) if rows is None else rows
        for index in indexes:
            kelvin = celsius[index] + STANDARD_TEMPERATURE_K
            if kelvin > _MIN_GAS_KELVIN and pascal[index] > _MIN_ABSOLUTE_PA:
                volume_ratio = STANDARD_TEMPERATURE_K / kelvin * pascal[index] / STANDARD_PRESSURE_PA
                series.values[index] *= volume_ratio**power
            elif not math.isnan(series.values[index]):
                series.values[index] = math.nan
                series.reasons[index] = "without a temperature and absolute pressure"

    def _refusal(self, problem: str, row: int | None = None) -> InputError:
        column = self.series.column
        row_prefix = f"row {row}, " if row else ""
        return InputError(f"{column.source}: {row_prefix}column {quoted(column.name)}: {problem}")
