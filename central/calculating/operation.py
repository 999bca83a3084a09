"""When the plant ran. One meter cannot stop it against the other witnesses."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from central.calculating.arithmetic import lasting
from central.plant.model import Plant
from central.plant.names import POSSIBLE, Floats, Integers, Mask

# Each witness of a running plant: its names, and the least that any plant shows of them.
_WITNESSES = {
    "ammonia": (("ammonia_flow",), 0.1),
    "acid": (("acid_production",), 1.0),
    "gas": (("stack_flow", "reactor_gas_flow", "air_primary"), 1000.0),
    "n2o": (("n2o", "n2o_primary"), 20.0),
}
_RUNNING_SHARE, _STOPPED_SHARE = 0.5, 0.1  # of a witness's level at low load; in between it abstains
_ALIGHT_C, _COLD_C = 600.0, 300.0
_LINGER_HOURS = 3  # for which air and N2O may outlast a trip
_MOST_OF_HOUR = 0.8  # a part of an hour that is this large speaks for the whole


@dataclass(frozen=True)
class Operation:
    share: Floats  # of each hour; NaN where it is not known
    metered: Floats  # by `operating` or the ammonia meter alone
    idle_ammonia_t_per_h: float
    doubted: Mask  # stops that stand although gas and N2O went on as before

    @property
    def revived(self) -> Mask:
        """The witnesses show the plant running, where the meter says stopped or nothing."""
        return self.share > np.nan_to_num(self.metered)

    @property
    def halted(self) -> Mask:
        return np.equal(self.share, 0) & np.not_equal(self.metered, 0)


def decide_operation(
    plant: Plant, values: Mapping[str, Floats], while_stopped: Mapping[str, Floats], settled: Mask
) -> Operation:
    """`settled` are the hours whose share a person has stated in a correction."""
    nothing = np.full(len(settled), np.nan)
    stated, ammonia = values.get("operating", nothing), values.get("ammonia_flow", nothing)
    idle = plant.idle_ammonia_t_per_h(ammonia)
    # A meter idles a little off zero; a fault code says nothing of the plant.
    by_ammonia = np.where((ammonia > -1) & (ammonia <= POSSIBLE["ammonia_flow"][1]), ammonia > idle, np.nan)
    is_stated = (stated >= 0) & (stated <= 1)
    metered = np.where(is_stated, stated, by_ammonia)
    rows = np.flatnonzero(((metered != 1) | (by_ammonia != 1)) & ~settled)

    # Where a gateway kept what it measured in a stop, that alone speaks of the stop.
    kept = np.zeros(len(rows), dtype=bool)
    for column in while_stopped.values():
        kept |= ~np.isnan(column[rows])
    seen = {
        name: np.where(kept, while_stopped.get(name, nothing)[rows], values.get(name, nothing)[rows])
        for name in {*values, *while_stopped}
    }
    votes = _votes(seen, values, metered > 0, idle, len(rows))
    yes, no = (np.sum([vote == side for vote in votes.values()], axis=0) for side in (1, -1))

    # A stop that a file states while ammonia flows is a person's word, not a meter's.
    by_meter = kept | ~is_stated[rows] | ((stated[rows] == 0) & (votes["ammonia"] == -1))
    outvoted = _mask(rows[by_meter & (metered[rows] != 1) & (yes >= 2) & (no <= 1)], settled)
    reacting = _mask(rows[(votes["ammonia"] == 1) | (votes["acid"] == 1) | (votes["gauzes"] == 1)], settled)
    # In the first seconds of a real stop every witness still reads as before.
    stands = np.pad((metered < 1) & ~outvoted, 1)
    beside_stop = stands[:-2] | stands[2:]
    revived = ((outvoted & reacting) | lasting(outvoted, _LINGER_HOURS)) & ~((metered > 0) & beside_stop)
    doubted = outvoted & ~revived & ~beside_stop & (metered < _MOST_OF_HOUR)

    cold = (votes["ammonia"] == -1) | (votes["gauzes"] == -1)
    halted = ~kept & (yes == 0) & (by_ammonia[rows] != 1) & ((votes["acid"] == -1) | (cold & (no >= 2)))
    share = np.where(revived, 1, np.where(_mask(rows[halted], settled), 0, metered))
    return Operation(share, metered, idle, doubted)


def _votes(
    seen: Mapping[str, Floats], values: Mapping[str, Floats], running: Mask, idle: float, count: int
) -> dict[str, Floats]:
    """For each witness: 1 for running, -1 for stopped, 0 where it cannot say."""
    nothing, votes = np.full(count, np.nan), {}
    for witness, (names, least) in _WITNESSES.items():
        load = nothing
        for name in seen.keys() & set(names):
            level = _low_level(values[name][running], least) if name in values else least
            possible = (seen[name] > -least * 10) & (seen[name] <= POSSIBLE[name][1])
            load = np.fmax(load, np.where(possible, seen[name] / level, np.nan))
        votes[witness] = (load > _RUNNING_SHARE).astype(float) - (load < _STOPPED_SHARE)
    votes["ammonia"][np.abs(seen.get("ammonia_flow", nothing)) <= idle] = -1
    celsius, (coldest, hottest) = (
        seen.get("oxidation_temperature", nothing),
        POSSIBLE["oxidation_temperature"],
    )
    alight, cold = (celsius > _ALIGHT_C) & (celsius <= hottest), (celsius < _COLD_C) & (celsius >= coldest)
    return votes | {"gauzes": alight.astype(float) - cold}


def _low_level(readings: Floats, least: float) -> float:
    readings = readings[(readings > least) & np.isfinite(readings)]
    return float(np.quantile(readings[:: 1 + len(readings) // 5000], 0.1)) if len(readings) else least


def _mask(rows: Integers, like: Mask) -> Mask:
    mask = np.zeros_like(like)
    mask[rows] = True
    return mask


def whole_hour_mean(running: Floats, stopped: Floats, share: Floats) -> Floats:
    """Of an hour in which the plant ran throughout, from the means of its two parts."""
    alone = np.where(share <= 1 - _MOST_OF_HOUR, stopped, np.nan)
    both = np.where(np.isnan(stopped), running, running * share + stopped * (1 - share))
    return np.where(np.isnan(running), alone, both)
