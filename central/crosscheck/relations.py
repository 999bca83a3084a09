"""Predicts each instrument's hourly reading from the rest of the plant.

The model is reading = level × load ** exponent, and is fitted in logarithms. `load` gives the load and the
exponent, and `levels` tracks the level. Only healthy, physically possible hours of steady operation are used
for the fit. An instrument with no such hours is compared with a typical plant of the same size.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from central.arrays import repeats, runs
from central.crosscheck.balances import possible_hours
from central.crosscheck.change_points import hourly_sd
from central.crosscheck.flatline_and_spike import hours_from_totals, mean_load_over_totals, stuck_hours
from central.crosscheck.levels import Levels, LevelTracker
from central.crosscheck.load import estimate_load
from central.crosscheck.physics import (
    ANALYSERS,
    FLOWS,
    INSTRUMENTS,
    N2O,
    NEAR_ZERO_MG_NM3,
    OPTIONAL,
    ZERO_ERROR_MG_NM3,
    noise_offset,
)
from central.crosscheck.readings import SteadyReadings
from central.crosscheck.series import median, moving_mean, robust_sd
from central.plant.model import Plant
from central.plant.names import HOUR_S, Floats, Integers, Mask

_MODEL_ERROR = 0.25  # how far a reading may depart from the model, per unit of log load
_STEP_MODEL_ERROR = 0.5  # the same for a step that comes together with a change of load
_UNFITTED_LIMIT = 2.5  # the limit in a stretch that has no hours to fit to: a factor of 12
_SET_POINT_ERROR = 0.02  # a flat reading that follows the other flows this closely is never stuck
_LEAST_SET_POINTS = 3  # an instrument with so many flat periods has a controller, and gets half its tolerance
_ACID = "acid_production"


@dataclass(frozen=True)
class Relation:
    """One instrument compared with the value that the rest of the plant implies for it.

    Departures and limits are logarithms of ratios. Arrays have one value for each row of the hours.
    """

    name: str
    implied: Floats  # the expected reading, in central's unit
    departure: Floats  # log(reading / implied); NaN where there is no reading
    drift: Floats  # the departure in the hours of a drift, and 0 in the others
    hourly_limit: Floats
    daily_limit: Floats  # the smallest lasting departure that counts
    judged: Mask  # the hours that are checked, in which a departure counts
    stuck: Mask
    is_learnt: bool  # fitted to this plant's data; if False, `implied` is that of a typical plant
    shift: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # see `Shift.depths`


class _Fit:
    """An instrument's fitted values for every hour, filled in stretch by stretch."""

    def __init__(self, count: int, limit: float) -> None:
        self.exponent = np.zeros(count)
        self.level = np.zeros(count)
        self.hourly_limit = np.full(count, limit)
        self.daily_limit = np.full(count, limit)
        self.shift = np.zeros(count, dtype=np.int64)
        self.drifting = np.zeros(count, dtype=bool)

    def fill(self, span: slice, usable: Mask, levels: Levels) -> None:
        """Fill a stretch from the levels of its `usable` hours. Other hours follow their neighbours."""
        usable_so_far = np.cumsum(usable)
        before = np.maximum(usable_so_far - 1, 0)
        self.level[span] = levels.level[before]
        self.hourly_limit[span] = levels.hourly_limit
        self.daily_limit[span] = levels.daily_limit
        if levels.shift.any() or levels.drifting.any():
            after = np.minimum(usable_so_far - usable, len(levels.level) - 1)
            self.shift[span] = np.where(levels.shift[before] == levels.shift[after], levels.shift[before], 0)
            self.drifting[span] = levels.drifting[before] & levels.drifting[after]


