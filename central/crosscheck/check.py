"""Runs the cross-checks, from the prepared hours to the list of anomalies.

The history is split at each declared change to the plant, and each part is searched separately. The search
looks for false stops, departures from the expected value, drift of `n2o_primary`, spikes, and an air balance
that does not close. Suspect hours that lie close together form one anomaly. Finally it finds when each
instrument agreed with the others again.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from central.anomalies import Anomaly, Kind
from central.crosscheck.balances import air_imbalances
from central.crosscheck.calibrations import match_calibrations
from central.crosscheck.faults import MIN_ANOMALY_WEIGHT, Faults, add_air_leak_faults, faults_of
from central.crosscheck.flatline_and_spike import without_jumps
from central.crosscheck.load import Load
from central.crosscheck.physics import FLOWS, INSTRUMENTS, N2O
from central.crosscheck.readings import SteadyReadings, take_readings
from central.crosscheck.relations import Relation, Relations
from central.crosscheck.series import median
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.plant.model import Plant
from central.plant.names import HOUR_S, Floats, Integers, Mask

_SAME_FAULT_HOURS = 24  # a fault that comes back within so many hours is the same fault
_LEAST_LIMIT_SHARE = 0.4  # a drift that ends at the limit has a median departure of half the limit
_LEAST_RECURRENCES = 30  # of faults that are each too brief to report
_MOST_HOURS_BETWEEN_RECURRENCES = 10 * 24
_LEAST_MEAN_ERROR = 0.005  # that they cause together, over all the hours from the first to the last
_RECOVERY_HOURS = 6  # an instrument has recovered once it agrees with the others for this many hours


def cross_check(hours: Hours | PreparedHours, plant: Plant) -> list[Anomaly]:
    """Return every period in which an instrument disagrees with the others, in order of time."""
    table = prepare_hours(plant, hours)
    changes_s = [change.start.timestamp() for change in plant.cross_checks.changes]
    anomalies, calibrations_s = match_calibrations(
        _search_between_changes(table, plant, changes_s), table.hours
    )
    # Search again with each harmless calibration as a declared change, but only for its own instrument.
    for name, times_s in calibrations_s.items():
        rechecked, _ = match_calibrations(
            _search_between_changes(table, plant, [*changes_s, *times_s]), table.hours
        )
        anomalies = [anomaly for anomaly in anomalies if name not in anomaly.suspects]
        anomalies += [anomaly for anomaly in rechecked if name in anomaly.suspects]
    return sorted(anomalies, key=lambda anomaly: (anomaly.start_s, anomaly.instrument))


def _search_between_changes(table: PreparedHours, plant: Plant, changes_s: list[float]) -> list[Anomaly]:
    """Search each part of the history separately. A declared change also ends the anomalies before it."""
    anomalies: list[Anomaly] = []
    for start_s, end_s in pairwise([-math.inf, *sorted(changes_s), math.inf]):
        part = table.cut(start_s, end_s)
        if len(part.hours):
            anomalies = [
                replace(anomaly, recovered_s=anomaly.recovered_s or start_s) for anomaly in anomalies
            ]
            anomalies += _search(take_readings(part, plant), plant)
    return anomalies


def _search(readings: SteadyReadings, plant: Plant) -> list[Anomaly]:
    search = _AnomalySearch(readings, plant)
    anomalies = [*search.false_stops(), *search.faulty_instruments()]
    return [search.with_recovery(anomaly, anomalies) for anomaly in anomalies]


class _AnomalySearch:
    """Searches hours that contain no declared change. An instrument's anomalies never share an hour."""

    def __init__(self, readings: SteadyReadings, plant: Plant) -> None:
        self._readings = readings
        self._plant = plant
        # By instrument: the hours that already belong to one of its anomalies.
        self._in_anomaly = {name: np.zeros(len(readings.hours), dtype=bool) for name in readings.values}
        # By instrument: the hours in which a fault would have been seen.
        self._checked_hours = {
            name: readings.steady & ~np.isnan(column) for name, column in readings.values.items()
        }
        self._checked_hours["operating"] = readings.stated > 0
        # By instrument: the hours in which others can be compared with it.
        self._comparable = {name: ~np.isnan(column) for name, column in readings.values.items()}

    def false_stops(self) -> Iterator[Anomaly]:
        """Yield the stops that the operating signals contradict, as `central.operation` found them."""
        readings = self._readings
        if "operating" in self._plant.cross_checks.ignore:
            return
        for rows in _group_rows(readings.overruled, np.ones_like(readings.overruled)):
            # Gas and acid continue for some minutes after every trip, so a brief disagreement is normal.
            if (1 - readings.stated[rows]).sum() >= 1 or len(rows) > 5:
                shown_by = tuple(
                    name
                    for name, shows_running in readings.witnesses.items()
                    if shows_running[rows].mean() > 0.5
                )
                yield _make_anomaly(readings, "operating", "not_stopped", rows, np.ones(len(rows)), shown_by)

    def faulty_instruments(self) -> Iterator[Anomaly]:
        """Yield the anomalies in the instruments' readings."""
        if not self._readings.values:
            return
        relations = Relations(self._readings, self._plant)
        self._comparable |= relations.load.voters
        suspect_relations = []
        faults = {}
        # A healthy instrument's relation is not kept, because decades of data would fill the memory.
        for relation in filter(None, map(relations.of, self._readings.values)):
            self._checked_hours[relation.name] &= relation.judged
            if kinds := faults_of(self._readings, relation, self._plant.cross_checks.settle_hours):
                suspect_relations.append(relation)
                faults[relation.name] = kinds
        add_air_leak_faults(self._readings, faults)
        for relation in suspect_relations:
            yield from self._departures(relation, faults[relation.name], relations.load)
        yield from self._primary_analyser_drift(relations)
        yield from self._spikes()
        yield from self._air_imbalances()

    def with_recovery(self, anomaly: Anomaly, anomalies: list[Anomaly]) -> Anomaly:
        """Return the anomaly with the time at which its instrument recovered, if it has.

        Only checked hours count, because a stop, a start-up or a gap shows nothing about an instrument.
        """
        later_starts_s = (
            other.start_s
            for other in anomalies
            if other.instrument == anomaly.instrument and other.end_s > anomaly.end_s
        )
        next_anomaly_s = min(later_starts_s, default=math.inf)
        starts = self._readings.hours.starts
        after = slice(*np.searchsorted(starts, (anomaly.end_s, next_anomaly_s)))
        healthy = self._checked_hours[anomaly.instrument][after]
        # If other instruments revealed the fault, at least one of them is needed to show the recovery.
        others = [self._comparable[name][after] for name in anomaly.witnesses if name in self._comparable]
        if others and anomaly.kind in ("low", "high", "drifting"):
            healthy = healthy & np.any(others, axis=0)
        if healthy.sum() < _RECOVERY_HOURS:
            return anomaly
        return replace(anomaly, recovered_s=int(starts[after][healthy][_RECOVERY_HOURS - 1]) + HOUR_S)

    def _departures(self, relation: Relation, faults: Faults, load: Load) -> Iterator[Anomaly]:
        """Group one instrument's suspect hours into anomalies, and drop the groups that are too small."""
        has_value = ~np.isnan(self._readings.values[relation.name])
        in_anomaly = self._in_anomaly[relation.name]
        for kind, (suspect, weights) in faults.items():
            groups = _group_by_depth(
                kind, suspect & has_value & ~in_anomaly, has_value & ~in_anomaly, relation
            )
            if kind == "low" or (kind == "high" and relation.name not in N2O):  # peaks of N2O are normal
                groups += _recurring_rows(groups, weights)
            for rows in groups:
                if weights[rows].sum() < MIN_ANOMALY_WEIGHT or _is_mostly_healthy(relation, kind, rows):
                    continue
                if kind not in ("low", "high"):
                    # Include the hours in which the fault began and ended. They are partly healthy, and
                    # would otherwise be reported separately as low or high.
                    edges = np.clip([rows[0] - 1, rows[-1] + 1], 0, len(has_value) - 1)
                    beyond_limit = np.abs(relation.departure[edges]) > relation.hourly_limit[edges]
                    rows = np.union1d(
                        rows, edges[beyond_limit & ~in_anomaly[edges] & (relation.shift[edges] == 0)]
                    )
                in_anomaly[rows] = True
                implied, compared_with, or_else = _implied_values(self._readings, load, relation, kind, rows)
                anomaly = _make_anomaly(
                    self._readings, relation.name, kind, rows, implied, compared_with, or_else
                )
                if kind == "stuck" and relation.name in N2O:
                    anomaly = replace(anomaly, unseen_share=self._unseen_share(len(rows)))
                if relation.name == "n2o" and anomaly.reads > anomaly.expected:
                    anomaly = replace(anomaly, is_saturated=self._is_saturated(relation, rows))
                yield anomaly

    def _is_saturated(self, relation: Relation, rows: Integers) -> bool:
        """Return whether an analyser's highest reading in some rows is both too high and held."""
        hours = self._readings.hours
        values = hours.columns[relation.name]
        peak = rows[np.argmax(values[rows])]
        is_held = np.isclose(values[rows], values[peak], rtol=1e-9).sum() > 2
        if relation.name in hours.spread:
            is_held |= hours.spread[relation.name][peak] <= 1e-9 * values[peak]
        return bool(is_held and relation.departure[peak] > relation.daily_limit[peak] / 2)

    def _unseen_share(self, hours: int) -> float:
        """Return the mean change that ageing may bring over so many hours, up to the smallest fault."""
        settings = self._plant.cross_checks
        return min(settings.ageing_percent_a_day * hours / 24 / 2, settings.other_percent) / 100

    def _primary_analyser_drift(self, relations: Relations) -> Iterator[Anomaly]:
        """Yield the drifts of `n2o_primary` relative to `n2o`, if the plant has both analysers."""
        if not self._in_anomaly.keys() >= {*N2O}:
            return
        slip = relations.slip(self._in_anomaly["n2o"] | self._in_anomaly["n2o_primary"])
        if slip is None:
            return
        if drifting := faults_of(self._readings, slip, 0).get("drifting"):
            for anomaly in self._departures(slip, {"drifting": drifting}, relations.load):
                yield replace(anomaly, witnesses=("n2o",), or_else=("n2o",))

    def _spikes(self) -> Iterator[Anomaly]:
        """Yield the anomalies in which spikes or dropouts within the hour distort the hourly mean."""
        for name, implied in without_jumps(self._readings).items():
            values = self._readings.values[name]
            for rows in _group_rows(~np.isnan(implied) & ~self._in_anomaly[name], ~np.isnan(values)):
                # One or two such hours may be a probe's blow-back or a real peak, so they must be large.
                # Jumps during a start-up count only together with others.
                steady = rows[self._readings.steady[rows]]
                if len(steady) > 2 or np.abs(implied[steady] / values[steady] - 1).sum() > 0.1:
                    yield _make_anomaly(self._readings, name, "unsteady", rows, implied[rows])

    def _air_imbalances(self) -> Iterator[Anomaly]:
        """Yield the periods in which the air balance does not close, and no other anomaly explains that."""
        readings = self._readings
        usable = {
            name: readings.steady & ~np.isnan(values) & ~self._in_anomaly[name]
            for name, values in readings.values.items()
        }
        for name, rows, implied, compared_with, or_else in air_imbalances(
            readings.values, usable, self._plant
        ):
            reads = readings.values[name][rows].mean()
            kind: Kind = "low" if reads < implied.mean() else "high"
            if reads <= INSTRUMENTS[name].floor:
                kind = "dead"
            # The balance says nothing about start-ups, but a meter that is always wrong is wrong then too.
            running = np.flatnonzero(~np.isnan(readings.values[name]) & ~self._in_anomaly[name])
            suspect = np.isin(np.arange(len(readings.hours)), rows)
            for group in _group_rows(
                suspect, np.all([usable[other] for other in (name, *compared_with)], axis=0)
            ):
                group = running[(running >= group[0]) & (running <= group[-1])]
                by_row = np.interp(group, rows, implied)
                yield _make_anomaly(readings, name, kind, group, by_row, compared_with, or_else)


