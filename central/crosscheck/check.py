"""The cross-checks from end to end: from the prepared hours to the anomalies in them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from central.anomalies import Anomaly, Kind
from central.crosscheck.calibrations import sort_out_calibrations
from central.crosscheck.faults import LEAST_WEIGHT, Faults, blame_air, faults_of
from central.crosscheck.flatline_and_spike import without_jumps
from central.crosscheck.load import Load
from central.crosscheck.physics import FLOWS, N2O
from central.crosscheck.readings import SteadyReadings, take_readings
from central.crosscheck.relations import Relation, Relations
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.plant.model import Plant
from central.plant.names import HOUR_S, Floats, Integers, Mask

_SAME_FAULT_HOURS = 24  # a fault that comes back within so many hours is the same fault
_RECOVERY_HOURS = 6  # in which an instrument must be seen to agree with the others again


def cross_check(hours: Hours | PreparedHours, plant: Plant) -> list[Anomaly]:
    """Return every period in which an instrument leaves the plant's own relations, in order of time."""
    table = prepare_hours(plant, hours)
    changes_s = [change.start.timestamp() for change in plant.cross_checks.changes]
    anomalies, calibrations_s = sort_out_calibrations(_between_changes(table, plant, changes_s), table.hours)
    for name, times_s in calibrations_s.items():  # for the other instruments, nothing has changed
        again, _ = sort_out_calibrations(_between_changes(table, plant, [*changes_s, *times_s]), table.hours)
        anomalies = [anomaly for anomaly in anomalies if name not in anomaly.suspects]
        anomalies += [anomaly for anomaly in again if name in anomaly.suspects]
    return sorted(anomalies, key=lambda anomaly: (anomaly.start_s, anomaly.instrument))


def _between_changes(table: PreparedHours, plant: Plant, changes_s: list[float]) -> list[Anomaly]:
    """Learn the relations afresh after each declared change, which also ends the anomalies before it."""
    anomalies: list[Anomaly] = []
    for span_s in pairwise([-math.inf, *sorted(changes_s), math.inf]):
        if len((part := table.cut(*span_s)).hours):
            anomalies = [replace(a, recovered_s=a.recovered_s or span_s[0]) for a in anomalies]
            anomalies += _anomalies(take_readings(part, plant), plant)
    return anomalies


def _anomalies(readings: SteadyReadings, plant: Plant) -> list[Anomaly]:
    search = _Search(readings, plant)
    found = [*search.false_stops(), *search.faulty_instruments()]
    return [search.with_recovery(anomaly, found) for anomaly in found]