class Relations:
    """Estimates the plant's load, and fits each instrument's relation to that load on request."""

    def __init__(self, readings: SteadyReadings, plant: Plant) -> None:
        self._readings = readings
        self._plant = plant
        values = readings.values
        self._stretches = {name: _stretches(readings, plant, name) for name in values}
        self._logs = {name: np.log(column + noise_offset(name)) for name, column in values.items()}
        self._flat = {
            name: stuck_hours(readings, name, plant.cross_checks.stuck_hours, self._stretches[name])
            for name in values
        }
        self._no_signal = {name: self._flat[name] | self._reads_zero(name) for name in values}
        self._healthy = {name: readings.steady & ~self._no_signal[name] for name in values}
        for name, possible in possible_hours(values, self._no_signal):
            healthy = self._healthy[name]
            # If only a few hours are possible, they are probably faulty too, and none is used.
            enough_possible = (healthy & possible).sum() >= min(24, healthy.sum() / 10)
            if name in FLOWS:  # once the healthy level is known, a departure from it says more
                possible = possible | (np.cumsum(healthy & possible) > 24)
            healthy &= possible & enough_possible
        shows_no_load = dict(self._no_signal)
        if _ACID in values:
            self._acid_is_total = hours_from_totals(readings.hours.columns[_ACID]) & ~self._no_signal[_ACID]
            shows_no_load[_ACID] = self._no_signal[_ACID] | self._acid_is_total
        self.load = estimate_load(
            self._logs, self._healthy, shows_no_load, _log_ratio(plant.cross_checks.flow_percent)
        )
        level = self.load.level
        steps = np.abs(np.diff(level, prepend=level[[0, 0]], append=level[-1]))
        # Acid production lags behind the ammonia flow, so the limits widen by the latest change of load.
        self._load_step = np.maximum(np.maximum(steps[:-2], steps[1:-1]), steps[2:])

    def _reads_zero(self, name: str) -> Mask:
        """Return the hours with no value or no signal. Noise may take well abated N2O down to zero."""
        values = self._readings.values[name]
        floor = INSTRUMENTS[name].floor
        reads_zero = ~(values > floor)
        if name == "n2o":
            for span in self._stretches[name]:
                steady_values = values[span][self._readings.steady[span] & ~np.isnan(values[span])]
                if reads_zero[span].any() and floor < median(steady_values) < NEAR_ZERO_MG_NM3:
                    reads_zero[span] = np.isnan(values[span])
        return reads_zero

    def of(self, name: str) -> Relation | None:
        """Return an instrument's relation, or None if the plant seems not to have it."""
        if name in OPTIONAL and not self._healthy[name].any():
            return None
        relation = self._relation(name, self._logs[name], self._healthy[name])
        if name in ANALYSERS or not relation.stuck.any():
            return relation
        return replace(relation, stuck=self._without_set_points(relation))

    def slip(self, doubted: Mask) -> Relation | None:
        """Return the relation of `n2o_primary` to `n2o`, or None if no hour is usable.

        Both may rise as the gauzes age. But abatement does not improve, so their ratio can show a drift.
        `doubted` marks the hours to leave out, because they already belong to an anomaly.
        """
        stack, primary = (self._readings.values[name] for name in N2O)
        healthy = self._healthy["n2o"] & self._healthy["n2o_primary"] & ~doubted & (stack > NEAR_ZERO_MG_NM3)
        if not healthy.any():
            return None
        log_ratios = np.full(len(healthy), np.nan)
        log_ratios[healthy] = np.log(stack[healthy] / primary[healthy])
        ratio = self._relation("n2o", log_ratios, healthy)
        implied = primary * np.exp(ratio.departure)
        return replace(
            ratio, name="n2o_primary", implied=implied, departure=-ratio.departure, drift=-ratio.drift
        )

    def _without_set_points(self, relation: Relation) -> Mask:
        """Return an instrument's flat hours, but not those in which the other flows agree with it.

        A controller may hold a flow, a temperature or a pressure at its set point for weeks.
        """
        stuck = relation.stuck.copy()
        others = [hours for name, hours in self.load.voters.items() if name != relation.name]
        if not others:
            return stuck
        can_compare = relation.judged & np.any(others, axis=0) & ~np.isnan(relation.departure)
        usual_departures = relation.departure[can_compare & ~stuck & (relation.shift == 0)]
        usual_sd: dict[int, float] = {}  # by the number of hours that are averaged
        rows = np.flatnonzero(self._readings.alight & ~np.isnan(relation.departure))
        _, lengths = repeats(self._readings.hours.columns[relation.name][stuck])
        tolerance = _SET_POINT_ERROR
        if (lengths > 1).sum() >= _LEAST_SET_POINTS:
            tolerance = max(tolerance, self._tolerance(relation.name) / 2)
        for first, end in zip(*runs(stuck[rows]), strict=True):
            flat_rows = rows[first:end]
            departures = relation.departure[flat_rows[can_compare[flat_rows]]]
            if 2 * len(departures) < relation.judged[flat_rows].sum():
                continue  # the other flows are flat or missing too
            width = max(min(len(departures), 24), 1)
            if width not in usual_sd:
                usual_sd[width] = robust_sd(moving_mean(usual_departures, width))
            means = departures[: len(departures) // width * width].reshape(-1, width).mean(axis=1)
            limit = max(tolerance, 3 * usual_sd[width])
            stuck[flat_rows] = (means**2).sum() > len(means) * limit**2
        return stuck

    def _relation(self, name: str, logs: Floats, healthy: Mask) -> Relation:
        load, checked = self._load_and_checked_hours(name)
        is_fitted = bool((healthy & checked).any())
        if is_fitted:
            fit = self._fit(name, logs, healthy & checked, load)
            expected = fit.level + fit.exponent * load
        else:
            fit = _Fit(len(logs), self._tolerance(name))
            expected = _typical_plant_logs(name, self._readings.values, self._no_signal)
            checked = checked & ~healthy
        # A single hour is less certain far from the usual load, and while the load moves.
        added_variance = np.maximum(1.0, fit.exponent**2) * ((_MODEL_ERROR * load) ** 2 + self._load_step**2)
        departure = logs - expected
        return Relation(
            name=name,
            implied=np.maximum(np.exp(expected) - noise_offset(name), 0),
            departure=departure,
            drift=np.where(fit.drifting, departure, 0.0),
            hourly_limit=np.sqrt(fit.hourly_limit**2 + added_variance),
            daily_limit=fit.daily_limit,
            judged=checked,
            stuck=self._flat[name],
            is_learnt=is_fitted,
            shift=fit.shift,
        )

    def _load_and_checked_hours(self, name: str) -> tuple[Floats, Mask]:
        """Return the load to compare an instrument with, and the hours in which that comparison is fair."""
        hours = self._readings.hours
        load = self.load.level
        steady = self._readings.steady
        if name == _ACID and self._acid_is_total.any():
            is_total = self._acid_is_total
            mean_load, steady_throughout = mean_load_over_totals(hours.columns[name], load, steady)
            return np.where(is_total, mean_load, load), np.where(is_total, steady_throughout, steady)
        if name == "n2o" and "abatement_bypass" in hours.flags:
            return load, steady & ~hours.flags["abatement_bypass"]
        return load, steady

    def _tolerance(self, name: str) -> float:
        """Return an instrument's narrowest limit."""
        settings = self._plant.cross_checks
        if not INSTRUMENTS[name].tight:
            return _log_ratio(settings.other_percent)
        if name == _ACID:
            is_total = self._acid_is_total[self._readings.alight]
            if 2 * is_total.sum() > len(is_total):  # totals come from tank levels and lab samples
                return max(_log_ratio(settings.flow_percent), _log_ratio(settings.other_percent))
        return _log_ratio(settings.flow_percent)

    def _fit(self, name: str, logs: Floats, usable: Mask, load: Floats) -> _Fit:
        """Fit the exponent and the level in each of an instrument's stretches."""
        settings = self._plant.cross_checks
        tracker = LevelTracker(
            tolerance=self._tolerance(name),
            sigmas=settings.sigmas,
            most_a_day=_log_ratio(settings.ageing_percent_a_day),
            leeway=INSTRUMENTS[name].leeway,
            ages=name in N2O,
        )
        starts = self._readings.hours.starts
        spans = self._stretches[name]
        exponents = self._exponents(name, np.where(usable, logs, np.nan), spans)
        same_gauze_rows = np.searchsorted(starts, _same_gauze_starts_s(self._plant, name)).tolist()
        fit = _Fit(len(logs), _UNFITTED_LIMIT)
        last_level = logs[np.argmax(usable)]
        for span, exponent in zip(spans, exponents, strict=True):
            fit.exponent[span] = exponent
            rows = span.start + np.flatnonzero(usable[span])
            if not len(rows):
                fit.level[span] = last_level
                continue
            levels = tracker.follow(
                logs[rows] - exponent * load[rows],
                starts[rows] // HOUR_S,
                is_alike=span.start in same_gauze_rows,
                model_error=_STEP_MODEL_ERROR * max(1, abs(exponent)) * load[rows],
                step_tolerance=self._n2o_tolerance(name, rows) if name in N2O else None,
            )
            fit.fill(span, usable[span], levels)
            last_level = levels.level[-1]
        return fit

    def _n2o_tolerance(self, name: str, rows: Integers) -> float:
        """Return the narrowest limit for a step of N2O, allowing for the offset in its logarithm."""
        values = self._readings.values[name][rows]
        usual_mg_nm3 = median(values)
        # The zero may drift by three standard deviations before a check fails (the Shewhart limit).
        zero_error_mg_nm3 = float(np.clip(3 * hourly_sd(values), *ZERO_ERROR_MG_NM3))
        step_mg_nm3 = max(usual_mg_nm3 * self._plant.cross_checks.other_percent / 100, zero_error_mg_nm3)
        return math.log1p(step_mg_nm3 / (usual_mg_nm3 + noise_offset(name)))

    def _exponents(self, name: str, logs: Floats, spans: list[slice]) -> list[float]:
        if name == _ACID:
            logs = np.where(self._acid_is_total, np.nan, logs)
        elif name == "n2o":  # a catalyst that is warming up would look like one that follows the load
            warming_up = self._readings.hours_alight <= 2 * self._plant.cross_checks.settle_hours
            logs = np.where(warming_up, np.nan, logs)
        return self.load.changes.exponents(name, logs, spans)


def _log_ratio(percent: float) -> float:
    return math.log1p(percent / 100)


def _typical_plant_logs(name: str, values: dict[str, Floats], no_signal: dict[str, Mask]) -> Floats:
    """Return the logarithm of what a typical plant of this size would read."""
    size = np.ones(len(values[name]))
    for flow in reversed(FLOWS):
        if name in FLOWS and flow != name and flow in values:
            size = np.where(no_signal[flow], size, values[flow] / INSTRUMENTS[flow].usual)
    return np.log(INSTRUMENTS[name].usual * size + noise_offset(name))


def _same_gauze_starts_s(plant: Plant, name: str) -> list[float]:
    """Return the starts of campaigns with the same gauzes as before, if this analyser sees unabated gas."""
    starts_s = []
    for before, campaign in pairwise(plant.campaigns):
        is_unabated = campaign.role == "baseline" and before.role != "project"
        if campaign.gauze == before.gauze and (name == "n2o_primary" or (name == "n2o" and is_unabated)):
            starts_s.append(campaign.start_s)
    return starts_s


def _stretches(readings: SteadyReadings, plant: Plant, name: str) -> list[slice]:
    """Split the hours where gauzes change, or abatement goes in or out. Only N2O is affected by that."""
    periods = []
    if name in N2O:
        periods = [*plant.campaigns, *plant.secondary_campaigns, *plant.abatement_out]
    edges_s = [edge_s for period in periods for edge_s in (period.start_s, period.end_s)]
    edges = np.unique(np.searchsorted(readings.hours.starts, [-math.inf, *edges_s, math.inf]))
    return [slice(start, end) for start, end in pairwise(edges.tolist())]