def _recurring_rows(groups: list[Integers], weights: Floats) -> list[Integers]:
    """Join the groups that are too small by themselves, wherever they recur often enough to move the result."""
    small = [rows for rows in groups if 0 < weights[rows].sum() < MIN_ANOMALY_WEIGHT]
    if len(small) < _LEAST_RECURRENCES:
        return []
    rows = np.sort(np.concatenate(small))
    series = np.split(rows, np.flatnonzero(np.diff(rows) > _MOST_HOURS_BETWEEN_RECURRENCES) + 1)
    return [
        rows
        for rows in series
        if len(rows) >= _LEAST_RECURRENCES and weights[rows].sum() > _LEAST_MEAN_ERROR * (rows[-1] - rows[0])
    ]


def _is_mostly_healthy(relation: Relation, kind: Kind, rows: Integers) -> bool:
    """Return whether a shift or a drift lies close to the expected value after all, for most of its hours."""
    if kind not in ("low", "high", "drifting"):
        return False
    return abs(median(relation.departure[rows] / relation.daily_limit[rows])) < _LEAST_LIMIT_SHARE


def _group_by_depth(kind: Kind, suspect: Mask, counted: Mask, relation: Relation) -> list[Integers]:
    """Group the suspect rows. A shift inside another is a group of its own, and does not split the other."""
    if kind not in ("low", "high"):
        return _group_rows(suspect, counted)
    depths = np.maximum(np.abs(relation.shift), 1)
    groups = []
    for depth in np.unique(depths[suspect]):
        groups += _group_rows(suspect & (depths == depth), counted & (depths <= depth))
    return groups


