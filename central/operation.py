"""Decides whether the plant ran. No other module of central makes this decision.

The decision has two steps.

1. `metered_share` reads the plant's own indication: `operating`, or else the ammonia meter. It works for
   rows of any length, so minute rows and hourly means follow the same rule.
2. `decide_operation` compares that indication, hour by hour, with the operating signals: ammonia, acid, gas
   flow, the analysers and the gauze temperature. If one meter shows a stop but the other instruments clearly
   show the plant running, the stop is overruled and the hour counts as operating. If they
   show that only air flows, the hour counts as stopped. If `operating` says running and they all read zero,
   they may have failed together, and the hour is a gap.

docs/reference/methods.md gives the rules as tables.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np

from central.arrays import last_true_index, longer_than, quick_quantile, repeats, runs
from central.plant.model import Plant
from central.plant.names import AIR_LIKE_O2_PERCENT, LIT_GAUZE_CELSIUS, POSSIBLE, Floats, Mask

GAS_FLOWS = ("air_primary", "reactor_gas_flow", "stack_flow")
# The operating signals that rise with the load: signal -> its instruments, and the lowest reading of any
# running plant, in central's unit.
_LOAD_SIGNALS = {
    "ammonia": (("ammonia_flow",), 0.1),
    "acid": (("acid_production",), 1.0),
    "gas": (GAS_FLOWS, 1000.0),
    "analysers": (("n2o", "n2o_primary"), 20.0),
}
# Thresholds, as shares of an instrument's level at low load. Between the two, a signal is undecided.
_RUNNING_SHARE = 0.3
_STOPPED_SHARE = 0.1
_COLD_GAUZE_CELSIUS = 300.0
_LEAST_LIVE_CELSIUS = 1.0  # a lower reading may come from a dead transmitter
_LEAST_TURNDOWN = 0.15  # of full load; ammonia or acid below this is a meter that idles
_LEAST_O2_PERCENT = 0.05  # a lower reading comes from a dead sensor, not from tail gas
_LINGER_HOURS = 3  # how long air, acid and N2O may continue after a trip
_MOST_OF_HOUR = 0.8  # a part of an hour that is at least this large represents the whole hour
_STILL_EMITTING_SHARE = 0.75  # of the N2O before the stop
_RUNNING, _STOPPED = 1, -1  # a signal's state; 0 means undecided


@dataclass(frozen=True)
class Operation:
    """The decision for each hour, and where the operating signals disagreed with the plant's indication."""

    share: Floats  # the share of the hour in which the plant ran; NaN where that is not known
    metered: Floats  # the same share according to `operating` or the ammonia meter alone
    idle_ammonia_t_per_h: float  # an ammonia reading up to this level means no flow
    doubted: Mask  # suspect stops: a meter's stop is accepted, although some signals show the plant running
    # Every stop that the signals contradict, whether it is overruled, suspect, or stated in a file.
    contradicted: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))
    # Hours that count as operating because `operating` says so, although most signals show no production.
    idling: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))
    # By instrument: the contradicted stops in which it shows the plant running.
    shown_running_by: Mapping[str, Mask] = field(default_factory=dict)
    # The hours of `idling` in which every signal reads zero or nothing. Their readings are not measurements.
    silent: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))
    # Hours that count as stopped against `operating`, on the evidence of zero readings alone.
    unproved_stops: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))

    @property
    def overruled_stops(self) -> Mask:
        """The hours in which the plant counts as operating for longer than the meter shows."""
        return self.share > np.nan_to_num(self.metered)

    @property
    def inferred_stops(self) -> Mask:
        """The hours that count as stopped, although the meter does not show a full stop."""
        return np.equal(self.share, 0) & np.not_equal(self.metered, 0)

    def cut(self, span: slice) -> "Operation":
        """Return the decision for a slice of the hours."""
        members = {member.name: getattr(self, member.name) for member in fields(self)}
        members |= {key: value[span] for key, value in members.items() if isinstance(value, np.ndarray)}
        members["shown_running_by"] = {name: hours[span] for name, hours in self.shown_running_by.items()}
        return Operation(**members)


