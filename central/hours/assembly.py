"""Puts what the gateway measured, the imports and the stated operating shares together as `Hours`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from central.corrections.entries import CORRECTING, Correction
from central.findings import Finding
from central.hours.basis import settle_bases
from central.hours.preparation import operation_of
from central.hours.provenance import Provenance
from central.hours.reprocessing.findings import remarks_of
from central.hours.scenarios import CorrectionScenarios
from central.hours.stored.columns import EXTRAS, HourColumn, HourSeries
from central.hours.stored.imported import (
    add_imported_extras,
    as_arrays,
    hour_offset_s,
    imported_series,
    imported_steps,
    means_that_include_a_stop,
    merge,
)
from central.hours.stored.measured import BLIND
from central.hours.stored.production import idle_hours, spread_production, stop_idle_hours
from central.hours.values import CORRECTED, IMPORTED, INCLUDES_STOP, Hours, flag_of
from central.imports.log import ImportsInForce
from central.imports.values import ACID_T, AT_LEAST
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS, Gauze, Integers, Mask
from config.site import Site

_Columns = dict[str, HourColumn]
_Flags = dict[str, Mask]


class HoursAssembler:
    """Builds a gateway's `Hours`, with all corrections or without some."""

    def __init__(
        self,
        layers: CorrectionScenarios,
        imported: ImportsInForce,
        plant: Plant,
        method: Method,
        extent_s: tuple[int, int] | None,
        site: Site | None = None,
    ) -> None:
        """`extent_s` is the gateway's first and last hour. `site` is not needed, and stays for older callers."""
        self._scenarios, self._imported, self._plant, self._method = (
            layers,
            as_arrays(imported),
            plant,
            method,
        )
        self._extent_s, self._entries = extent_s, layers.entries()
        self._imported_offset_s = hour_offset_s(self._imported)
        self._offset_s = 0 if extent_s else self._imported_offset_s
        self._imported_hours = imported_series(self._imported, method, self._offset_s, self._idle_t_per_h())
        self._without_production = idle_hours(imported, self._offset_s)

    def hours(self) -> Hours:
        """Return the hours with every correction applied, and with what they were before."""
        hours = self.without(set())
        if not (numbers := {entry.number for entry in self._entries if entry.kind in CORRECTING}):
            return hours
        before = self.without(numbers)
        return replace(
            _with_changes_marked(hours, before),
            before_corrections=before,
            without_correction=lambda number: before if numbers == {number} else self.without({number}),
        )

    def without(self, numbers: set[int]) -> Hours:
        """Return the hours without these corrections: none, one or all."""
        entries = tuple(entry for entry in self._entries if entry.number not in numbers)
        shares = [entry for entry in entries if entry.share is not None]
        starts = self._starts(shares)
        columns, flags, ratio = self._measured(starts, numbers)
        is_blind = flags.pop(BLIND, False) | ~columns["operating"].known
        findings = [
            *self._scenarios.corrected.findings(set(self._imported_hours)),
            *remarks_of(flags, starts),
        ]
        findings += self._merge_imports(columns, flags, starts)
        is_stated = _state_shares(columns["operating"], shares, starts)
        flags[flag_of(CORRECTED, "operating")] = is_stated
        findings += stop_idle_hours(columns, is_blind & ~is_stated, starts, self._without_production)
        if ACID_T in self._imported.values:
            findings += self._spread_production(columns, flags, starts)
        findings += settle_bases(columns, starts, self._plant, self._method)
        certificates = self._imported.certificates.items()
        return replace(
            _as_hours(starts, columns, flags),
            findings=tuple(findings),
            gauzes={name: Gauze(gauze.supplier, gauze.composition) for name, gauze in certificates},
            short_period_ratio=ratio.values if ratio.known.any() else None,
            corrections=entries,
        )

    def _idle_t_per_h(self) -> float:
        """Return the ammonia meter's idle level, from the measured and the imported hours together."""
        ammonia = [imported_steps(self._imported, "ammonia_flow").plain_hourly_means()]
        if len(ammonia[0]) and (measured := self._scenarios.corrected.series.get("ammonia_flow")):
            ammonia.append(measured.on(np.sort(measured.starts)).values)
        return self._plant.idle_ammonia_t_per_h(np.concatenate(ammonia))

    def _starts(self, shares: list[Correction]) -> Integers:
        """Return the hours with a record or an import, and those between of which a share is stated."""
        every = [
            series.starts for series in (self._scenarios.corrected.ratios, *self._imported_hours.values())
        ]
        bounds = [rows.starts for name, rows in self._imported.arrays.items() if name.endswith(AT_LEAST)]
        starts = np.sort(
            np.concatenate([*every, *(hours[hours % HOUR_S == self._offset_s] for hours in bounds)])
        )
        starts = starts[np.diff(starts, prepend=starts[:1] - 1) > 0]  # several times quicker than np.unique
        ends = [*starts[:1], *starts[-1:], *(self._extent_s or ())]
        if not ends or not (shares or self._without_production):
            return starts
        grid = np.arange(min(ends), max(ends) + 1, HOUR_S, dtype=np.int64)
        is_stated = np.isin(grid, list(self._without_production))
        for entry in shares:
            is_stated |= (grid >= entry.start_s) & (grid < entry.end_s)
        return np.union1d(starts, grid[is_stated])

    def _measured(self, starts: Integers, left_out: set[int]) -> tuple[_Columns, _Flags, HourColumn]:
        """Return the gateway's columns, its flags and the short-period ratio."""
        corrected = self._scenarios.corrected
        columns = {
            name: series.on(starts)
            for name, series in {"operating": HourSeries(), **corrected.series}.items()
        }
        flags = {flag: np.isin(starts, hours) for flag, hours in corrected.flags.items()}
        ratio = corrected.ratios.on(starts)
        for scenario, hours in self._scenarios.patches(left_out) if left_out else ():
            its_hours, patched = np.sort(scenario.ratios.starts), np.array(hours, dtype=np.int64)
            rows, its_rows = np.searchsorted(starts, patched), np.searchsorted(its_hours, patched)
            ratio.take_all_from(scenario.ratios.on(its_hours), rows, its_rows)
            for name in {*columns, *scenario.series}:
                if name not in columns:
                    columns[name] = HourColumn.empty(len(starts))
                columns[name].take_all_from(
                    scenario.series.get(name, HourSeries()).on(its_hours), rows, its_rows
                )
            for flag in {*flags, *scenario.flags}:
                flagged = flags.setdefault(flag, np.zeros(len(starts), dtype=bool))
                flagged[rows] = np.isin(patched, scenario.flags.get(flag, []))
        return columns, flags, ratio

    def _merge_imports(self, columns: _Columns, flags: _Flags, starts: Integers) -> Iterator[Finding]:
        if not self._imported.arrays:
            return
        if self._offset_s != self._imported_offset_s:
            message = "The imported hours do not start on the gateway's hours, so each is shared between two."
            yield Finding("note", "hours_shifted", message)
        # From its first value on, a channel's hours are the gateway's to give. Before that, imports are history.
        since_s = {
            name: starts[np.argmax(column.known | (column.reasons != ""))]
            for name, column in columns.items()
            if name != "operating"
        }
        offered = {name: series.on(starts) for name, series in self._imported_hours.items()}
        add_imported_extras(offered, self._imported, starts)
        for name, hours in means_that_include_a_stop(columns, offered).items():
            flags[flag_of(INCLUDES_STOP, name)] = hours
        yield from merge(columns, offered, starts)
        for name in since_s.keys() & self._imported_hours.keys():
            flags[flag_of(IMPORTED, name)] = columns[name].came_by(Provenance.IMPORTED) & (
                starts >= since_s[name]
            )

    def _spread_production(self, columns: _Columns, flags: _Flags, starts: Integers) -> Iterator[Finding]:
        """Production goes to the hours in which the plant ran, also where a meter's stop is overruled."""
        if len(starts):
            operation = operation_of(self._plant, _as_hours(starts, columns, flags))
            share = operation.share[(starts - starts[0]) // HOUR_S]
        else:
            share = np.zeros(0)
        acid = columns.setdefault("acid_production", HourColumn.empty(len(starts)))
        yield from spread_production(acid, share, starts, self._imported)


def _state_shares(operating: HourColumn, shares: list[Correction], starts: Integers) -> Mask:
    """Write the operating shares that corrections state, and return their hours."""
    is_stated = np.zeros(len(starts), dtype=bool)
    for entry in shares:
        rows = (starts >= entry.start_s) & (starts < entry.end_s)
        operating.values[rows] = entry.share
        operating.mark(rows, f"correction {entry.number}")
        is_stated |= rows
    return is_stated


def _as_hours(starts: Integers, columns: _Columns, flags: _Flags) -> Hours:
    columns = {name: columns[name] for name in UNITS if name in columns}
    extras = {
        key: {
            name: column.extras[row]
            for name, column in columns.items()
            if column.extras is not None and not np.isnan(column.extras[row]).all()
        }
        for row, key in enumerate(EXTRAS)
    }
    systems = {
        name: column.systems
        for name, column in columns.items()
        if column.systems is not None
        and column.systems[column.came_by(Provenance.IMPORTED)].astype(bool).any()
    }
    return Hours(
        starts=starts,
        columns={name: column.values for name, column in columns.items()},
        origins={name: column.origins for name, column in columns.items()},
        provenance={
            name: column.provenance for name, column in columns.items() if column.provenance is not None
        },
        missing_reasons={name: column.reasons for name, column in columns.items()},
        flags={flag: flags[flag] for flag in sorted(flags) if flags[flag].any()},
        systems=systems,
        **extras,  # type: ignore[arg-type]
    )


def _with_changes_marked(hours: Hours, before: Hours) -> Hours:
    """Return the hours with the flag `corrected` on each value that the corrections changed."""
    flags, rows = dict(hours.flags), np.searchsorted(hours.starts, before.starts)
    for name in hours.columns.keys() - {"operating"}:
        is_changed = np.zeros(len(hours), dtype=bool)
        for now, then in ((hours.columns, before.columns), (hours.at_least, before.at_least)):
            new, old = now[name][rows] if name in now else np.nan, then.get(name, np.nan)
            is_changed[rows] |= ~np.isclose(new, old, rtol=1e-9, atol=0, equal_nan=True)
        if is_changed.any():
            flags[flag_of(CORRECTED, name)] = is_changed
            measured = ~np.isnan(hours.columns[name]) & ~hours.came_by(Provenance.IMPORTED, name)
            hours.origins[name][is_changed & measured] += ", corrected"
    return replace(hours, flags=dict(sorted(flags.items())))
