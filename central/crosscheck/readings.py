"""The readings as the cross-checks take them, and the instruments' vote on when the plant ran."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from central.crosscheck.physics import (
    AIR_LIKE_O2_PERCENT,
    FLOWS,
    GAS_FLOWS,
    INSTRUMENTS,
    LIT_GAUZE_CELSIUS,
)
from central.crosscheck.series import latest, median, repeats
from central.hours.values import CORRECTED, Hours
from central.plant.model import Plant
from central.plant.names import HOUR_S, POSSIBLE, Floats, Mask

_FIRST_MONTH = 720
_RUNNING_LOAD = 0.3  # no plant stays alight below this share of its usual flows
_CLIMB = 1.08  # in five hours
_WHOLE_HOUR = 0.9


@dataclass(frozen=True)
class Readings:
    """Arrays have one value for each row of `hours`."""

    hours: Hours
    values: dict[str, Floats]  # dry; NaN where missing, or the plant did not run
    stated: Floats  # the share of the hour run, as the data have it
    overruled: Mask  # thought stopped, for all or part of the hour, against the instruments
    witnesses: dict[str, Mask]  # where each instrument shows a running plant
    alight: Mask  # it ran the whole hour, at some load
    steady: Mask  # and was neither starting nor stopping
    hours_alight: Floats  # since the last start


def take_readings(hours: Hours, plant: Plant) -> Readings:
    settings, nothing = plant.cross_checks, np.full(len(hours), np.nan)
    values = _possible_and_dry(hours.columns, plant)
    stated = hours.columns.get("operating", nothing)
    ammonia = values.get("ammonia_flow", nothing)
    by_ammonia = np.where(np.isnan(ammonia), np.nan, ammonia > INSTRUMENTS["ammonia_flow"].floor)
    stated = np.where((stated >= 0) & (stated <= 1), stated, by_ammonia)
    least = _least_when_running(values, stated > 0)

    rest = _possible_and_dry(hours.while_stopped, plant) if hours.while_stopped else {}
    for name in rest.keys() & values.keys():
        values[name] = np.where((stated == 0) & np.isnan(values[name]), rest[name], values[name])
    votes = _votes(values, least, nothing)
    shows_running = _shows_running(votes, nothing) & ~_is_held(values, votes, stated > 0)
    by_meter = np.isnan(hours.columns.get("operating", nothing)) | ~np.isnan(rest.get("n2o", nothing))
    shows_running |= _is_still_emitting(values, votes, by_meter & (stated == 0), stated > 0)
    rest_votes = _votes(rest, least, nothing)
    in_part = (stated > 0) & (stated < 1) & _shows_running(rest_votes, nothing)
    overruled = (((stated == 0) & shows_running) | in_part) & ~hours.flagged(CORRECTED, "operating")
    # Data with no rule for it call every hour operating. Such a stop is no fault of the instruments.
    feed = votes.get("ammonia_flow", votes.get("acid_production", nothing))
    idle = (feed < 0) & (sum(np.nan_to_num(vote) for vote in votes.values()) < 0) & ~shows_running
    ran = ((stated > 0) & ~idle) | overruled | (np.isnan(stated) & shows_running)

    flows = [values[name] for name in FLOWS if name in values]
    turned_down = _are_all_low(flows, [least[name] for name in FLOWS if name in values]) & ~shows_running
    alight = ran & (overruled | ~(stated < _WHOLE_HOUR)) & ~turned_down
    # A file may simply leave its stops out.
    resumed = np.diff(hours.starts, prepend=hours.starts[:1]) > 3 * HOUR_S
    started = latest(~alight | resumed)
    hours_alight = np.where(started < 0, np.inf, (hours.starts - hours.starts[started]) / HOUR_S)
    steady = hours_alight > settings.settle_hours
    if flows:  # a slow start-up lasts while the load still climbs
        around = np.pad(flows[0], (2, 3), "edge")
        steady &= ~((hours_alight <= 6 * settings.settle_hours) & (around[5:] > _CLIMB * around[:-5]))
    for ahead in range(1, 1 + (settings.settle_hours + 1) // 2):  # winding down takes half as long
        steady[:-ahead] &= alight[ahead:]
    for flag in hours.flags.keys() & {"start_up", "shut_down"}:
        steady &= ~hours.flags[flag]
    values = {name: np.where(ran, column, np.nan) for name, column in values.items()}
    witnesses = {name: np.where(in_part, rest_votes.get(name, 0), vote) > 0 for name, vote in votes.items()}
    return Readings(hours, values, stated, overruled, witnesses, alight, steady, hours_alight)


def _is_held(values: dict[str, Floats], votes: dict[str, Floats], running: Mask) -> Mask:
    """Where gas and acid disagree, and the one that says "running" may be a held value or a day's total."""
    gas = [name for name in GAS_FLOWS if name in votes]
    if not gas or "acid_production" not in votes:
        return np.asarray(False)
    acid, flow = _stands(values["acid_production"]), _stands(values[gas[0]])
    if (
        flow[running].all() and "ammonia_flow" in votes
    ):  # one that never moves is not held, if a meter says stop
        flow &= ~(votes["ammonia_flow"] < 0)
    held: Mask = ((votes["acid_production"] < 0) & flow) | ((votes[gas[0]] < 0) & acid)
    return held