def share_by_ammonia(ammonia_t_per_h: Floats, idle_t_per_h: float) -> Floats:
    """Return 1 where ammonia flows, 0 where the meter idles, and NaN for no value or a fault code."""
    is_reading = (ammonia_t_per_h > -1) & (ammonia_t_per_h <= POSSIBLE["ammonia_flow"][1])
    return np.where(is_reading, ammonia_t_per_h > idle_t_per_h, np.nan)


def metered_share(operating: Floats, ammonia_t_per_h: Floats, idle_t_per_h: float) -> Floats:
    """Return the share of each row's time in which the plant ran, from `operating` or else from ammonia."""
    return np.where(_is_valid_share(operating), operating, share_by_ammonia(ammonia_t_per_h, idle_t_per_h))


def decide_operation(
    plant: Plant,
    values: Mapping[str, Floats],
    while_stopped: Mapping[str, Floats],
    settled: Mask,
    assumed: Mask | None = None,
) -> Operation:
    """Decide, for each of a series of consecutive hours, the share of the hour in which the plant ran.

    `values` are the hourly means by instrument, and `while_stopped` the means over each hour's stopped part.
    `settled` marks the hours whose share a person has stated in a correction; that share is always accepted.
    `assumed` marks the hours that a gateway recorded as operating only because it had no information.
    """
    # 1. Read the plant's own indication, and the state of each operating signal.
    all_missing = np.full(len(settled), np.nan)
    stated = values.get("operating", all_missing)
    ammonia = values.get("ammonia_flow", all_missing)
    idle_t_per_h = plant.idle_ammonia_t_per_h(ammonia)
    metered = metered_share(stated, ammonia, idle_t_per_h)
    ammonia_flows = share_by_ammonia(ammonia, idle_t_per_h) == 1
    signals = _OperatingSignals(values, while_stopped, metered, idle_t_per_h)

    # 2. Find the stops that the signals contradict. Only a meter's stop can be overruled: if a file states a
    # stop while ammonia flows, that stop was entered by a person.
    unstated = signals.has_stopped_means | ~_is_valid_share(stated)
    by_meter = unstated | ((stated == 0) & signals.stopped("ammonia"))
    # The means of an hour's running part give no information about its stopped part.
    can_be_checked = ~settled & (metered != 1) & (signals.has_stopped_means | ~(metered > 0))
    contradicted = can_be_checked & (
        signals.show_running(by_meter) | (unstated & signals.show_n2o_continuing())
    )
    # In the first minutes of a real stop, the signals still read as before.
    next_to_stop = _adjacent_hours((metered < 1) & ~contradicted)
    contradicted &= ~(next_to_stop & ((metered > 0) | ~_adjacent_hours(contradicted)))
    overruled = by_meter & signals.prove_running(contradicted)
    suspect = by_meter & contradicted & ~overruled & (metered < _MOST_OF_HOUR)

    # 3. Find the hours in which the signals show a stop, whatever the plant's indication is.
    is_said_to_run = _is_valid_share(stated) & (stated > 0)
    if assumed is not None:
        is_said_to_run &= ~assumed
    may_stop = ~settled & ~signals.has_stopped_means
    no_reaction = may_stop & signals.show_no_reaction()
    no_production = signals.show_only_a_stop() | ((metered > 0) & signals.show_no_production())
    seems_stopped = no_reaction | (may_stop & ~ammonia_flows & no_production)
    silent = seems_stopped & is_said_to_run & signals.show_nothing()
    # Against `operating`, zeros prove a stop only in the hours next to one. Otherwise some instrument must
    # show that it still works.
    is_proved = signals.show_cold_or_air() | _brief_and_beside(silent, metered == 0)
    is_confirmed = (no_reaction | silent) & (is_proved | signals.running("gas"))
    halted = seems_stopped & (~is_said_to_run | is_confirmed)
    if plant.general.idle_ammonia_t_per_h is not None:  # a level that a person has set is not overruled
        halted &= is_said_to_run | ~ammonia_flows
    idling = seems_stopped & ~halted

    share = metered.copy()
    share[halted] = 0
    share[overruled] = 1
    return Operation(
        share=share,
        metered=metered,
        idle_ammonia_t_per_h=idle_t_per_h,
        doubted=suspect,
        contradicted=contradicted,
        idling=idling,
        shown_running_by={
            name: hours & contradicted for name, hours in signals.running_by_instrument.items()
        },
        silent=silent & ~halted,
        unproved_stops=halted & is_said_to_run & ~is_proved,
    )


