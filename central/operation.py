"""Decides whether the plant ran. No other module of central makes this decision.

The decision has two steps.

1. `metered_share` reads the plant's own indication: `operating`, or else the ammonia meter. It serves any
   step of time, so minute rows and hourly means follow the same rule.
2. `decide_operation` holds each hour of that against the operating signals: ammonia, acid, gas flow, the
   analysers and the gauze temperature. One meter cannot stop the plant while the others show it running.

docs/reference/methods.md gives the rules as tables.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np

from central.arrays import lasting, latest, quick_quantile, repeats
from central.plant.model import Plant
from central.plant.names import AIR_LIKE_O2_PERCENT, LIT_GAUZE_CELSIUS, POSSIBLE, Floats, Mask

GAS_FLOWS = ("air_primary", "reactor_gas_flow", "stack_flow")
# Each operating signal that grows with the load: its instruments, and the least that any running plant shows.
_LOAD_SIGNALS = {
    "ammonia": (("ammonia_flow",), 0.1),
    "acid": (("acid_production",), 1.0),
    "gas": (GAS_FLOWS, 1000.0),
    "analysers": (("n2o", "n2o_primary"), 20.0),
}
# Shares of an instrument's level at low load. Between the two, a signal shows nothing.
_RUNNING_SHARE, _STOPPED_SHARE = 0.3, 0.1
_COLD_GAUZE_CELSIUS = 300.0
_LEAST_O2_PERCENT = 0.05  # less is a dead sensor, not tail gas
_LINGER_HOURS = 3  # for which air, acid and N2O may outlast a trip
_MOST_OF_HOUR = 0.8  # a part of an hour that is this large speaks for the whole
_STILL_EMITTING_SHARE = 0.75  # of the N2O before the stop
_RUNNING, _STOPPED = 1, -1  # what a signal shows; 0 is nothing


@dataclass(frozen=True)
class Operation:
    """The decision for each hour, and where the operating signals disagreed with the plant's indication."""

    share: Floats  # of the hour in which the plant ran; NaN where that is not known
    metered: Floats  # the same by `operating` or the ammonia meter alone
    idle_ammonia_t_per_h: float
    doubted: Mask  # a meter's stop that counts, although some signals show the plant running
    # Every stop that signals contradict: overruled, doubted, or stated in a file.
    contradicted: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))
    # Counts as operating because `operating` says so, although most signals show no production.
    idling: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))
    # By instrument: the contradicted stops in which it shows the plant running.
    shown_running_by: Mapping[str, Mask] = field(default_factory=dict)

    @property
    def revived(self) -> Mask:
        """The hours that count as operating, where the meter says stopped or nothing."""
        return self.share > np.nan_to_num(self.metered)

    @property
    def halted(self) -> Mask:
        """The hours that count as stopped, where the meter does not say so."""
        return np.equal(self.share, 0) & np.not_equal(self.metered, 0)

    def cut(self, span: slice) -> "Operation":
        """Return the same decision for some of the hours."""
        members = {member.name: getattr(self, member.name) for member in fields(self)}
        members |= {key: value[span] for key, value in members.items() if isinstance(value, np.ndarray)}
        members["shown_running_by"] = {name: hours[span] for name, hours in self.shown_running_by.items()}
        return Operation(**members)


def share_by_ammonia(ammonia_t_per_h: Floats, idle_t_per_h: float) -> Floats:
    """Return 1 where ammonia flows, 0 where the meter idles, and NaN for no value or a fault code."""
    is_reading = (ammonia_t_per_h > -1) & (ammonia_t_per_h <= POSSIBLE["ammonia_flow"][1])
    return np.where(is_reading, ammonia_t_per_h > idle_t_per_h, np.nan)


def metered_share(operating: Floats, ammonia_t_per_h: Floats, idle_t_per_h: float) -> Floats:
    """Return the share of each step of time in which the plant ran, by `operating` or else by ammonia."""
    return np.where(_is_share(operating), operating, share_by_ammonia(ammonia_t_per_h, idle_t_per_h))


