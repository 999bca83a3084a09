"""Puts what the gateway measured, the imports and the stated operating shares together as hours."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from central.corrections.entries import CORRECTING
from central.findings import Finding
from central.hours.layers import Layers
from central.hours.mending.remarks import remarks_of
from central.hours.stored.basis import settle_bases
from central.hours.stored.columns import EXTRAS, Column, Series, is_imported
from central.hours.stored.history import hour_offset_s, imported_series, merge
from central.hours.stored.measured import BLIND
from central.hours.stored.production import idle_hours, spread_production, stop_idle_hours
from central.hours.values import CORRECTED, IMPORTED, Hours, flag_of
from central.imports.ledger import Imported
from central.imports.values import ACID_T
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS, Gauze, Integers, Mask, Texts
from config.site import Site


class Assembly:
    def __init__(
        self,
        layers: Layers,
        imported: Imported,
        plant: Plant,
        method: Method,
        extent_s: tuple[int, int] | None,
        site: Site,
    ) -> None:
        """`extent_s`: the gateway's first and last hour, also beyond those that were read."""
        self._layers, self._imported, self._plant, self._method = layers, imported, plant, method
        self._extent_s, self._site, self._entries = extent_s, site, layers.entries()
        self._offset_s = 0 if extent_s else hour_offset_s(imported)
        ammonia = np.array([own.value for own in imported.values.get("ammonia_flow", ())])
        self._history = imported_series(imported, method, self._offset_s, plant.idle_ammonia_t_per_h(ammonia))
        self._idle = idle_hours(imported, self._offset_s)

    def hours(self) -> Hours:
        hours = self.without(set())
        if not (numbers := {entry.number for entry in self._entries if entry.kind in CORRECTING}):
            return hours
        before = self.without(numbers)
        return replace(
            _with_changes_marked(hours, before),
            before_corrections=before,
            without_correction=lambda number: self.without({number}),
        )

    def without(self, numbers: set[int]) -> Hours:
        """Leaves out no correction, one, or all."""
        entries = tuple(entry for entry in self._entries if entry.number not in numbers)
        shares = [entry for entry in entries if entry.share is not None]
        starts = self._starts([(entry.start_s, entry.end_s) for entry in shares])
        columns, flags, ratio = self._measured(starts, numbers)
        is_blind = flags.pop(BLIND, np.zeros(len(starts), dtype=bool)) | ~columns["operating"].known
        findings = [*self._layers.corrected.findings(set(self._history)), *remarks_of(flags, starts)]
        findings += self._merge_imports(columns, flags, starts)
        operating, is_stated = columns["operating"], np.zeros(len(starts), dtype=bool)
        for entry in shares:
            rows = (starts >= entry.start_s) & (starts < entry.end_s)
            operating.values[rows], operating.origins[rows] = entry.share, f"correction {entry.number}"
            flags[flag_of(CORRECTED, "operating")] = is_stated = is_stated | rows
        findings += stop_idle_hours(columns, is_blind & ~is_stated, starts, self._idle)
        if ACID_T in self._imported.values:
            acid = columns.setdefault("acid_production", Series().on(starts))
            findings += spread_production(acid, operating.values, starts, self._imported)
        findings += settle_bases(columns, starts, self._plant, self._method)

        columns = {name: columns[name] for name in UNITS if name in columns}
        extras = {
            key: {
                name: column.extras[row]
                for name, column in columns.items()
                if column.extras is not None and not np.isnan(column.extras[row]).all()
            }
            for row, key in enumerate(EXTRAS)
        }
        certificates = self._imported.certificates
        return Hours(
            starts=starts,
            columns={name: column.values for name, column in columns.items()},
            findings=tuple(findings),
            origins={name: column.origins for name, column in columns.items()},
            missing_reasons={name: column.reasons for name, column in columns.items()},
            flags={flag: flags[flag] for flag in sorted(flags) if flags[flag].any()},
            gauzes={name: Gauze(own.supplier, own.composition) for name, own in certificates.items()},
            systems=self._systems(columns),
            short_period_ratio=ratio.values if ratio.known.any() else None,
            corrections=entries,
            **extras,  # type: ignore[arg-type]
        )

    def _starts(self, stated: list[tuple[float, float]]) -> Integers:
        """An hour with no record and no import is there only if something says whether the plant ran in it."""
        every_series = [self._layers.corrected.ratios, *self._history.values()]
        starts = np.unique(
            np.concatenate([np.array(series.starts, dtype=np.int64) for series in every_series])
        )
        ends = [*starts[:1], *starts[-1:], *(self._extent_s or ())]
        if not ends or not (stated or self._idle):
            return starts
        grid = np.arange(min(ends), max(ends) + 1, HOUR_S, dtype=np.int64)
        is_told = np.isin(grid, list(self._idle))
        for start_s, end_s in stated:
            is_told |= (grid >= start_s) & (grid < end_s)
        return np.union1d(starts, grid[is_told])

    def _measured(
        self, starts: Integers, numbers: set[int]
    ) -> tuple[dict[str, Column], dict[str, Mask], Column]:
        base = self._layers.corrected
        columns = {name: series.on(starts) for name, series in {"operating": Series(), **base.series}.items()}
        flags, ratio = (
            {flag: np.isin(starts, own) for flag, own in base.flags.items()},
            base.ratios.on(starts),
        )
        for layer, hours in self._layers.patches(numbers) if numbers else ():
            rows = np.isin(starts, hours)
            ratio.take_from(layer.ratios.on(starts), rows)
            for name in {*columns, *layer.series}:
                column = columns.setdefault(name, Series().on(starts))
                column.take_all_from(layer.series.get(name, Series()).on(starts), rows)
            for flag in {*flags, *layer.flags}:
                flags[flag] = np.where(
                    rows, np.isin(starts, layer.flags.get(flag, [])), flags.get(flag, False)
                )
        return columns, flags, ratio

    def _merge_imports(
        self, columns: dict[str, Column], flags: dict[str, Mask], starts: Integers
    ) -> Iterator[Finding]:
        if not self._history:
            return
        if self._offset_s != hour_offset_s(self._imported):
            message = "The imported hours do not start on the gateway's hours, so each is shared between two."
            yield Finding("note", "hours_shifted", message)
        # From its first value on, a channel's hours are the gateway's to give. Before that, imports are history.
        since_s = {name: starts[np.argmax(own.known | (own.reasons != ""))] for name, own in columns.items()}
        if self._extent_s and (
            not len(starts) or starts[0] > self._extent_s[0]
        ):  # a window, late in its life
            since_s |= {n: -np.inf for n in UNITS if self._plant.source_name(n) in self._site.all_channels}
        since_s.pop("operating", None)
        yield from merge(columns, {name: series.on(starts) for name, series in self._history.items()}, starts)
        for name in since_s.keys() & self._history.keys():
            flags[flag_of(IMPORTED, name)] = is_imported(columns[name].origins) & (starts >= since_s[name])

    def _systems(self, columns: dict[str, Column]) -> dict[str, Texts]:
        found = {name: own.systems for name, own in columns.items() if own.systems is not None}
        return {name: systems for name, systems in found.items() if (systems != "").any()}


def _with_changes_marked(hours: Hours, before: Hours) -> Hours:
    flags, rows = dict(hours.flags), np.searchsorted(hours.starts, before.starts)
    for name in hours.columns.keys() - {"operating"}:
        is_changed = np.zeros(len(hours), dtype=bool)
        for now, then in ((hours.columns, before.columns), (hours.at_least, before.at_least)):
            new, old = now[name][rows] if name in now else np.nan, then.get(name, np.nan)
            is_changed[rows] |= ~np.isclose(new, old, rtol=1e-9, atol=0, equal_nan=True)
        if is_changed.any():
            flags[flag_of(CORRECTED, name)] = is_changed
            origins = hours.origins[name]
            origins[is_changed & (origins != "") & ~is_imported(origins)] += ", corrected"
    return replace(hours, flags=dict(sorted(flags.items())))