def _is_still_emitting(
    values: dict[str, Floats], votes: dict[str, Floats], stopped: Mask, running: Mask
) -> Mask:
    """One device may give every flow as 0. In a real stop, N2O does not live on at its level for hours."""
    if "n2o" not in values or not running.any():
        return np.asarray(False)
    n2o = values["n2o"]
    last = latest(running & ~np.isnan(n2o))
    lives = stopped & (last >= 0) & (n2o > 0.75 * n2o[last]) & (votes["n2o"] > 0) & ~_stands(n2o)
    for name in votes.keys() & {"o2", "oxidation_temperature"}:
        lives &= ~(votes[name] < 0)
    return _lasting(lives, 4)


def _stands(values: Floats) -> Mask:
    same = np.diff(values, prepend=np.nan, append=np.nan) == 0
    stands: Mask = same[1:] | same[:-1]
    return stands


def _lasting(mask: Mask, least_hours: int) -> Mask:
    lengths = repeats(mask.astype(float))[1]
    lasting: Mask = mask & (np.repeat(lengths, lengths) >= least_hours)
    return lasting


def _are_all_low(flows: list[Floats], least: list[float]) -> Mask:
    """One flow alone may as well be dead, so it takes two."""
    low = sum((flow <= limit for flow, limit in zip(flows, least, strict=True)), np.int64(0))
    return np.asarray((low >= 2) & (low == sum(~np.isnan(flow) for flow in flows)))


def _possible_and_dry(columns: Mapping[str, Floats], plant: Plant) -> dict[str, Floats]:
    """A meter idles a little under zero. Fault codes such as −9999 have their own finding."""
    values = {}
    for name in INSTRUMENTS:
        if name in columns and name not in plant.cross_checks.ignore:
            low, high = POSSIBLE[name]
            column = columns[name]
            values[name] = np.where((column > low - 1) & (column <= high), np.maximum(column, 0), np.nan)
    wet = [name for name, source in plant.columns.items() if source.basis == "wet" and name in values]
    if "h2o" in values:
        dry_share = 1 - values["h2o"] / 100
        for name in wet:
            values[name] *= dry_share if name.endswith("_flow") else 1 / dry_share
        if not wet:
            del values["h2o"]
    return values


def _least_when_running(values: dict[str, Floats], running: Mask) -> dict[str, float]:
    least = {"oxidation_temperature": LIT_GAUZE_CELSIUS}
    for name in values.keys() & {*FLOWS, "n2o"}:
        floor = INSTRUMENTS[name].floor
        alive = values[name][running & (values[name] > floor)]
        if not len(alive):
            least[name] = floor
        elif name == "n2o":  # abatement moves it tenfold, so its lowest hours decide
            least[name] = max(_RUNNING_LOAD * float(np.quantile(alive, 0.1)), 3 * floor)
        else:
            least[name] = max(_RUNNING_LOAD * median(alive[:_FIRST_MONTH]), floor)
    return least


def _votes(values: dict[str, Floats], least: dict[str, float], nothing: Floats) -> dict[str, Floats]:
    """1 for running, −1 for stopped, NaN for no word. One blower moves all the gas flows, so they vote as one."""
    votes = {name: np.sign(values[name] - least[name]) for name in values if name in least}
    if "o2" in values:
        votes["o2"] = np.sign(AIR_LIKE_O2_PERCENT - values["o2"])
    if gas := [name for name in GAS_FLOWS if name in votes]:
        votes[gas[-1]] = np.fmax.reduce([nothing, *(votes.pop(name) for name in gas)])
    return votes


def _shows_running(votes: dict[str, Floats], nothing: Floats) -> Mask:
    """Gauzes cool slowly and analysers hold their last gas, so without a flow of gas nothing shows it."""
    ayes = sum((vote > 0 for vote in votes.values()), np.zeros(len(nothing)))
    noes = sum(vote < 0 for vote in votes.values())
    still = np.any([nothing < 0, *(votes[name] < 0 for name in GAS_FLOWS if name in votes)], axis=0)
    making = votes.get("acid_production", nothing) > 0
    shows: Mask = (ayes >= 2) & (ayes >= noes) & ~(still & ~making)
    # Air and acid run on after a trip. Against ammonia and N2O, they must keep it up for three hours.
    tied = shows & (ayes == noes) & ~(votes.get("n2o", nothing) > 0)
    shows[tied & ~_lasting(tied, 3)] = False
    return shows