def decide_operation(
    plant: Plant,
    values: Mapping[str, Floats],
    while_stopped: Mapping[str, Floats],
    settled: Mask,
    assumed: Mask | None = None,
) -> Operation:
    """Decide for each of a series of consecutive hours for how much of it the plant ran.

    `settled` are the hours whose share a person has stated in a correction, which always counts. `assumed`
    are those that a gateway called operating only because it could not tell.
    """
    nothing = np.full(len(settled), np.nan)
    stated, ammonia = values.get("operating", nothing), values.get("ammonia_flow", nothing)
    idle_t_per_h = plant.idle_ammonia_t_per_h(ammonia)
    metered = metered_share(stated, ammonia, idle_t_per_h)
    ammonia_flows = share_by_ammonia(ammonia, idle_t_per_h) == 1
    signals = _Signals(values, while_stopped, metered, idle_t_per_h)

    # A stop that a file states while ammonia flows is a person's word, not a meter's.
    unstated = signals.of_stopped_part | ~_is_share(stated)
    by_meter = unstated | ((stated == 0) & signals.stopped("ammonia"))
    # The means of an hour's running part say nothing of its stopped part.
    is_open = ~settled & (metered != 1) & (signals.of_stopped_part | ~(metered > 0))
    contradicted = is_open & (signals.show_running(by_meter) | (unstated & signals.show_n2o_going_on()))
    # In the first minutes of a real stop, the signals still read as before.
    beside_stop = _beside((metered < 1) & ~contradicted)
    contradicted &= ~(beside_stop & ((metered > 0) | ~_beside(contradicted)))
    overruled = by_meter & signals.prove_running(contradicted)
    doubted = by_meter & contradicted & ~overruled & (metered < _MOST_OF_HOUR)

    may_stop = ~settled & ~signals.of_stopped_part & ~ammonia_flows
    idling = may_stop & (metered > 0) & signals.show_no_production()
    halted = may_stop & signals.show_only_a_stop()
    if assumed is not None:
        halted |= idling & assumed

    share = metered.copy()
    share[halted] = 0
    share[overruled] = 1
    shown_by = {name: hours & contradicted for name, hours in signals.running_by_instrument.items()}
    return Operation(share, metered, idle_t_per_h, doubted, contradicted, idling & ~halted, shown_by)


def whole_hour_mean(running: Floats, stopped: Floats, share: Floats) -> Floats:
    """Return the mean of an hour whose stop was overruled, from the means of its two parts."""
    stopped_alone = np.where(share <= 1 - _MOST_OF_HOUR, stopped, np.nan)
    both = np.where(np.isnan(stopped), running, running * share + stopped * (1 - share))
    return np.where(np.isnan(running), stopped_alone, both)


