"""Gives the tonnes of what people did at the gateway before its records were sealed.

Maintenance mode and a declared shutdown exclude samples. New settings and QAL2 functions change their values.
All of that is inside the result as measured, so it is shown beside the reconciliation: each action with what
the result would gain without it.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from central.calculating.steps import Action, CabinetAction
from central.calculating.tonnes import HourlyTonnes
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.hours.provenance import Provenance
from central.hours.trail import MODES, AuditTrail, Declaration, HoursState, Mode, SettingsChange
from central.hours.values import Hours
from central.plant.model import Plant
from central.plant.names import HOUR_S, Floats, Integers
from config.numbers import format_number, format_tonnes
from config.times import iso_utc

# A change of settings acts on all later hours. It is also shown in a period that begins this much later.
_SETTINGS_SHOWN_FOR_S = 90 * 24 * HOUR_S
_LEAST_TCO2E = 1e-3
_MODE_NAMES = {"maintenance": "Maintenance mode", "declared_shutdown": "A declared shutdown"}
# By mode: the warning's code and instrument, and what its alternative assumes.
_MODE_WARNINGS = {
    "maintenance": ("maintenance_excludes", "n2o", "With the excluded samples"),
    "declared_shutdown": (
        "shutdown_unconfirmed",
        "operating",
        "No instrument confirms it. Had the plant run",
    ),
}


class CabinetReview:
    """The actions at one gateway that concern a result, and the warnings about them.

    `history` are all the gateway's hours, and `tonnes_of` calculates the result from another version of them.
    """

    def __init__(
        self,
        plant: Plant,
        history: Hours,
        timeline: PreparedHours,
        reported: HourlyTonnes,
        tonnes_of: Callable[[Hours], HourlyTonnes],
    ) -> None:
        self.actions: list[CabinetAction] = []
        self.findings: list[Finding] = []
        self._plant = plant
        self._history = history
        self._timeline = timeline
        self._reported = reported
        self._tonnes_of = tonnes_of
        if history.trail and len(timeline):
            for mode in MODES:
                self._add_mode(history.trail, mode)
            for change in history.trail.settings_changes:
                self._add_settings_change(change)
            self._add_functions(history.trail)
        self.actions.sort(key=lambda action: action.start)

    def _add_mode(self, trail: AuditTrail[Hours], mode: Mode) -> None:
        """Add each time that a mode was set, and one warning for all of them."""
        rows = np.flatnonzero(self._timeline.flagged(mode))
        if not len(rows):
            return
        hours = trail.hours_in(HoursState(lifted=mode), self._plant)
        without = self._tonnes_of(hours)
        n2o_t, tco2e = self._gains_by_hour(without, rows)
        # Without its raw block, an hour's excluded samples are not known.
        is_unknown = np.zeros(len(rows), dtype=bool)
        for reasons in hours.missing_reasons.values():
            still_excluded = hours.starts[[reason.endswith(f"({mode})") for reason in reasons]]
            is_unknown |= np.isin(self._timeline.starts[rows], still_excluded)
        favourable = np.zeros(len(rows), dtype=bool)
        for declaration, part in _by_declaration(trail, mode, self._timeline.starts[rows]):
            description = f"{_MODE_NAMES[mode]} in {len(part):,} h"
            gains = None if is_unknown[part].any() else (n2o_t[part].sum(), tco2e[part].sum())
            if gains is None:
                description += "; its raw samples are missing"
            action = self._add_action(mode, description, rows[part], declaration.who, declaration.why, gains)
            favourable[part] = action.favours_operator
        if (
            self._reported.measure == "emissions"
        ):  # samples of room air must not offset those of high emissions
            favourable = tco2e > _LEAST_TCO2E
        code, instrument, assumption = _MODE_WARNINGS[mode]
        if favourable.any():
            gains = n2o_t[favourable].sum(), tco2e[favourable].sum()
            opening = f"{_MODE_NAMES[mode]} was set in {self._describe(rows[favourable])}. {assumption}"
            self._warn(code, opening, rows[favourable], instrument, gains)
        if is_unknown.any():
            message = (
                f"{_MODE_NAMES[mode]} was set in {self._describe(rows[is_unknown])}. The raw blocks are missing, "
                "so what the instruments read is not known."
            )
            self.findings.append(
                Finding("warning", code, message, *self._extent(rows[is_unknown]), instrument)
            )

    def _gains_by_hour(self, without: HourlyTonnes, rows: Integers) -> tuple[Floats, Floats]:
        """Return the t N2O and tCO2e that each of these hours gains in another calculation."""
        reported = self._reported
        if (
            reported.measure == "reductions"
        ):  # these rest on campaign averages, so the total is shared equally
            total_t, total_tco2e = self._gains(without)
            return np.full(len(rows), total_t / len(rows)), np.full(len(rows), total_tco2e / len(rows))
        other_rows = np.searchsorted(without.starts, reported.starts[rows])
        n2o_t = without.n2o_t[other_rows]
        # An hour of operation for which not even a substitute exists is valued at the mean rate.
        estimate_t = np.nan_to_num(without.operating[other_rows]) * reported.mean_n2o_t_per_h()
        was_a_gap = np.isnan(reported.n2o_t[rows]) & (reported.operating[rows] != 0)
        n2o_t = np.where(np.isnan(n2o_t), estimate_t * ~was_a_gap, n2o_t)
        gain_t = (n2o_t - np.nan_to_num(reported.n2o_t[rows])) * self._timeline.reported[rows]
        totals = reported.totals()
        return gain_t, gain_t * (totals.tco2e / totals.n2o_t if totals.n2o_t else 0)

    def _add_settings_change(self, change: SettingsChange) -> None:
        starts = self._timeline.starts
        rows = np.flatnonzero(starts + HOUR_S > change.time_s)
        is_earlier = change.time_s < starts[0]
        if not len(rows) or (
            is_earlier and (not change.ratios or change.time_s < starts[0] - _SETTINGS_SHOWN_FOR_S)
        ):
            return
        description = f"Settings changed at {iso_utc(int(change.time_s))}: {change.changes}"
        gains = None
        if change.ratios:
            later_share = ((self._history.starts + HOUR_S - change.time_s) / HOUR_S).clip(0, 1)
            gains = self._gains_by_scaling(
                {name: 1 + (ratio - 1) * later_share for name, ratio in change.ratios.items()}
            )
        action = self._add_action(
            "settings", description, rows if gains else rows[:1], change.who, change.why, gains
        )
        if gains and action.favours_operator:
            opening = f"{description} ({change.who}). Under the earlier settings"
            self._warn("settings_favour_operator", opening, rows, next(iter(change.ratios)), gains)

    def _add_functions(self, trail: AuditTrail[Hours]) -> None:
        """Add the QAL2 functions that the gateway applied itself. They are normal, and so give no warning."""
        functions = self._timeline.hours.functions
        who = ", ".join(sorted({function.who for function in functions if function.who})) or "unnamed"
        for name, (starts, ratios) in trail.uncalibrated.items():
            rows = np.flatnonzero(np.isin(self._timeline.starts, starts))
            if not len(rows):
                continue
            factors = np.ones(len(self._history))
            _, history_rows, ratio_rows = np.intersect1d(self._history.starts, starts, return_indices=True)
            factors[history_rows] = ratios[ratio_rows]
            description = f"QAL2 functions behind {name}, as the gateway applied them in {len(rows):,} h"
            gains = self._gains_by_scaling({name: factors})
            self._add_action("qal2", description, rows, who, "", gains)

    def _gains_by_scaling(self, factors: Mapping[str, Floats]) -> tuple[float, float]:
        """Return what the result gains if the gateway's values of these names are multiplied, hour by hour."""
        history = self._history
        columns = dict(history.columns)
        for name in columns.keys() & factors.keys():
            is_imported = history.has_provenance(Provenance.IMPORTED, name)
            columns[name] = columns[name] * np.where(is_imported, 1, factors[name])
        return self._gains(self._tonnes_of(replace(history, columns=columns)))

    def _gains(self, without: HourlyTonnes) -> tuple[float, float]:
        other, reported = without.totals(), self._reported.totals()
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
        sign = 1 if self._reported.measure == "emissions" else -1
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
            favours_operator=sign * (tco2e or 0) > _LEAST_TCO2E,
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
        message = f"{opening}, the {totals.measure} would be {result}. Correct or explain it."
        self.findings.append(Finding("warning", code, message, *self._extent(rows), instrument, affected_t))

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
