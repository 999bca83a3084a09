"""Combines the gateway's measurements, the imports and the stated operating shares into one `Hours`.

`HoursAssembler.assemble` shows the steps. It can leave out corrections and other changes, so that a report can
show the effect of each on the result.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from central.corrections.entries import CORRECTING_KINDS, Correction
from central.findings import Finding
from central.hours.basis import convert_bases, names_used_wet
from central.hours.preparation import operation_of
from central.hours.provenance import Provenance
from central.hours.reprocessing.findings import reprocessing_findings
from central.hours.scenarios import CorrectionScenarios, Patch
from central.hours.stored.columns import EXTRAS, HourColumn, HourSeries
from central.hours.stored.hours_run import HoursRunPlacer, covered_hour_starts
from central.hours.stored.imported import (
    add_imported_extras,
    as_arrays,
    hour_offset_s,
    imported_series,
    imported_steps,
    means_that_include_a_stop,
    merge,
)
from central.hours.stored.measured import NOTHING_READ
from central.hours.stored.production import (
    distribute_production,
    stop_zero_production_hours,
    zero_production_hours,
)
from central.hours.values import CORRECTED, IMPORTED, INCLUDES_STOP, Hours, flag_of
from central.imports.log import ImportsInForce
from central.imports.values import ACID_T, AT_LEAST, INVOICED_T, OPERATING_HOURS
from central.methodologies import Method, methodology
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS, Floats, Integers, Mask
from config.site import Site

_Columns = dict[str, HourColumn]
_Flags = dict[str, Mask]


class HoursAssembler:
    """Builds a gateway's `Hours`, with all corrections applied or with some left out."""

    def __init__(
        self,
        layers: CorrectionScenarios,
        imported: ImportsInForce,
        plant: Plant,
        method: Method,
        extent_s: tuple[int, int] | None,
        site: Site | None = None,
    ) -> None:
        """`layers` holds the measured hours. `extent_s` is the gateway's first and last hour, if it has any.

        `site` is not used, and remains for older callers.
        """
        self._scenarios = layers
        self._imported = as_arrays(imported)
        self._plant = plant
        self._method = method
        self._extent_s = extent_s
        self._entries = layers.entries()
        self._imported_offset_s = hour_offset_s(self._imported)
        # A gateway's hours start on the UTC hour. With imports only, the hours start where the imports do.
        self._offset_s = 0 if extent_s else self._imported_offset_s
        self._imported_hours = imported_series(self._imported, method, self._offset_s, self._idle_t_per_h())
        self._sheet_starts = covered_hour_starts(self._imported, self._offset_s)
        self._zero_production_hours = zero_production_hours(imported, self._offset_s)

    def hours(self) -> Hours:
        """Return the hours with every correction applied. They also carry the values before correction."""
        hours = self.without(set())
        all_numbers = {entry.number for entry in self._entries if entry.kind in CORRECTING_KINDS}
        if not all_numbers:
            return hours
        uncorrected = self.without(all_numbers)

        def without_correction(number: int) -> Hours:
            if all_numbers == {number}:
                return uncorrected
            return self.without({number})

        return replace(
            _with_changes_marked(hours, uncorrected),
            before_corrections=uncorrected,
            without_correction=without_correction,
        )

    def without(self, numbers: set[int]) -> Hours:
        """Return the hours without the corrections that have these numbers: none, one or all of them."""
        entries = tuple(entry for entry in self._entries if entry.number not in numbers)
        return self.assemble(entries, self._scenarios.scenarios_without(numbers) if numbers else [])

    def assemble(self, entries: tuple[Correction, ...], patches: list[Patch]) -> Hours:
        """Return the hours with these entries of the corrections log. `patches` give the measured values."""
        share_entries = [entry for entry in entries if entry.share is not None]
        # 1. Start with the gateway's measurements.
        starts = self._hour_starts(share_entries)
        columns, flags, ratio = self._measured_columns(starts, patches)
        nothing_read = flags.pop(NOTHING_READ, False) | ~columns["operating"].known
        findings = [
            *self._scenarios.corrected.findings(set(self._imported_hours)),
            *reprocessing_findings(flags, starts),
        ]
        # 2. Fill the gaps from imports.
        findings += self._merge_imports(columns, flags, starts)
        # 3. Apply the operating shares from corrections and shift sheets, and the stops of zero production.
        is_stated = _apply_stated_shares(columns["operating"], share_entries, starts)
        flags[flag_of(CORRECTED, "operating")] = is_stated
        if OPERATING_HOURS in self._imported.values:
            findings += self._place_hours_run(columns, flags, starts)
        findings += stop_zero_production_hours(
            columns, nothing_read & ~is_stated, starts, self._zero_production_hours
        )
        # 4. Distribute the production totals over the operating hours.
        if ACID_T in self._imported.values:
            findings += self._distribute_production(columns, flags, starts)
        # 5. Convert to the plant file's moisture basis.
        findings += convert_bases(columns, starts, self._plant, self._method)
        certificates = self._imported.certificates.items()
        known_ratios = ratio.values if ratio.known.any() else None
        return replace(
            _as_hours(starts, columns, flags),
            findings=tuple(findings),
            gauzes={name: certificate.gauze for name, certificate in certificates},
            invoices=tuple(self._imported.values.get(INVOICED_T, ())),
            wet_names=names_used_wet(columns, self._plant, self._method),
            short_period_ratio=known_ratios,
            corrections=entries,
        )

    def _idle_t_per_h(self) -> float:
        """Return the ammonia meter's idle level, from the measured and the imported hours together."""
        ammonia = [imported_steps(self._imported, "ammonia_flow").plain_hourly_means()]
        measured = self._scenarios.corrected.series.get("ammonia_flow")
        if len(ammonia[0]) and measured:
            ammonia.append(measured.on(np.sort(measured.starts)).values)
        return self._plant.idle_ammonia_t_per_h(np.concatenate(ammonia))

    def _hour_starts(self, share_entries: list[Correction]) -> Integers:
        """Return the start of each hour that gets a row.

        These are the hours with a record or an import, and the hours between them for which a correction
        states an operating share or an import shows zero production.
        """
        all_series = (self._scenarios.corrected.ratios, *self._imported_hours.values())
        value_starts = [series.starts for series in all_series]
        bound_starts = [
            rows.starts[rows.starts % HOUR_S == self._offset_s]
            for name, rows in self._imported.arrays.items()
            if name.endswith(AT_LEAST)
        ]
        starts = np.sort(np.concatenate([*value_starts, *bound_starts, self._sheet_starts]))
        starts = starts[np.diff(starts, prepend=starts[:1] - 1) > 0]  # several times quicker than np.unique
        outermost = [*starts[:1], *starts[-1:], *(self._extent_s or ())]
        if not outermost or not (share_entries or self._zero_production_hours):
            return starts
        grid = np.arange(min(outermost), max(outermost) + 1, HOUR_S, dtype=np.int64)
        is_stated = np.isin(grid, list(self._zero_production_hours))
        for entry in share_entries:
            is_stated |= (grid >= entry.start_s) & (grid < entry.end_s)
        return np.union1d(starts, grid[is_stated])

    def _measured_columns(
        self, starts: Integers, patches: list[Patch]
    ) -> tuple[_Columns, _Flags, HourColumn]:
        """Return the gateway's columns, flags and short-period ratio, with `patches` applied."""
        corrected = self._scenarios.corrected
        all_series = {"operating": HourSeries(), **corrected.series}
        columns = {name: series.on(starts) for name, series in all_series.items()}
        flags = {flag: np.isin(starts, hours) for flag, hours in corrected.flags.items()}
        ratio = corrected.ratios.on(starts)
        for scenario, affected_starts in patches:
            scenario_starts = np.sort(scenario.ratios.starts)
            affected = np.array(affected_starts, dtype=np.int64)
            rows = np.searchsorted(starts, affected)
            scenario_rows = np.searchsorted(scenario_starts, affected)
            ratio.take_all_from(scenario.ratios.on(scenario_starts), rows, scenario_rows)
            for name in {*columns, *scenario.series}:
                if name not in columns:
                    columns[name] = HourColumn.empty(len(starts))
                scenario_column = scenario.series.get(name, HourSeries()).on(scenario_starts)
                columns[name].take_all_from(scenario_column, rows, scenario_rows)
            for flag in {*flags, *scenario.flags}:
                flagged = flags.setdefault(flag, np.zeros(len(starts), dtype=bool))
                flagged[rows] = np.isin(affected, scenario.flags.get(flag, []))
        return columns, flags, ratio

    def _merge_imports(self, columns: _Columns, flags: _Flags, starts: Integers) -> Iterator[Finding]:
        """Fill the gaps in `columns` from the imports and flag those hours, in place. Yield the findings."""
        if not self._imported.arrays:
            return
        if self._offset_s != self._imported_offset_s:
            message = "The imported hours do not start on the gateway's hours, so each is shared between two."
            yield Finding("note", "hours_shifted", message)
        # Once the gateway measures a channel, an import fills a gap and is flagged. Earlier imports are not.
        measured_since_s = {
            name: starts[np.argmax(column.known | (column.reasons != ""))]
            for name, column in columns.items()
            if name != "operating"
        }
        imported_columns = {name: series.on(starts) for name, series in self._imported_hours.items()}
        add_imported_extras(imported_columns, self._imported, starts)
        for name, hours in means_that_include_a_stop(columns, imported_columns).items():
            flags[flag_of(INCLUDES_STOP, name)] = hours
        yield from merge(columns, imported_columns, starts, np.isin(starts, self._sheet_starts))
        for name in measured_since_s.keys() & self._imported_hours.keys():
            is_imported = columns[name].has_provenance(Provenance.IMPORTED)
            flags[flag_of(IMPORTED, name)] = is_imported & (starts >= measured_since_s[name])

    def _place_hours_run(self, columns: _Columns, flags: _Flags, starts: Integers) -> Iterator[Finding]:
        """Take the operating shares that nothing else gives from the shift sheets, in place."""
        placer = HoursRunPlacer(columns, starts, self._imported, methodology(self._method).averages_campaigns)
        yield from placer.place()
        flag = flag_of(INCLUDES_STOP, "operating")
        flags[flag] = flags.get(flag, False) | placer.includes_stop

    def _distribute_production(self, columns: _Columns, flags: _Flags, starts: Integers) -> Iterator[Finding]:
        """Distribute the production totals over the operating hours, including those of an overruled stop."""
        if len(starts):
            operation = operation_of(self._plant, _as_hours(starts, columns, flags))
            share = operation.share[(starts - starts[0]) // HOUR_S]
        else:
            share = np.zeros(0)
        acid = columns.setdefault("acid_production", HourColumn.empty(len(starts)))
        yield from distribute_production(acid, share, starts, self._imported)


def _apply_stated_shares(operating: HourColumn, share_entries: list[Correction], starts: Integers) -> Mask:
    """Write the operating shares from corrections into `operating`, and return the hours written."""
    is_stated = np.zeros(len(starts), dtype=bool)
    for entry in share_entries:
        rows = (starts >= entry.start_s) & (starts < entry.end_s)
        operating.values[rows] = entry.share
        operating.mark(rows, f"correction {entry.number}")
        is_stated |= rows
    return is_stated


def _as_hours(starts: Integers, columns: _Columns, flags: _Flags) -> Hours:
    """Convert the columns to an `Hours`, leaving out the flags and extra arrays that are empty."""
    columns = {name: columns[name] for name in UNITS if name in columns}
    extras = {field: _extra_by_name(columns, row) for row, field in enumerate(EXTRAS)}
    systems = {
        name: column.systems
        for name, column in columns.items()
        if column.systems is not None
        and column.systems[column.has_provenance(Provenance.IMPORTED)].astype(bool).any()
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


def _extra_by_name(columns: _Columns, row: int) -> dict[str, Floats]:
    """Return one row of the columns' `extras`, for each instrument that has a value in it."""
    return {
        name: column.extras[row]
        for name, column in columns.items()
        if column.extras is not None and not np.isnan(column.extras[row]).all()
    }


def _with_changes_marked(hours: Hours, uncorrected: Hours) -> Hours:
    """Return the hours with the flag `corrected` on each value that the corrections changed."""
    flags = dict(hours.flags)
    rows = np.searchsorted(hours.starts, uncorrected.starts)
    for name in hours.columns.keys() - {"operating"}:
        is_changed = np.zeros(len(hours), dtype=bool)
        for new_arrays, old_arrays in (
            (hours.columns, uncorrected.columns),
            (hours.at_least, uncorrected.at_least),
        ):
            new = new_arrays[name][rows] if name in new_arrays else np.nan
            old = old_arrays.get(name, np.nan)
            is_changed[rows] |= ~np.isclose(new, old, rtol=1e-9, atol=0, equal_nan=True)
        if is_changed.any():
            flags[flag_of(CORRECTED, name)] = is_changed
            measured = ~np.isnan(hours.columns[name]) & ~hours.has_provenance(Provenance.IMPORTED, name)
            hours.origins[name][is_changed & measured] += ", corrected"
    return replace(hours, flags=dict(sorted(flags.items())))
