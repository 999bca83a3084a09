"""From the hours to the spells in which an instrument disagrees with the rest."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from central.crosscheck.calibrations import sort_out_calibrations
from central.crosscheck.load import Load
from central.crosscheck.physics import AIR_LIKE_O2_PERCENT, FLOWS, INSTRUMENTS, N2O
from central.crosscheck.readings import Readings, take_readings
from central.crosscheck.relations import Relation, Relations
from central.crosscheck.series import latest, moving_mean
from central.crosscheck.signs import without_jumps
from central.crosscheck.spells import Kind, Spell
from central.hours.values import Hours
from central.plant.model import Plant
from central.plant.names import HOUR_S, Floats, Integers, Mask

_DAY = 24
_DEAD = 0.05  # of what is implied
# A spell must add up to an hour at half or double. N2O has brief peaks of its own, so it takes two such hours.
_WORTH = math.log(2)
# By kind, in the order in which they are tried: the hours in doubt, and what each adds to the case.
Faults = dict[Kind, tuple[Mask, Floats]]


def cross_check(hours: Hours, plant: Plant) -> list[Spell]:
    """Every spell in which an instrument leaves the plant's own relations, in order of time."""
    changes_s = [change.start.timestamp() for change in plant.cross_checks.changes]
    spells = _learnt_afresh(hours, plant, changes_s)
    spells, calibrations_s = sort_out_calibrations(spells, hours)
    for name, own_s in calibrations_s.items():  # for the other instruments, nothing has changed
        again = sort_out_calibrations(_learnt_afresh(hours, plant, [*changes_s, *own_s]), hours)[0]
        spells = [spell for spell in spells if name not in spell.suspects]
        spells += [spell for spell in again if name in spell.suspects]
    return sorted(spells, key=lambda spell: (spell.start_s, spell.instrument))


def _learnt_afresh(hours: Hours, plant: Plant, changes_s: list[float]) -> list[Spell]:
    edges_s = pairwise([-math.inf, *sorted(changes_s), math.inf])
    parts = [hours.between(*own_s) for own_s in edges_s] if changes_s else [hours]
    return [spell for part in parts if len(part) for spell in _spells(take_readings(part, plant), plant)]


def _spells(readings: Readings, plant: Plant) -> Iterator[Spell]:
    if "operating" not in plant.cross_checks.ignore:
        yield from _false_stops(readings)
    if not readings.values:
        return
    relations, calm = Relations(readings, plant), without_jumps(readings)
    found, faults = [], {}
    for name in readings.values:  # a sound relation is let go at once, since decades of them fill the memory
        if (own := relations.of(name)) and (kinds := _faults(readings, own, plant.cross_checks.settle_hours)):
            found.append(own)
            faults[name] = kinds
    _blame_air(readings, faults)
    named = {name: np.zeros(len(readings.hours), dtype=bool) for name in readings.values}

    def spells_of(own: Relation, kinds: Faults) -> Iterator[Spell]:
        present = ~np.isnan(readings.values[own.name])
        for kind, (doubted, weights) in kinds.items():
            for rows in _groups(doubted & present & ~named[own.name], present):
                if weights[rows].sum() < _WORTH:
                    continue
                if kind not in (
                    "low",
                    "high",
                ):  # its first and last hours are partly sound, and look like those
                    edges = np.clip([rows[0] - 1, rows[-1] + 1], 0, len(present) - 1)
                    is_off = np.abs(own.departure[edges]) > own.hourly_limit[edges]
                    rows = np.union1d(rows, edges[is_off & ~named[own.name][edges]])
                named[own.name][rows] = True
                verdict = _verdict(readings, relations.load, own, kind, rows)
                yield _spell(readings, own.name, kind, rows, *verdict)

    for own in found:
        yield from spells_of(own, faults[own.name])
    slip = relations.slip(named["n2o"] | named["n2o_primary"]) if named.keys() >= {*N2O} else None
    if slip and (drifting := _faults(readings, slip, 0).get("drifting")):
        for spell in spells_of(slip, {"drifting": drifting}):
            yield replace(spell, witnesses=("n2o",), or_else=("n2o",))
    for name, implied in calm.items():
        for rows in _groups(~np.isnan(implied) & ~named[name], ~np.isnan(readings.values[name])):
            # One odd hour is a blow-back or a real puff, unless it matters.
            if len(rows) > 2 or np.abs(implied[rows] / readings.values[name][rows] - 1).sum() > 0.1:
                yield _spell(readings, name, "unsteady", rows, implied[rows])


def _false_stops(readings: Readings) -> Iterator[Spell]:
    for rows in _groups(readings.overruled, np.ones_like(readings.overruled)):
        # Gas and acid run on for some minutes after every trip.
        if (1 - readings.stated[rows]).sum() >= 1 or len(rows) > 5:
            witnesses = tuple(name for name, shows in readings.witnesses.items() if shows[rows].mean() > 0.5)
            yield _spell(readings, "operating", "not_stopped", rows, np.ones(len(rows)), witnesses)


