"""Brings one series to the unit and basis that are wanted, row by row where the file states them so."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import repeat
from operator import add, mul

from config.errors import InputError
from config.units import STANDARD_PRESSURE_PA, STANDARD_TEMPERATURE_K, Conversion
from drivers.tables.column import STORED_NUMBER, Column, quoted
from drivers.tables.heading_parser import ParsedHeading, joined, read_statement
from drivers.tables.metadata_columns import title_statement
from drivers.tables.read_report import ColumnRead, ReadReport
from drivers.tables.series import Series
from drivers.tables.table import Table
from drivers.tables.targets import Target, UnitMatch, fit

_BAROMETERS = (
    "atmospheric_pressure", "barometric_pressure", "ambient_pressure",
    "barometer", "baro", "Luftdruck", "大气压", "大气压力",
)  # fmt: skip
_LEAST_ABSOLUTE_PA = 30_000
_Rows = list[int] | None  # indexes; None is all of them


@dataclass(frozen=True)
class SeriesConverter:
    series: Series
    target: Target
    table: Table
    understood: ReadReport
    heading_of: Callable[[str], str | None]  # finds another quantity
    alongside: Callable[[Target], list[float]]  # and gives its value at each of the series' times

    def convert(self, stating: dict[Column, bool], percents: dict[int, float]) -> ColumnRead:
        """In place. `stating` are the columns of units and descriptions; see `Companions.statements_of`."""
        series, target, values = self.series, self.target, self.series.values
        for index, factor in percents.items():
            values[index] = round(values[index] * factor, 12)
        statements = {
            statement: rows
            for statement, rows in self._statements(stating, percents).items()
            if rows is None or not all(math.isnan(values[index]) for index in rows)
        }
        read = ColumnRead(target.name, series.column.name, basis=target.basis, basis_is=target.basis_is)
        fits = [self._apply(statement, rows, read) for statement, rows in statements.items()]
        read.unit = " and ".join(dict.fromkeys(own.unit for own in fits if own.unit))
        read.unit_is = max((own.unit_is for own in fits), default="assumed")
        self._settle_basis(joined([read_statement(target.given_unit or "", is_unit=True), *statements]), read)
        return read

    def _statements(
        self, stating: dict[Column, bool], percents: dict[int, float]
    ) -> dict[ParsedHeading, _Rows]:
        distinct = [column.distinct() - {""} or {""} for column in stating]
        if not percents and all(len(cells) == 1 for cells in distinct):
            return {self._statement(tuple(map(min, distinct)), stating): None}
        rows: dict[tuple[bool, tuple[str, ...]], list[int]] = {}
        every = (
            c.cells() if len(own) > 1 else repeat(min(own)) for c, own in zip(stating, distinct, strict=True)
        )
        for index, *cells in zip(range(len(self.series.values)), *every, strict=False):
            rows.setdefault((index in percents, tuple(cells)), []).append(index)
        found: dict[ParsedHeading, _Rows] = {}
        for (is_percent, texts), indexes in rows.items():
            said = self._statement(texts, stating, "%" * is_percent)
            found[said] = [*(found.get(said) or ()), *indexes]
        return found

    def _statement(
        self, cells: tuple[str, ...], stating: dict[Column, bool], own_unit: str = ""
    ) -> ParsedHeading:
        """A title counts only for what the column does not state itself."""
        parts = [self.series.column.statement, read_statement(own_unit)]
        for cell, is_unit in zip(cells, stating.values(), strict=True):
            own = read_statement(cell.removeprefix(STORED_NUMBER), is_unit)
            parts.append(own if is_unit else own.without_doubts())
        said, title = joined(parts), title_statement(self.table.titles, self.target)
        if not (said.units or title.units or self.target.given_unit):
            said = joined([said, read_statement(self.target.usual_unit, is_unit=True)])
        if said.units and title.units and said.units[0][1:] != title.units[0][1:]:
            return said
        return joined([said, title._replace(words=frozenset()) if said.bases else title])

    def _apply(self, statement: ParsedHeading, rows: _Rows, read: ColumnRead) -> UnitMatch:
        series, target, values = self.series, self.target, self.series.values
        has_state = all(self.heading_of(own.column) for own in target.gas_state or ())
        try:
            own = fit(statement, target, has_state and target.gas_state is not None)
        except ValueError as error:
            raise self._refusal(str(error), series.rows[rows[0]] if rows else None) from None
        if own.conversion != Conversion(1):
            read.converted = f"converted to {target.unit or 'a share'}"
            if rows is None:
                values[:] = map(
                    add, map(mul, values, repeat(own.conversion.factor)), repeat(own.conversion.offset)
                )
            for index in rows or ():
                values[index] = own.conversion.apply(values[index])
            for index in series.bounds.keys() & (series.bounds if rows is None else rows):
                series.bounds[index] = own.conversion.apply(series.bounds[index])
        if own.gas_power and target.gas_state:
            self._to_normal(own.gas_power, target.gas_state, rows)
            read.converted = f"converted from actual conditions to {target.unit}"
        if own.doubt:
            self.understood.warn(series.column, own.doubt)
        return own

    def _settle_basis(self, statement: ParsedHeading, read: ColumnRead) -> None:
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
            series.basis, read.converted = "absolute", f"made absolute, in {target.unit}"
        elif target.basis_is == "given" and series.basis != target.basis:
            raise self._refusal(
                f"is {series.basis}, but {target.name} is set to be {target.basis}; mend one of them"
            )

    def _air_pressures(self) -> list[float]:
        target, given_pa = self.target, self.table.options.atmosphere_pa
        from_pascal = fit(read_statement("Pa"), replace(target, given_unit=None)).conversion
        if given_pa is not None:
            return [from_pascal.apply(given_pa)] * len(self.series.values)
        heading = next(filter(None, map(self.heading_of, _BAROMETERS)), None)
        if heading is None:
            raise self._refusal(
                f"is a gauge pressure, and {target.name} is absolute; add a column {quoted(_BAROMETERS[0])}, "
                "or give the site's air pressure with --atmosphere-hpa"
            )
        pascals = self.alongside(Target(_BAROMETERS[0], heading, "Pa"))
        if any(
            not _LEAST_ABSOLUTE_PA < own < 2 * STANDARD_PRESSURE_PA for own in pascals if not math.isnan(own)
        ):
            raise self._refusal(
                f"is a gauge pressure, and {quoted(heading)} is no air pressure; check its unit"
            )
        return list(map(from_pascal.apply, pascals))

    def _to_normal(self, power: int, state: tuple[Target, Target], rows: _Rows) -> None:
        series, (celsius, pascal) = self.series, map(self.alongside, state)
        series.bounds.clear()
        for index in range(len(series.values)) if rows is None else rows:
            kelvin = celsius[index] + STANDARD_TEMPERATURE_K
            if kelvin > 150 and pascal[index] > _LEAST_ABSOLUTE_PA:
                series.values[index] *= (
                    STANDARD_TEMPERATURE_K / kelvin * pascal[index] / STANDARD_PRESSURE_PA
                ) ** power
            elif not math.isnan(series.values[index]):
                series.values[index], series.reasons[index] = (
                    math.nan,
                    "without a temperature and absolute pressure",
                )

    def _refusal(self, problem: str, row: int | None = None) -> InputError:
        column = self.series.column
        return InputError(
            f"{column.source}: {f'row {row}, ' if row else ''}column {quoted(column.name)}: {problem}"
        )
