"""Predicts each instrument's hourly reading from the rest of the plant.

The model is reading = level × load ** exponent, and is fitted in logarithms. `load` gives the load and the
exponent, and `levels` tracks the level. Only healthy, physically possible hours of steady operation are used
for the fit. An instrument with no such hours is compared with a typical plant of the same size.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from central.crosscheck.flatline_and_spike import hours_from_totals, mean_load_over_totals, stuck_hours
from central.crosscheck.levels import LevelTracker
from central.crosscheck.load import estimate_load
from central.crosscheck.physics import FLOWS, INSTRUMENTS, N2O, NOISE_OFFSETS, OPTIONAL, PER_TONNE_OF_AMMONIA
from central.crosscheck.readings import SteadyReadings
from central.plant.model import Plant
from central.plant.names import AIR_LIKE_O2_PERCENT, Floats, Mask

_MODEL_ERROR = 0.25  # how far a reading may depart from the model, per unit of log load
_UNFITTED_LIMIT = 2.5  # the limit in a stretch that has no hours to fit to: a factor of 12
_ACID = "acid_production"


@dataclass(frozen=True)
class Relation:
    """One instrument compared with the value that the rest of the plant implies for it.

    Departures and limits are logarithms of ratios. Arrays have one value for each row of the hours.
    """

    name: str
    implied: Floats  # the expected reading, in central's unit
    departure: Floats  # log(reading / implied); NaN where there is no reading
    drift: Floats  # the part of a departure that came too slowly to be in `departure`
    hourly_limit: Floats
    daily_limit: Floats
    judged: Mask  # the hours that are checked, in which a departure counts
    stuck: Mask
    is_learnt: bool  # fitted to this plant's data; if False, `implied` is that of a typical plant


class Relations:
    """Estimates the plant's load, and fits each instrument's relation to that load on request."""

    def __init__(self, readings: SteadyReadings, plant: Plant) -> None:
        self._readings = readings
        self._plant = plant
        values = readings.values
        self._logs = {name: np.log(column + NOISE_OFFSETS.get(name, 1e-6)) for name, column in values.items()}
        self._stuck = {name: stuck_hours(readings, name, plant.cross_checks.stuck_hours) for name in values}
        self._no_signal = {
            name: self._stuck[name] | ~(values[name] > INSTRUMENTS[name].floor) for name in values
        }
        self._healthy = {name: readings.steady & ~self._no_signal[name] for name in values}
        for name, possible in _possible_hours(values, self._no_signal):
            healthy = self._healthy[name]
            # If only a few hours are possible, they are probably faulty too, and none is used.
            enough_possible = (healthy & possible).sum() >= min(24, healthy.sum() / 10)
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
        self._hours_run = np.cumsum(readings.alight)

    def of(self, name: str) -> Relation | None:
        """Return an instrument's relation, or None if the plant seems not to have it."""
        if name in OPTIONAL and not self._healthy[name].any():
            return None
        return self._relation(name, self._logs[name], self._healthy[name])

    def slip(self, doubted: Mask) -> Relation | None:
        """Return the relation of `n2o_primary` to `n2o`, or None if no hour is usable.

        Both may rise as the gauzes age. But abatement does not improve, so their ratio can show a drift.
        `doubted` marks the hours to leave out, because they already belong to an anomaly.
        """
        healthy = self._healthy["n2o"] & self._healthy["n2o_primary"] & ~doubted
        if not healthy.any():
            return None
        log_ratios = np.where(healthy, self._logs["n2o"] - self._logs["n2o_primary"], np.nan)
        ratio = self._relation("n2o", log_ratios, healthy)
        implied = self._readings.values["n2o_primary"] * np.exp(ratio.departure)
        return replace(
            ratio, name="n2o_primary", implied=implied, departure=-ratio.departure, drift=-ratio.drift
        )

    def _relation(self, name: str, logs: Floats, healthy: Mask) -> Relation:
        load, checked = self._load_and_checked_hours(name)
        is_fitted = bool((healthy & checked).any())
        if is_fitted:
            exponent, level, drift, hourly_limit, daily_limit = self._fit(name, logs, healthy & checked, load)
            expected = level + exponent * load
        else:
            expected = _typical_plant_logs(name, self._readings.values, self._no_signal)
            exponent = drift = np.zeros(len(logs))
            hourly_limit = daily_limit = np.full(len(logs), self._tolerance(name))
            checked = checked & ~healthy
        # The relation is less certain far from the usual load, and while the load moves.
        added_variance = np.maximum(1.0, exponent**2) * ((_MODEL_ERROR * load) ** 2 + self._load_step**2)
        return Relation(
            name=name,
            implied=np.maximum(np.exp(expected) - NOISE_OFFSETS.get(name, 0.0), 0),
            departure=logs - expected,
            drift=drift,
            hourly_limit=np.sqrt(hourly_limit**2 + added_variance),
            daily_limit=np.sqrt(daily_limit**2 + added_variance),
            judged=checked,
            stuck=self._stuck[name],
            is_learnt=is_fitted,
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

    def _fit(self, name: str, logs: Floats, usable: Mask, load: Floats) -> Floats:
        """Return five rows: the exponent, the level, its drift, and the hourly and daily limits."""
        settings = self._plant.cross_checks
        tracker = LevelTracker(
            tolerance=self._tolerance(name),
            sigmas=settings.sigmas,
            most_a_day=_log_ratio(settings.ageing_percent_a_day),
            leeway=INSTRUMENTS[name].leeway,
            ages=name in N2O,
        )
        spans = _stretches(self._readings, self._plant, name)
        exponents = self._exponents(name, np.where(usable, logs, np.nan), spans)
        same_gauze_rows = np.searchsorted(
            self._readings.hours.starts, _same_gauze_starts_s(self._plant, name)
        ).tolist()
        fit = np.empty((5, len(logs)))
        fitted_exponent, level, drift, hourly_limit, daily_limit = fit  # views of its rows
        last_level = logs[np.argmax(usable)]
        for span, exponent in zip(spans, exponents, strict=True):
            fitted_exponent[span] = exponent
            rows = span.start + np.flatnonzero(usable[span])
            if not len(rows):
                level[span] = last_level
                drift[span] = 0.0
                hourly_limit[span] = daily_limit[span] = _UNFITTED_LIMIT
                continue
            levels = tracker.follow(
                logs[rows] - exponent * load[rows], self._hours_run[rows], span.start in same_gauze_rows
            )
            # Each hour takes the level of the last usable hour up to it, or else of the first.
            last_usable = np.maximum(np.cumsum(usable[span]) - 1, 0)
            level[span] = levels.level[last_usable]
            drift[span] = (levels.level - levels.origin)[last_usable]
            hourly_limit[span] = levels.hourly_limit
            daily_limit[span] = levels.daily_limit
            last_level = levels.level[-1]
        return fit

    def _exponents(self, name: str, logs: Floats, spans: list[slice]) -> list[float]:
        if name == _ACID:
            logs = np.where(self._acid_is_total, np.nan, logs)
        elif name == "n2o":  # a catalyst that is warming up would look like one that follows the load
            warming_up = self._readings.hours_alight <= 2 * self._plant.cross_checks.settle_hours
            logs = np.where(warming_up, np.nan, logs)
        return self.load.changes.exponents(name, logs, spans)


def _log_ratio(percent: float) -> float:
    return math.log1p(percent / 100)


def _possible_hours(values: dict[str, Floats], no_signal: dict[str, Mask]) -> Iterator[tuple[str, Mask]]:
    """Yield each instrument with its physically possible hours. Only those are used for fitting."""
    if "o2" in values:
        for name in values.keys() & {"o2", "n2o"}:
            yield name, ~(values["o2"] > AIR_LIKE_O2_PERCENT)
    flows = {name: np.where(no_signal[name], np.nan, values[name]) for name in FLOWS if name in values}
    if len(flows) > 1:
        first, *others = flows
        # The range of ammonia flows that the first flow allows.
        first_low, first_high = PER_TONNE_OF_AMMONIA[first]
        min_ammonia = flows[first] / first_high
        max_ammonia = flows[first] / first_low
        for name in others:
            low, high = PER_TONNE_OF_AMMONIA[name]
            yield name, ~((flows[name] < low * min_ammonia) | (flows[name] > high * max_ammonia))


def _typical_plant_logs(name: str, values: dict[str, Floats], no_signal: dict[str, Mask]) -> Floats:
    """Return the logarithm of what a typical plant of this size would read."""
    size = np.ones(len(values[name]))
    for flow in reversed(FLOWS):
        if name in FLOWS and flow != name and flow in values:
            size = np.where(no_signal[flow], size, values[flow] / INSTRUMENTS[flow].usual)
    return np.log(INSTRUMENTS[name].usual * size)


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