def whole_hour_mean(running: Floats, stopped: Floats, share: Floats) -> Floats:
    """Return the mean of an hour whose stop was overruled, from the means of its two parts.

    `share` is the share of the hour that the `running` mean covers.
    """
    stopped_alone = np.where(share <= 1 - _MOST_OF_HOUR, stopped, np.nan)
    both = np.where(np.isnan(stopped), running, running * share + stopped * (1 - share))
    return np.where(np.isnan(running), stopped_alone, both)


class _OperatingSignals:
    """The state of each operating signal in each hour: running, stopped or undecided.

    Each `show_...` method returns the hours in which the signals meet the condition in its docstring.
    """

    def __init__(
        self,
        values: Mapping[str, Floats],
        while_stopped: Mapping[str, Floats],
        metered: Floats,
        idle_t_per_h: float,
    ) -> None:
        self._all_missing = np.full(len(metered), np.nan)
        self._values = values
        self._while_stopped = while_stopped
        self._metered = metered
        # Where an hour has means of its stopped part, only those means are used to check the stop.
        self.has_stopped_means = np.zeros(len(metered), dtype=bool)
        for column in while_stopped.values():
            self.has_stopped_means |= ~np.isnan(column)
        self.running_by_instrument: dict[str, Mask] = {}
        self._states = {signal: self._state_by_load(*rule) for signal, rule in _LOAD_SIGNALS.items()}
        self._states["ammonia"][np.abs(self._reading("ammonia_flow")) <= idle_t_per_h] = _STOPPED
        self._states["ammonia"][self._is_turned_off("ammonia_flow") & ~self.running("ammonia")] = _STOPPED
        self._states["gauzes"] = self._state_by_gauze_temperature()
        self._add_oxygen()
        self._running_count = np.sum([self.running(signal) for signal in self._states], axis=0)
        self._stopped_count = np.sum([self.stopped(signal) for signal in self._states], axis=0)

    def running(self, signal: str) -> Mask:
        return np.equal(self._states[signal], _RUNNING)

    def stopped(self, signal: str) -> Mask:
        return np.equal(self._states[signal], _STOPPED)

    def show_running(self, by_meter: Mask) -> Mask:
        """At least two signals show the plant running, and no greater number show a stop."""
        hours: Mask = (self._running_count >= 2) & (self._running_count >= self._stopped_count)
        # Gauzes cool slowly and analysers keep their last gas, so they count only if something still flows.
        hours &= ~self.stopped("gas") | self.running("ammonia") | self.running("acid")
        hours &= (by_meter & (self._stopped_count < 2)) | ~self._may_be_held()
        # Air and acid continue after a trip. So a tie without the analysers counts only if it lasts.
        tied = hours & (self._running_count == self._stopped_count) & ~self.running("analysers")
        hours &= ~tied | longer_than(tied, _LINGER_HOURS - 1)
        return hours

    def prove_running(self, contradicted: Mask) -> Mask:
        """Return the contradicted stops in which the signals are clear enough to overrule the stop."""
        majority = contradicted & (self._running_count >= 2) & (self._running_count > self._stopped_count)
        reacting = self.running("ammonia") | self.running("acid") | self.running("gauzes")
        making_acid = contradicted & self.running("acid") & ~_is_flat(self._reading("acid_production"))
        proved: Mask = (majority & reacting) | longer_than(majority | making_acid, _LINGER_HOURS)
        return proved

    def show_n2o_continuing(self) -> Mask:
        """N2O stays near its earlier level for hours, which does not happen in a real stop.

        This catches a single faulty device that reports every flow as 0.
        """
        n2o = self._reading("n2o")
        measured = self._values.get("n2o", self._all_missing)
        last_running = last_true_index((self._metered > 0) & ~np.isnan(measured))
        continues = (self._metered == 0) & (last_running >= 0) & ~_is_flat(n2o)
        continues &= n2o > _STILL_EMITTING_SHARE * measured[last_running]
        continues &= self.running("analysers") & ~self.stopped("gauzes") & ~self._o2_is_air()
        return longer_than(continues, _LINGER_HOURS)

    def show_only_a_stop(self) -> Mask:
        """No signal shows the plant running, and there is evidence of a stop.

        The evidence is the acid signal alone, or two signals of which one is ammonia or the gauzes.
        """
        no_reaction = (self.stopped("ammonia") | self.stopped("gauzes")) & (self._stopped_count >= 2)
        hours: Mask = (self._running_count == 0) & (self.stopped("acid") | no_reaction)
        return hours

    def show_no_reaction(self) -> Mask:
        """At least two signals show that no ammonia burns, and none that it does. Air may still flow."""
        reaction_signals = [signal for signal in self._states if signal != "gas"]
        stopped_count = np.sum([self.stopped(signal) for signal in reaction_signals], axis=0)
        # Acid at a constant rate may be a day's total, which says nothing about the hour.
        making_acid = self.running("acid") & ~_is_flat(self._reading("acid_production"))
        reacting = self.running("ammonia") | self.running("gauzes") | self.running("analysers")
        hours: Mask = (stopped_count >= 2) & ~reacting
        hours &= ~longer_than(hours & making_acid, _LINGER_HOURS)
        return hours

    def show_cold_or_air(self) -> Mask:
        """The gauzes are cold or the sample is air, by a reading that a dead instrument does not give."""
        is_cold = self.stopped("gauzes") & (self._reading("oxidation_temperature") > _LEAST_LIVE_CELSIUS)
        return is_cold | self._o2_is_air()

    def show_nothing(self) -> Mask:
        """No signal shows the plant running, and the gas flows and the analysers read zero or nothing."""
        hours: Mask = self._running_count == 0
        for signal in ("gas", "analysers"):
            has_no_value = np.isnan([self._reading(name) for name in _LOAD_SIGNALS[signal][0]]).all(axis=0)
            hours &= self.stopped(signal) | has_no_value
        return hours

    def show_no_production(self) -> Mask:
        """The feed has stopped and most signals agree, as when only the air compressor runs."""
        no_feed = self.stopped("ammonia")
        if "ammonia_flow" not in self._values:
            no_feed = self.stopped("acid")
        hours: Mask = no_feed & (self._stopped_count > self._running_count)
        return hours

    def _reading(self, name: str) -> Floats:
        """Return an instrument's mean over the stopped part where the hour has such means, else its mean."""
        values = self._values.get(name, self._all_missing)
        return np.where(self.has_stopped_means, self._while_stopped.get(name, self._all_missing), values)

    def _state_by_load(self, names: tuple[str, ...], lowest_running: float) -> Floats:
        """Return the state of a signal that rises with the load, from the highest of its instruments."""
        load = self._all_missing
        for name in names:
            if name in self._values or name in self._while_stopped:
                reading = self._reading(name)
                is_possible = (reading > -10 * lowest_running) & (reading <= POSSIBLE[name][1])
                relative_load = np.where(
                    is_possible, reading / self._level_at_low_load(name, lowest_running), np.nan
                )
                self.running_by_instrument[name] = relative_load > _RUNNING_SHARE
                load = np.fmax(load, relative_load)
        return _signal_states(running=load > _RUNNING_SHARE, stopped=load < _STOPPED_SHARE)

    def _level_at_low_load(self, name: str, lowest_running: float) -> float:
        """Return the 10th percentile of an instrument's readings in the operating hours."""
        values = self._values.get(name, self._all_missing)
        readings = values[(self._metered > 0) & (values > lowest_running) & np.isfinite(values)]
        if not len(readings):
            return lowest_running
        if name in ("ammonia_flow", "acid_production"):
            readings = readings[readings > _LEAST_TURNDOWN * quick_quantile(readings, 0.9)]
        return quick_quantile(readings, 0.1)

    def _is_turned_off(self, name: str) -> Mask:
        """Return the hours in which a flow is too small a part of its full load to keep the gauzes alight."""
        values = self._values.get(name, self._all_missing)
        flowing = values[(values > 0) & (values <= POSSIBLE[name][1])]
        full_load = quick_quantile(flowing, 0.75) if len(flowing) else 0.0
        return np.abs(self._reading(name)) < _STOPPED_SHARE * full_load

    def _state_by_gauze_temperature(self) -> Floats:
        celsius = self._reading("oxidation_temperature")
        coldest, hottest = POSSIBLE["oxidation_temperature"]
        is_lit = (celsius > LIT_GAUZE_CELSIUS) & (celsius <= hottest)
        self.running_by_instrument["oxidation_temperature"] = is_lit
        return _signal_states(running=is_lit, stopped=(celsius < _COLD_GAUZE_CELSIUS) & (celsius >= coldest))

    def _add_oxygen(self) -> None:
        """Add O2 to the analysers' signal, in the hours in which N2O does not show the plant running.

        O2 and N2O count as one signal, because they often share a sample line.
        """
        o2_percent = self._reading("o2")
        states = self._states["analysers"]
        is_tail_gas = (o2_percent > _LEAST_O2_PERCENT) & (o2_percent < AIR_LIKE_O2_PERCENT)
        self.running_by_instrument["o2"] = is_tail_gas
        states[(states == 0) & is_tail_gas] = _RUNNING
        states[self._o2_is_air() & ~self.running_by_instrument.get("n2o", np.asarray(False))] = _STOPPED

    def _o2_is_air(self) -> Mask:
        o2_percent = self._reading("o2")
        return (o2_percent > AIR_LIKE_O2_PERCENT) & (o2_percent <= POSSIBLE["o2"][1])

    def _may_be_held(self) -> Mask:
        """Return the hours in which gas or acid shows a stop while the other one is constant.

        A constant reading may be a held value or a day's total, and so does not prove that the plant ran.
        """
        gas = next((self._reading(name) for name in GAS_FLOWS if name in self._values), self._all_missing)
        gas_is_held = _is_flat(gas)
        if gas_is_held[
            self._metered > 0
        ].all():  # this flow is always constant, so that is no sign of a fault
            gas_is_held &= ~self.stopped("ammonia")
        acid_is_held = _is_flat(self._reading("acid_production"))
        return (self.stopped("acid") & gas_is_held) | (self.stopped("gas") & acid_is_held)


def _signal_states(running: Mask, stopped: Mask) -> Floats:
    """Return `_RUNNING` (1), `_STOPPED` (−1) or 0 for each hour."""
    return running.astype(float) - stopped


def _is_valid_share(operating: Floats) -> Mask:
    return (operating >= 0) & (operating <= 1)


def _is_flat(values: Floats) -> Mask:
    """Return the hours that have the same value as the hour before or after."""
    lengths = repeats(values)[1]
    return np.repeat(lengths > 1, lengths)


def _brief_and_beside(hours: Mask, others: Mask) -> Mask:
    """Return the sequences of marked hours that touch one of `others`, and are as short as a trip's tail."""
    starts, ends = runs(hours)
    touches = _adjacent_hours(others)
    kept = hours.copy()
    kept[hours] = np.repeat(
        (ends - starts <= _LINGER_HOURS) & (touches[starts] | touches[ends - 1]), ends - starts
    )
    return kept


def _adjacent_hours(hours: Mask) -> Mask:
    """Return the hours just before and just after the marked hours."""
    padded = np.pad(hours, 1)
    adjacent: Mask = padded[:-2] | padded[2:]
    return adjacent
