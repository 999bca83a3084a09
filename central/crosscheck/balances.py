"""Mass balances. They hold at any nitric acid plant, so they need no fitting and apply from the first hour.

The nitrogen balance limits the acid and gas that a tonne of ammonia can give. The air balance compares the
metered air with the stack flow, or else with the oxygen that the ammonia takes out of that air.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from central.crosscheck.physics import AIR_O2_PERCENT, FLOWS, INSTRUMENTS, PER_TONNE_OF_AMMONIA
from central.crosscheck.series import median, robust_sd
from central.plant.model import Plant
from central.plant.names import AIR_LIKE_O2_PERCENT, Floats, Integers, Mask

_AIR_STREAMS = ("air_primary", "air_secondary", "air_seal")
_INERT_SHARE_OF_AIR = 1 - AIR_O2_PERCENT / 100
# NH3 + 2 O2 -> HNO3 + H2O. The few per cent that burn to N2 and N2O take less, and leave some gas behind.
_GAS_USED_NM3_PER_T_AMMONIA = 1.94 * 22.4 / 0.017031
_BALANCE_HOURS = 30 * 24  # the balance is the median over periods of about this length
_LEAST_BALANCE_HOURS = 6


class Imbalance(NamedTuple):
    """Hours in which the air balance does not close, and the meter that is most likely wrong."""

    name: str
    rows: Integers
    implied: Floats  # what that meter would read if the balance closed
    compared_with: tuple[str, ...]
    or_else: tuple[str, ...]  # the meters that could be wrong instead


def possible_hours(values: dict[str, Floats], no_signal: dict[str, Mask]) -> Iterator[tuple[str, Mask]]:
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


def air_imbalances(values: dict[str, Floats], usable: dict[str, Mask], plant: Plant) -> Iterator[Imbalance]:
    """Yield the hours in which the metered air does not match the air that the other instruments imply.

    `usable` marks each instrument's steady hours that belong to no other anomaly.
    """
    witness = next((name for name in ("stack_flow", "ammonia_flow") if name in values), None)
    if witness is None or not {"air_primary", "o2"} <= values.keys():
        return
    streams = [name for name in _AIR_STREAMS if name in values]
    estimates = {name: flow for name, flow in plant.stated_air_nm3_per_h().items() if name not in values}
    is_usable = np.all([usable[name] for name in (*streams, "o2", witness)], axis=0)
    rows = np.flatnonzero(is_usable & (values["o2"] < AIR_LIKE_O2_PERCENT) & (values[witness] > 0))
    if len(rows) < _LEAST_BALANCE_HOURS:
        return
    metered = sum(values[name][rows] for name in streams) + sum(estimates.values())
    needed = _needed_air(witness, values[witness][rows], values["o2"][rows])
    excess = np.log(np.maximum(metered, 1) / needed)

    settings = plant.cross_checks
    limit = math.log1p((settings.flow_percent if witness == "stack_flow" else settings.other_percent) / 100)
    suspects: dict[str, list[Integers]] = {}
    for period in np.array_split(np.arange(len(rows)), max(round(len(rows) / _BALANCE_HOURS), 1)):
        imbalance = median(excess[period])
        if abs(imbalance) < limit / 2:
            continue
        uncertainty = 3 * robust_sd(excess[period] - imbalance) / math.sqrt(len(period))
        dead = [name for name in streams if median(values[name][rows[period]]) <= INSTRUMENTS[name].floor]
        if imbalance < 0 and "air_secondary" not in {*streams, *estimates}:
            continue  # the rest may be secondary air that has no meter
        if imbalance < 0 and dead and -imbalance > limit / 2 + uncertainty:
            suspects.setdefault(dead[0], []).append(period)
        elif abs(imbalance) > limit + uncertainty:
            suspects.setdefault("air_primary", []).append(period)
    for name, periods in suspects.items():
        within = np.concatenate(periods)
        implied = np.maximum(values[name][rows] + needed - metered, 0)[within]
        or_else = (*streams[1:], witness) if name == "air_primary" else ()
        yield Imbalance(name, rows[within], implied, (witness, "o2"), or_else)


def _needed_air(witness: str, flow: Floats, o2_percent: Floats) -> Floats:
    """Return the total air in Nm3/h that the stack flow or the ammonia flow implies at this dry O2."""
    flue_gas_per_air = _INERT_SHARE_OF_AIR / (1 - o2_percent / 100)
    if witness == "stack_flow":
        return flow / flue_gas_per_air
    return flow * _GAS_USED_NM3_PER_T_AMMONIA / (1 - flue_gas_per_air)