def _group_rows(suspect: Mask, counted: Mask) -> list[Integers]:
    """Split the suspect rows wherever more than a day of `counted` hours lies between two of them."""
    rows = np.flatnonzero(suspect)
    if not len(rows):
        return []
    return np.split(rows, np.flatnonzero(np.diff(np.cumsum(counted)[rows]) > _SAME_FAULT_HOURS) + 1)


def _implied_values(
    readings: SteadyReadings, load: Load, relation: Relation, kind: Kind, rows: Integers
) -> tuple[Floats, tuple[str, ...], tuple[str, ...]]:
    """Return the implied values, the instruments that imply them, and those that could be wrong instead."""
    name = relation.name
    implied = relation.implied[rows]
    others = tuple(flow for flow, hours in load.voters.items() if flow != name and hours[rows].mean() > 0.5)
    or_else: tuple[str, ...] = ()
    if name in FLOWS and kind in ("low", "high", "drifting") and (len(others) == 1 or not relation.is_learnt):
        or_else = others[:1]  # there are too few flows to show which one is wrong
    elif name == "o2" and kind in ("high", "drifting") and "n2o" in readings.values:
        or_else = ("n2o",)  # a small leak shows in O2 long before it does in N2O
    if not relation.is_learnt:
        others = ("a usual plant",)
    elif name not in FLOWS:
        others = ()
    return implied, others, or_else


def _make_anomaly(
    readings: SteadyReadings,
    name: str,
    kind: Kind,
    rows: Integers,
    implied: Floats,
    compared_with: tuple[str, ...] = (),
    or_else: tuple[str, ...] = (),
) -> Anomaly:
    """Return the anomaly in `rows`. `or_else` names the instruments that could be the faulty one instead."""
    starts = readings.hours.starts[rows]
    by_hour = np.full((starts[-1] - starts[0]) // HOUR_S + 1, np.nan)
    by_hour[(starts - starts[0]) // HOUR_S] = implied
    column = readings.stated if name == "operating" else readings.values[name]
    start_s, end_s = int(starts[0]), int(starts[-1]) + HOUR_S
    means = float(column[rows].mean()), float(implied.mean())
    return Anomaly(name, kind, start_s, end_s, len(rows), *means, by_hour, compared_with, or_else)