class _Search:
    """One pass over hours with no declared change in them. An hour is in one anomaly of an instrument at most."""

    def __init__(self, readings: SteadyReadings, plant: Plant) -> None:
        self._readings, self._plant = readings, plant
        self._taken = {name: np.zeros(len(readings.hours), dtype=bool) for name in readings.values}
        # By instrument: the hours in which a fault would have been seen.
        self._judged = {name: readings.steady & ~np.isnan(column) for name, column in readings.values.items()}
        self._judged["operating"] = readings.stated > 0
        self._comparable = {name: ~np.isnan(column) for name, column in readings.values.items()}

    def false_stops(self) -> Iterator[Anomaly]:
        """Yield the stops that the operating signals contradict, as `central.operation` found them."""
        readings = self._readings
        if "operating" in self._plant.cross_checks.ignore:
            return
        for rows in _groups(readings.overruled, np.ones_like(readings.overruled)):
            # Gas and acid run on for some minutes after every trip.
            if (1 - readings.stated[rows]).sum() >= 1 or len(rows) > 5:
                shown_by = tuple(
                    name for name, shown in readings.witnesses.items() if shown[rows].mean() > 0.5
                )
                yield _anomaly(readings, "operating", "not_stopped", rows, np.ones(len(rows)), shown_by)

    def faulty_instruments(self) -> Iterator[Anomaly]:
        if not self._readings.values:
            return
        relations = Relations(self._readings, self._plant)
        self._comparable |= relations.load.voters
        suspect, faults = [], {}
        # A healthy instrument's relation is let go at once, since decades of them fill the memory.
        for relation in filter(None, map(relations.of, self._readings.values)):
            self._judged[relation.name] &= relation.judged
            if kinds := faults_of(self._readings, relation, self._plant.cross_checks.settle_hours):
                suspect.append(relation)
                faults[relation.name] = kinds
        blame_air(self._readings, faults)
        for relation in suspect:
            yield from self._departures(relation, faults[relation.name], relations.load)
        yield from self._drift_under_the_gauzes(relations)
        yield from self._spikes()

    def with_recovery(self, anomaly: Anomaly, found: list[Anomaly]) -> Anomaly:
        """A stop, a start-up or a gap shows nothing of an instrument, so only judged hours count as recovery."""
        same = (other for other in found if other.instrument == anomaly.instrument and other is not anomaly)
        next_s = min((other.start_s for other in same if other.end_s > anomaly.end_s), default=math.inf)
        starts = self._readings.hours.starts
        after = slice(*np.searchsorted(starts, (anomaly.end_s, next_s)))
        healthy = self._judged[anomaly.instrument][after]
        # An instrument that was found wrong by others cannot be found right without one of them.
        others = [self._comparable[name][after] for name in anomaly.witnesses if name in self._comparable]
        if others and anomaly.kind in ("low", "high", "drifting"):
            healthy = healthy & np.any(others, axis=0)
        if healthy.sum() < _RECOVERY_HOURS:
            return anomaly
        return replace(anomaly, recovered_s=int(starts[after][healthy][_RECOVERY_HOURS - 1]) + HOUR_S)

    def _departures(self, relation: Relation, faults: Faults, load: Load) -> Iterator[Anomaly]:
        present, taken = ~np.isnan(self._readings.values[relation.name]), self._taken[relation.name]
        for kind, (doubted, weights) in faults.items():
            for rows in _groups(doubted & present & ~taken, present):
                if weights[rows].sum() < LEAST_WEIGHT:
                    continue
                if kind not in (
                    "low",
                    "high",
                ):  # its first and last hours are partly healthy, and look like those
                    edges = np.clip([rows[0] - 1, rows[-1] + 1], 0, len(present) - 1)
                    is_off = np.abs(relation.departure[edges]) > relation.hourly_limit[edges]
                    rows = np.union1d(rows, edges[is_off & ~taken[edges]])
                taken[rows] = True
                verdict = _verdict(self._readings, load, relation, kind, rows)
                yield _anomaly(self._readings, relation.name, kind, rows, *verdict)

    def _drift_under_the_gauzes(self, relations: Relations) -> Iterator[Anomaly]:
        if not self._taken.keys() >= {*N2O}:
            return
        slip = relations.slip(self._taken["n2o"] | self._taken["n2o_primary"])
        if slip and (drifting := faults_of(self._readings, slip, 0).get("drifting")):
            for anomaly in self._departures(slip, {"drifting": drifting}, relations.load):
                yield replace(anomaly, witnesses=("n2o",), or_else=("n2o",))

    def _spikes(self) -> Iterator[Anomaly]:
        for name, implied in without_jumps(self._readings).items():
            values = self._readings.values[name]
            for rows in _groups(~np.isnan(implied) & ~self._taken[name], ~np.isnan(values)):
                # One odd hour is a blow-back or a real puff, unless it matters.
                if len(rows) > 2 or np.abs(implied[rows] / values[rows] - 1).sum() > 0.1:
                    yield _anomaly(self._readings, name, "unsteady", rows, implied[rows])


def _groups(doubted: Mask, counted: Mask) -> list[Integers]:
    """Split the doubted rows wherever more than a day of `counted` hours lies between two of them."""
    rows = np.flatnonzero(doubted)
    if not len(rows):
        return []
    return np.split(rows, np.flatnonzero(np.diff(np.cumsum(counted)[rows]) > _SAME_FAULT_HOURS) + 1)


def _verdict(
    readings: SteadyReadings, load: Load, relation: Relation, kind: Kind, rows: Integers
) -> tuple[Floats, tuple[str, ...], tuple[str, ...]]:
    """Return the implied values, the instruments that imply them, and those that could be wrong instead."""
    name, implied = relation.name, relation.implied[rows]
    if kind == "drifting":
        implied = implied * np.exp(-relation.drift[rows])
    others = tuple(flow for flow, hours in load.voters.items() if flow != name and hours[rows].mean() > 0.5)
    or_else: tuple[str, ...] = ()
    if name in FLOWS and kind in ("low", "high", "drifting") and (len(others) == 1 or not relation.is_learnt):
        or_else = others[:1]
    elif name == "o2" and kind in ("high", "drifting") and "n2o" in readings.values:
        or_else = ("n2o",)  # a small leak shows in O2 long before it does in N2O
    if not relation.is_learnt:
        others = ("a usual plant",)
    elif name not in FLOWS:
        others = ()
    return implied, others, or_else


def _anomaly(
    readings: SteadyReadings,
    name: str,
    kind: Kind,
    rows: Integers,
    implied: Floats,
    implied_by: tuple[str, ...] = (),
    or_else: tuple[str, ...] = (),
) -> Anomaly:
    starts = readings.hours.starts[rows]
    by_hour = np.full((starts[-1] - starts[0]) // HOUR_S + 1, np.nan)
    by_hour[(starts - starts[0]) // HOUR_S] = implied
    reads = (readings.stated if name == "operating" else readings.values[name])[rows]
    start_s, end_s = int(starts[0]), int(starts[-1]) + HOUR_S
    means = float(reads.mean()), float(implied.mean())
    return Anomaly(name, kind, start_s, end_s, len(rows), *means, by_hour, implied_by, or_else)