class _Signals:
    """What each operating signal shows in each hour: running, stopped or nothing."""

    def __init__(
        self,
        values: Mapping[str, Floats],
        while_stopped: Mapping[str, Floats],
        metered: Floats,
        idle_t_per_h: float,
    ) -> None:
        self._nothing = np.full(len(metered), np.nan)
        self._values, self._while_stopped, self._metered = values, while_stopped, metered
        # Where the means of the stopped part were kept, they alone speak of the stop.
        self.of_stopped_part = np.zeros(len(metered), dtype=bool)
        for column in while_stopped.values():
            self.of_stopped_part |= ~np.isnan(column)
        self.running_by_instrument: dict[str, Mask] = {}
        self._shown = {signal: self._by_load(*rule) for signal, rule in _LOAD_SIGNALS.items()}
        self._shown["ammonia"][np.abs(self._reading("ammonia_flow")) <= idle_t_per_h] = _STOPPED
        self._shown["gauzes"] = self._by_gauze_temperature()
        self._add_oxygen()
        self._for_running = np.sum([self.running(signal) for signal in self._shown], axis=0)
        self._for_stop = np.sum([self.stopped(signal) for signal in self._shown], axis=0)

    def running(self, signal: str) -> Mask:
        return np.equal(self._shown[signal], _RUNNING)

    def stopped(self, signal: str) -> Mask:
        return np.equal(self._shown[signal], _STOPPED)

    def show_running(self, by_meter: Mask) -> Mask:
        """Two signals or more show the plant running, and no more than that show a stop."""
        shown: Mask = (self._for_running >= 2) & (self._for_running >= self._for_stop)
        # Gauzes cool slowly and analysers hold their last gas, so they count only beside some flow.
        shown &= ~self.stopped("gas") | self.running("ammonia") | self.running("acid")
        shown &= (by_meter & (self._for_stop < 2)) | ~self._may_be_held()
        # Air and acid run on after a trip. Against ammonia and the analysers, they must keep it up.
        tied = shown & (self._for_running == self._for_stop) & ~self.running("analysers")
        shown &= ~tied | lasting(tied, _LINGER_HOURS - 1)
        return shown

    def prove_running(self, contradicted: Mask) -> Mask:
        """Return the contradicted stops in which the signals leave no doubt that the plant ran."""
        majority = contradicted & (self._for_running >= 2) & (self._for_running > self._for_stop)
        reacting = self.running("ammonia") | self.running("acid") | self.running("gauzes")
        making_acid = contradicted & self.running("acid") & ~_is_flat(self._reading("acid_production"))
        proved: Mask = (majority & reacting) | lasting(majority | making_acid, _LINGER_HOURS)
        return proved

    def show_n2o_going_on(self) -> Mask:
        """One device may give every flow as 0. In a real stop, N2O does not stay at its level for hours."""
        n2o = self._reading("n2o")
        measured = self._values.get("n2o", self._nothing)
        last_running = latest((self._metered > 0) & ~np.isnan(measured))
        goes_on = (self._metered == 0) & (last_running >= 0) & ~_is_flat(n2o)
        goes_on &= n2o > _STILL_EMITTING_SHARE * measured[last_running]
        goes_on &= self.running("analysers") & ~self.stopped("gauzes") & ~self._o2_is_air()
        return lasting(goes_on, _LINGER_HOURS)

    def show_only_a_stop(self) -> Mask:
        """No signal shows the plant running, and acid shows a stop, or ammonia or the gauzes do with another."""
        cold = (self.stopped("ammonia") | self.stopped("gauzes")) & (self._for_stop >= 2)
        shown: Mask = (self._for_running == 0) & (self.stopped("acid") | cold)
        return shown

    def show_no_production(self) -> Mask:
        """The feed has stopped and most signals agree, as when only the air compressor runs."""
        no_feed = self.stopped("ammonia")
        if "ammonia_flow" not in self._values:
            no_feed = self.stopped("acid")
        shown: Mask = no_feed & (self._for_stop > self._for_running)
        return shown

    def _reading(self, name: str) -> Floats:
        values = self._values.get(name, self._nothing)
        return np.where(self.of_stopped_part, self._while_stopped.get(name, self._nothing), values)

    def _by_load(self, names: tuple[str, ...], least: float) -> Floats:
        load = self._nothing
        for name in names:
            if name in self._values or name in self._while_stopped:
                reading = self._reading(name)
                is_possible = (reading > -10 * least) & (reading <= POSSIBLE[name][1])
                relative = np.where(is_possible, reading / self._level_at_low_load(name, least), np.nan)
                self.running_by_instrument[name] = relative > _RUNNING_SHARE
                load = np.fmax(load, relative)
        return (load > _RUNNING_SHARE).astype(float) - (load < _STOPPED_SHARE)

    def _level_at_low_load(self, name: str, least: float) -> float:
        """Return the 10th percentile of an instrument's readings in the operating hours."""
        values = self._values.get(name, self._nothing)
        readings = values[(self._metered > 0) & (values > least) & np.isfinite(values)]
        return quick_quantile(readings, 0.1) if len(readings) else least

    def _by_gauze_temperature(self) -> Floats:
        celsius = self._reading("oxidation_temperature")
        coldest, hottest = POSSIBLE["oxidation_temperature"]
        alight = (celsius > LIT_GAUZE_CELSIUS) & (celsius <= hottest)
        self.running_by_instrument["oxidation_temperature"] = alight
        return alight.astype(float) - ((celsius < _COLD_GAUZE_CELSIUS) & (celsius >= coldest))

    def _add_oxygen(self) -> None:
        """O2 and N2O often share a sample line, so they are one signal. O2 speaks where N2O does not."""
        o2_percent, shown = self._reading("o2"), self._shown["analysers"]
        is_tail_gas = (o2_percent > _LEAST_O2_PERCENT) & (o2_percent < AIR_LIKE_O2_PERCENT)
        self.running_by_instrument["o2"] = is_tail_gas
        shown[(shown == 0) & is_tail_gas] = _RUNNING
        shown[self._o2_is_air() & ~self.running_by_instrument.get("n2o", np.asarray(False))] = _STOPPED

    def _o2_is_air(self) -> Mask:
        o2_percent = self._reading("o2")
        return (o2_percent > AIR_LIKE_O2_PERCENT) & (o2_percent <= POSSIBLE["o2"][1])

    def _may_be_held(self) -> Mask:
        """Gas and acid disagree, and the one that shows running may be a held value or a day's total."""
        gas = next((self._reading(name) for name in GAS_FLOWS if name in self._values), self._nothing)
        gas_is_held = _is_flat(gas)
        if gas_is_held[self._metered > 0].all():  # a flow that never moves says nothing by standing still
            gas_is_held &= ~self.stopped("ammonia")
        acid_is_held = _is_flat(self._reading("acid_production"))
        return (self.stopped("acid") & gas_is_held) | (self.stopped("gas") & acid_is_held)


def _is_share(operating: Floats) -> Mask:
    return (operating >= 0) & (operating <= 1)


def _is_flat(values: Floats) -> Mask:
    """Return the hours that have the same value as the hour before or after."""
    lengths = repeats(values)[1]
    return np.repeat(lengths > 1, lengths)


def _beside(hours: Mask) -> Mask:
    """Return the hours just before and just after these."""
    padded = np.pad(hours, 1)
    beside: Mask = padded[:-2] | padded[2:]
    return beside