def _faults(readings: Readings, own: Relation, settle_hours: int) -> Faults:
    values, departure = readings.values[own.name], own.departure
    off = np.abs(departure) > own.hourly_limit
    rows = np.flatnonzero(own.judged & ~np.isnan(departure))
    if len(rows) and (own.hourly_limit > own.daily_limit).any():  # too noisy to tell by the hour
        reach = 2 * own.daily_limit[rows]
        daily = moving_mean(departure[rows].clip(-reach, reach), _DAY)
        off[rows] |= (np.abs(daily) > reach / 2) & (departure[rows] * np.sign(daily) > reach / 4)
    weights = np.where(own.judged, np.abs(departure), 0.0)
    faults: Faults = {}
    if own.stuck.any() or (off & own.judged).any():
        dead = off & ((values < _DEAD * own.implied) | (values <= INSTRUMENTS[own.name].floor))
        # A start-up explains much, but not tail gas without flow or without N2O.
        telling = readings.alight & (readings.hours_alight > 1) if own.name in ("stack_flow", *N2O) else False
        peaks = np.where(readings.hours_alight > 2 * settle_hours, weights / 2, 0.0)
        faults["dead"] = dead, np.where(own.judged | telling, _WORTH, 0.0)
        faults["stuck"] = own.stuck, np.full(len(values), _WORTH)
        faults["drifting"] = _drifting(own, rows, off), weights
        faults["low"] = off & (departure < 0), weights
        faults["high"] = off & (departure > 0), peaks if own.name == "n2o" else weights
    return faults


def _drifting(own: Relation, rows: Integers, off: Mask) -> Mask:
    """A departure that came by degrees was there long before it passed the limit."""
    drifting = np.zeros(len(off), dtype=bool)
    if len(rows) < 4 * _DAY:
        return drifting
    limit = own.daily_limit[rows]
    sudden = moving_mean((own.departure[rows] / limit).clip(-2, 2), _DAY)
    total = sudden + own.drift[rows] / limit
    away = np.abs(total) > 0.25
    began = latest(~away) + 1
    passed = np.flatnonzero(away & (np.abs(sudden) > 0.9) & off[rows])
    starts, firsts = np.unique(began[passed], return_index=True)
    for start, first in zip(starts, passed[firsts], strict=True):
        if first - start > 2 * _DAY and abs(sudden[first - _DAY]) > 0.4:
            drifting[rows[(began == start) & away]] = True
    return drifting


def _blame_air(readings: Readings, faults: dict[str, Faults]) -> None:
    """Air in the sample raises O2 as it lowers N2O."""
    if "o2" not in faults:
        return
    high, weights = faults["o2"]["high"]
    diluted = readings.values["o2"] > AIR_LIKE_O2_PERCENT
    if n2o := faults.get("n2o"):
        thin = high & (n2o["dead"][0] | n2o["low"][0])
        faults["n2o"] = {"drawing_air": (thin, n2o["low"][1]), **n2o}
        diluted |= thin
    faults["o2"] = {"drawing_air": (high & diluted, weights), **faults["o2"]}


def _groups(doubted: Mask, counted: Mask) -> list[Integers]:
    """A fault that comes back within a day of `counted` hours is the same fault."""
    rows = np.flatnonzero(doubted)
    return np.split(rows, np.flatnonzero(np.diff(np.cumsum(counted)[rows]) > _DAY) + 1) if len(rows) else []


def _verdict(
    readings: Readings, load: Load, own: Relation, kind: Kind, rows: Integers
) -> tuple[Floats, tuple[str, ...], tuple[str, ...]]:
    """What is implied, by whom, and who could be wrong instead."""
    implied = own.implied[rows] * (np.exp(-own.drift[rows]) if kind == "drifting" else 1)
    witnesses = tuple(
        name for name, said in load.voters.items() if name != own.name and said[rows].mean() > 0.5
    )
    or_else: tuple[str, ...] = ()
    if (
        own.name in FLOWS
        and kind in ("low", "high", "drifting")
        and (len(witnesses) == 1 or not own.is_learnt)
    ):
        or_else = witnesses[:1]
    elif own.name == "o2" and kind in ("high", "drifting") and "n2o" in readings.values:
        or_else = ("n2o",)  # a small leak shows in O2 long before it does in N2O
    if not own.is_learnt:
        witnesses = ("a usual plant",)
    elif own.name not in FLOWS:
        witnesses = ()
    return implied, witnesses, or_else


def _spell(
    readings: Readings,
    name: str,
    kind: Kind,
    rows: Integers,
    implied: Floats,
    witnesses: tuple[str, ...] = (),
    or_else: tuple[str, ...] = (),
) -> Spell:
    starts = readings.hours.starts[rows]
    by_hour = np.full((starts[-1] - starts[0]) // HOUR_S + 1, np.nan)
    by_hour[(starts - starts[0]) // HOUR_S] = implied
    reads = (readings.stated if name == "operating" else readings.values[name])[rows]
    start_s, end_s = int(starts[0]), int(starts[-1]) + HOUR_S
    means = float(reads.mean()), float(implied.mean())
    return Spell(name, kind, start_s, end_s, len(rows), *means, by_hour, witnesses, or_else)
