"""Gives the tonnes of what people did at the gateway before its records were sealed.

Maintenance mode, a declared shutdown and a failed check exclude samples. Settings and QAL2 functions change values.
All of that is inside the result as measured, so it is shown beside the reconciliation: each action with what
the result would gain without it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from central.calculating.instrument_findings import CORRECT_OR_EXPLAIN
from central.calculating.steps import Action, CabinetAction
from central.calculating.tonnes import HourlyTonnes
from central.corrections.entries import CORRECTING_KINDS
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.hours.provenance import Provenance
from central.hours.trail import (
    MODES,
    SETTINGS_SHOWN_FOR_S,
    AuditTrail,
    Declaration,
    EarlierValues,
    HoursState,
    LogbookStep,
    Mode,
    SettingsChange,
)
from central.hours.values import OUT_OF_CONTROL, Hours, flag_of
from central.plant.model import Plant
from central.plant.names import HOUR_S, Floats, Integers
from config.numbers import format_number, format_tonnes
from config.times import epoch_seconds, iso_utc

_LEAST_TCO2E = 1e-3
_MODE_NAMES = {
    "maintenance": "Maintenance mode",
    "declared_shutdown": "A declared shutdown",
    "out_of_control": "Out of control after a failed check",
}
# By mode: the warning's code and instrument, its problem, and what its alternative assumes.
_MODE_WARNINGS = {
    "maintenance": ("maintenance_excludes", "n2o", "Maintenance mode was set", "With the excluded samples"),
    "declared_shutdown": (
        "shutdown_unconfirmed",
        "operating",
        "A declared shutdown was set",
        "No instrument confirms it. Had the plant run",
    ),
    "out_of_control": (
        "logbook_favours_operator",
        "n2o",
        "A failed check, after its reference was changed, excludes the samples",
        "With them",
    ),
}


class CabinetReview:
    """The actions at one gateway that concern a result, and the warnings about them.

    `history` are all the gateway's hours, and `tonnes_of` calculates the result from another version of them.
    `names` are the quantities that the methodology needs.
    """

    def __init__(
        self,
        plant: Plant,
        history: Hours,
        timeline: PreparedHours,
        reported: HourlyTonnes,
        tonnes_of: Callable[[Hours], HourlyTonnes],
        names: Sequence[str],
    ) -> None:
        self.actions: list[CabinetAction] = []
        self.findings: list[Finding] = []
        self._plant = plant
        self._history = history
        self._timeline = timeline
        self._reported = reported
        self._tonnes_of = tonnes_of
        self._names = names
        self._sign = 1 if reported.measure == "emissions" else -1  # of the tCO2e that the operator would lose
        if history.trail and len(timeline):
            for mode in MODES:
                self._add_mode(history.trail, mode)
            for change in history.trail.settings_changes:
                self._add_settings_change(change)
            self._add_functions(history.trail)
            for step in history.trail.logbook_steps:
                if step.entry.restarts_channel:
                    self._add_ended_functions(history.trail, step)
        self.actions.sort(key=lambda action: action.start)

    def _add_mode(self, trail: AuditTrail[Hours], mode: Mode) -> None:
        """Add each time that a mode excluded samples, and one warning for all of them."""
        timeline = self._timeline
        flags = [flag_of(mode, name) for name in self._names] if mode == OUT_OF_CONTROL else [mode]
        rows = np.flatnonzero(np.any([timeline.flagged(flag) for flag in flags], axis=0))
        if not len(rows):
            return
        hours = trail.hours_in(HoursState(lifted=mode), self._plant)
        n2o_t, tco2e = self._gains_of_mode(trail, mode, hours, rows)
        # Without its raw block, an hour's excluded samples are not known.
        is_unknown = np.zeros(len(rows), dtype=bool)
        for reasons in hours.missing_reasons.values():
            still_excluded = hours.starts[[reason.endswith(f"({mode})") for reason in reasons]]
            is_unknown |= np.isin(timeline.starts[rows], still_excluded)
        favourable = np.zeros(len(rows), dtype=bool)
        for declaration, part in _by_declaration(trail, mode, timeline.starts[rows]):
            description = f"{_MODE_NAMES[mode]} in {len(part):,} h"
            gains = None if is_unknown[part].any() else (n2o_t[part].sum(), tco2e[part].sum())
            if gains is None:
                description += "; its raw samples are missing"
            action = self._add_action(mode, description, rows[part], declaration.who, declaration.why, gains)
            favourable[part] = action.favours_operator
            if self._reported.measure == "emissions":  # samples of room air must not offset high emissions
                favourable[part] = tco2e[part] > _LEAST_TCO2E
            favourable[part] &= declaration.is_by_person
        code, instrument, problem, assumption = _MODE_WARNINGS[mode]
        if favourable.any():
            gains = n2o_t[favourable].sum(), tco2e[favourable].sum()
            opening = f"{problem} in {self._describe(rows[favourable])}. {assumption}"
            self._warn(code, opening, rows[favourable], instrument, gains)
        if is_unknown.any():
            message = (
                f"{problem} in {self._describe(rows[is_unknown])}. The raw blocks are missing, "
                "so what the instruments read is not known."
            )
            self.findings.append(
                Finding("warning", code, message, *self._extent(rows[is_unknown]), instrument)
            )

    def _gains_of_mode(
        self, trail: AuditTrail[Hours], mode: Mode, lifted: Hours, rows: Integers
    ) -> tuple[Floats, Floats]:
        """Return the t N2O and tCO2e that each of these hours gains without a mode.

        A correction of the same hours could hide the mode's effect, and the mode that of the correction. So the
        gain is also found with no correction, and the one that is worse for the operator counts.
        """
        n2o_t, tco2e = self._gains_by_hour(self._reported, self._tonnes_of(lifted), rows)
        if not any(entry.kind in CORRECTING_KINDS for entry in self._timeline.hours.corrections):
            return n2o_t, tco2e
        with_mode, without_mode = (
            self._tonnes_of(trail.hours_in(HoursState(corrections_before=0, lifted=state), self._plant))
            for state in (None, mode)
        )
        uncorrected_t, uncorrected_tco2e = self._gains_by_hour(with_mode, without_mode, rows)
        is_worse = self._sign * uncorrected_tco2e > self._sign * tco2e
        return np.where(is_worse, uncorrected_t, n2o_t), np.where(is_worse, uncorrected_tco2e, tco2e)

    def _gains_by_hour(
        self, before: HourlyTonnes, after: HourlyTonnes, rows: Integers
    ) -> tuple[Floats, Floats]:
        """Return the t N2O and tCO2e that each of these hours gains from one calculation to another."""
        totals = before.totals()
        if before.measure == "reductions":  # these rest on campaign averages, so the total is shared equally
            shares = np.full(len(rows), 1 / len(rows))
            return shares * (after.totals().n2o_t - totals.n2o_t), shares * (
                after.totals().tco2e - totals.tco2e
            )
        old_rows, new_rows = (
            np.searchsorted(one.starts, self._timeline.starts[rows]) for one in (before, after)
        )
        n2o_t = after.n2o_t[new_rows]
        # An hour of operation for which not even a substitute exists is valued at the mean rate.
        estimate_t = np.nan_to_num(after.operating[new_rows]) * before.mean_n2o_t_per_h()
        was_a_gap = np.isnan(before.n2o_t[old_rows]) & (before.operating[old_rows] != 0)
        n2o_t = np.where(np.isnan(n2o_t), estimate_t * ~was_a_gap, n2o_t)
        gain_t = (n2o_t - np.nan_to_num(before.n2o_t[old_rows])) * self._timeline.reported[rows]
        return gain_t, gain_t * (totals.tco2e / totals.n2o_t if totals.n2o_t else 0)

    def _add_settings_change(self, change: SettingsChange) -> None:
        starts = self._timeline.starts
        known = {name: effect for name, effect in change.effects.items() if effect}
        unknown = [name for name in self._names if name in change.effects and name not in known]
        end_s = max((effect.span_s[1] for effect in known.values()), default=np.inf)
        rows = np.flatnonzero((starts + HOUR_S > change.time_s) & (starts < (np.inf if unknown else end_s)))
        shown_from_s = starts[0] - SETTINGS_SHOWN_FOR_S * bool(change.effects)
        if not len(rows) or change.time_s < shown_from_s:
            return
        description = f"Settings changed at {iso_utc(int(change.time_s))}: {change.changes}"
        gains = None
        if known and not unknown:
            gains = self._gains_with(
                {name: self._under_earlier_settings(name, known[name]) for name in known}
            )
        action = self._add_action(
            "settings", description, rows if change.effects else rows[:1], change.who, change.why, gains
        )
        if unknown:
            message = (
                f"{description} ({change.who}). No raw block shows what {' and '.join(unknown)} would have read "
                "under the earlier settings."
            )
            self.findings.append(
                Finding(
                    "warning", "settings_effect_unknown", message, *self._extent(rows), unknown[0]
                ).advising(CORRECT_OR_EXPLAIN)
            )
        elif gains and action.favours_operator:
            opening = f"{description} ({change.who}). Under the earlier settings"
            self._warn("settings_favour_operator", opening, rows, next(iter(known)), gains)

    def _under_earlier_settings(self, name: str, earlier: EarlierValues) -> Floats:
        starts, values = self._history.starts, self._history.columns[name]
        shares = (
            np.minimum(starts + HOUR_S, earlier.span_s[1]) - np.maximum(starts, earlier.span_s[0])
        ) / HOUR_S
        changed: Floats = values + shares.clip(0, 1) * (values * earlier.factor + earlier.offset - values)
        changed[np.searchsorted(starts, earlier.gap_starts)] = earlier.gap_values
        return changed

    def _add_functions(self, trail: AuditTrail[Hours]) -> None:
        """Add the QAL2 functions that the gateway applied itself. They are normal, and so give no warning."""
        functions = self._timeline.hours.functions
        who = ", ".join(sorted({function.who for function in functions if function.who})) or "unnamed"
        for name, (starts, ratios) in trail.uncalibrated.items():
            rows = np.flatnonzero(np.isin(self._timeline.starts, starts))
            if not len(rows) or name not in self._history.columns:
                continue
            factors = np.ones(len(self._history))
            _, history_rows, ratio_rows = np.intersect1d(self._history.starts, starts, return_indices=True)
            factors[history_rows] = ratios[ratio_rows]
            description = f"QAL2 functions behind {name}, as the gateway applied them in {len(rows):,} h"
            gains = self._gains_with({name: self._history.columns[name] * factors})
            self._add_action("qal2", description, rows, who, "", gains)

    def _add_ended_functions(self, trail: AuditTrail[Hours], step: LogbookStep) -> None:
        """Add the hours that have no QAL2 function, because a replacement or a redefinition ended it."""
        entry, history = step.entry, self._history
        functions = [function for function in history.functions if function.channel == entry.channel]
        if not any(one.end and abs(epoch_seconds(one.end) - entry.seconds) < 1 for one in functions):
            return
        # Before it was logged, the entry is a step of the reconciliation.
        start_s = max(entry.seconds, epoch_seconds(entry.logged or entry.time))
        later_starts_s = [epoch_seconds(function.start) for function in functions]
        end_s = min((later_s for later_s in later_starts_s if later_s >= entry.seconds), default=np.inf)
        is_uncalibrated = (history.starts + HOUR_S > start_s) & (history.starts < end_s)
        rows = np.flatnonzero(np.isin(self._timeline.starts, history.starts[is_uncalibrated]))
        for name, (starts, ratios) in trail.uncalibrated.items():
            earlier_ratios = ratios[starts < start_s]
            has_ended = is_uncalibrated & ~np.isin(history.starts, starts)
            if not (name in history.columns and len(rows) and len(earlier_ratios) and has_ended.any()):
                continue
            factors = np.where(has_ended, 1 / earlier_ratios[-1], 1)
            description = (
                f"Logbook entry {entry.entry}, a {entry.type}, ended the QAL2 function behind {name}"
            )
            gains = self._gains_with({name: history.columns[name] * factors})
            who = entry.who or "unnamed"
            if self._add_action(
                "qal2_ended", description, rows, who, entry.why or "", gains
            ).favours_operator:
                self._warn("logbook_favours_operator", f"{description} ({who}). With it", rows, name, gains)

    def _gains_with(self, values: Mapping[str, Floats]) -> tuple[float, float]:
        """Return the t N2O and tCO2e that the result gains if the gateway had given these hourly values."""
        history = self._history
        columns = dict(history.columns)
        for name, column in values.items():
            columns[name] = np.where(history.has_provenance(Provenance.IMPORTED, name), columns[name], column)
        other, reported = self._tonnes_of(replace(history, columns=columns)).totals(), self._reported.totals()
        return other.n2o_t - reported.n2o_t, other.tco2e - reported.tco2e

    def _add_action(
        self,
        action: Action,
        description: str,
        rows: Integers,
        who: str,
        why: str,
        gains: tuple[float, float] | None,
    ) -> CabinetAction:
        start, end, _ = self._extent(rows)
        n2o_t, tco2e = map(float, gains) if gains else (None, None)
        added = CabinetAction(
            gateway=self._history.gateway,
            action=action,
            description=description,
            start=start,
            end=end,
            who=who,
            why=why,
            n2o_t=n2o_t,
            tco2e=tco2e,
            favours_operator=self._sign * (tco2e or 0) > _LEAST_TCO2E,
        )
        self.actions.append(added)
        return added

    def _warn(
        self, code: str, opening: str, rows: Integers, instrument: str, gains: tuple[float, float]
    ) -> None:
        totals = self._reported.totals()
        n2o_t, tco2e = map(float, gains)
        result = f"{format_number(totals.tco2e + tco2e, 0)} tCO2e"
        affected_t = abs(tco2e) / (self._plant.general.gwp or 1)
        if totals.measure == "emissions":
            result = f"{format_tonnes(totals.n2o_t + n2o_t)} t N2O and {result}"
            affected_t = n2o_t
        message = f"{opening}, the {totals.measure} would be {result}."
        self.findings.append(
            Finding("warning", code, message, *self._extent(rows), instrument, affected_t).advising(
                CORRECT_OR_EXPLAIN
            )
        )

    def _extent(self, rows: Integers) -> tuple[str, str, int]:
        """Return the start of the first of these hours, the end of the last, and their number."""
        return self._timeline.time(rows[0]), self._timeline.time(rows[-1] + 1), len(rows)

    def _describe(self, rows: Integers) -> str:
        return self._timeline.describe(np.isin(np.arange(len(self._timeline)), rows))


def _by_declaration(
    trail: AuditTrail[Hours], mode: Mode, starts: Integers
) -> Iterator[tuple[Declaration, Integers]]:
    """Yield each declaration of a mode, with the indexes of the hours in `starts` that follow it."""
    declarations = [Declaration(mode, -np.inf, "unnamed", "")]  # for a mode whose start is not in the journal
    declarations += [declaration for declaration in trail.declarations if declaration.mode == mode]
    numbers = np.searchsorted([declaration.time_s for declaration in declarations], starts + HOUR_S) - 1
    for number in np.unique(numbers):
        yield declarations[number], np.flatnonzero(numbers == number)
