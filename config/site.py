"""The tables of the site file as typed structs. docs/reference/settings.md explains each key."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from config.bus import Bit, Bus, Device, ValueSource
from config.mqtt import Mqtt
from config.output import ModbusOutput
from config.value_types import Duration, Pin, Positive, Seconds, Share, Text, Unit, Word

MAX_CHANNELS = 512

Basis = Literal["wet", "dry", "gauge", "absolute"]
SignalName = Literal["abatement_bypass", "start_up", "shut_down"]


class GatewaySettings(Struct, frozen=True, kw_only=True):
    """The `[gateway]` table: the gateway's id, its timing and its storage."""

    id: Text
    data_dir: Text
    sample_seconds: Annotated[float, Meta(ge=0.1, le=3600)] = 2.0  # length of a scan cycle
    period_seconds: Annotated[float, Meta(ge=1, le=3600)] = 3600.0  # length of an averaging period
    min_coverage: Share = 0.8  # fraction of the expected samples that a valid mean needs
    timezone: Text = "UTC"
    sync_seconds: Seconds = 10.0  # a power cut loses at most this many seconds of samples
    retention_days: Positive = 3653.0  # beyond either limit, the oldest raw blocks are deleted
    retention_mib: Positive = 8192.0
    max_gap_days: Positive = 100.0  # a longer gap is at first taken for a wrong system date
    expect_time_sync: bool = True  # False: no alarm for an unsynchronised clock
    control_socket: Text | None = None

    @property
    def sample_ms(self) -> int:
        return round(self.sample_seconds * 1000)

    @property
    def period_ms(self) -> int:
        return round(self.period_seconds * 1000)


class Permitted(Struct, frozen=True):
    """The permitted range of a channel's mean. Both limits are inclusive, and either may be left out."""

    min: float | None = None
    max: float | None = None


class Channel(ValueSource, frozen=True, kw_only=True):
    """A `[channel.NAME]` table: one measured quantity, with its scaling and its limits."""

    unit: Unit
    point: Text | None = None  # takes defaults from this point of the device's profile
    scale: float = 1.0  # value = raw value * scale + offset
    offset: float = 0.0
    loop_range: tuple[float, float] | None = None  # the values at 4 mA and at 20 mA
    measuring_range: tuple[float, float] | None = None
    beyond_range: Literal["exclude", "cap"] = "exclude"
    frozen_seconds: Duration | None = None  # a value that is unchanged for this long is a fault
    basis: Basis | None = None
    permitted: Permitted | None = None
    min_coverage: Share | None = None  # overrides the gateway's
    column: Text | None = None  # its column in a logged file; by default the channel's name
    no_value: list[float] | None = None  # raw values that mean "no measurement"
    id: Text | None = None  # stays the same when the channel is renamed; see `config.identity`


class Derived(Struct, frozen=True, kw_only=True):
    """A `[derived.NAME]` table: a channel that is calculated from other channels in each scan cycle."""

    formula: Text  # a key of `config.formulas.FORMULAS`
    inputs: dict[str, str | float]  # each is a channel's name or a constant
    unit: Unit | None = None
    basis: Basis | None = None
    permitted: Permitted | None = None
    min_coverage: Share | None = None
    id: Text | None = None


class Operating(Struct, frozen=True):
    """The `[operating]` table: the operating signals, which show whether the plant is running."""

    channel: Text
    above: float
    also: dict[str, float] = {}  # further channels, each with its threshold

    @property
    def signal_thresholds(self) -> dict[str, float]:
        """Every operating signal's channel, with the threshold above which it shows the plant running."""
        return {self.channel: self.above} | self.also


class Signal(Struct, frozen=True, kw_only=True):
    """An entry of `[signals]`: a plant state, such as a bypass, that is on while a channel is above a value."""

    channel: Text
    above: float = 0.5
    invert: bool = False


class Plausibility(Struct, frozen=True, kw_only=True):
    """The `[plausibility]` table: thresholds by which the gateway checks its instruments against each other."""

    after_share: Annotated[float, Meta(gt=0, le=24)] = 0.25  # how long a contradiction must last, in periods
    air_o2_percent: Positive = 19.0  # this much O2 in a running plant means that air is being sampled
    # Readings above the remaining thresholds indicate that the plant is running.
    flow_nm3_per_h: Positive = 5000.0
    n2o_ppm: Positive = 5.0
    acid_t_per_h: Positive = 1.0
    ammonia_t_per_h: Positive = 0.5
    gauze_celsius: Positive = 700.0


class Reminders(Struct, frozen=True, kw_only=True):
    """The `[reminders]` table: the intervals of the annual surveillance test (AST) and QAL2. 0 means never."""

    annual_test_days: Annotated[float, Meta(ge=0)] = 365.0
    qal2_days: Annotated[float, Meta(ge=0)] = 1826.0
    notice_days: Annotated[float, Meta(ge=0)] = 60.0  # how long before a due date the reminder appears
    sign_off_days: Positive | None = None  # how long a calibration or inspection may wait for its sign-off


class Instrument(Struct, frozen=True, kw_only=True):
    """An `[instrument.NAME]` table: a meter whose calibrations are kept in the logbook."""

    description: str = ""
    channels: list[str] = []  # the channels that it gives
    imported: list[str] = []  # central's names of the values that it gives to the plant's own records
    calibration_days: Annotated[float, Meta(ge=1, le=36_500)] | None = None
    max_error_percent: Annotated[float, Meta(gt=0, le=100)] = 5.0  # AM0051 accepts 1 to 5 %


class Inspection(Struct, frozen=True, kw_only=True):
    """An `[inspection.NAME]` table: a regular inspection that is kept in the logbook."""

    every_days: Annotated[int, Meta(ge=1, le=36_500)]
    description: str = ""


class Switch(Struct, frozen=True, kw_only=True):
    """An output that switches a gas valve: a Modbus coil, a Modbus register or a GPIO pin."""

    device: Text | None = None  # by default the channel's device
    coil: Word | None = None
    register: Word | None = None
    on: Word = 1  # `on` and `off` are the values written to `register`
    off: Word = 0
    gpio: Pin | None = None
    invert: bool = False

    @property
    def output_count(self) -> int:
        """How many of `coil`, `register` and `gpio` are set. Valid settings have 0 or 1."""
        return sum(way is not None for way in (self.coil, self.register, self.gpio))


class CheckPoint(Switch, frozen=True, kw_only=True):
    """The zero point or the span point of a validation check."""

    reference: float  # the test gas's true value, in the channel's unit
    follow: Bit | None = None  # the bit that shows this point, for an analyser that runs checks itself
    s_ams: Positive | None = None  # overrides the validation's `s_ams` for this point


class ChartConstants(Struct, frozen=True, kw_only=True):
    """The constants of the QAL3 control charts (CUSUM, Shewhart and EWMA).

    Limits are multiples of s_AMS, or of its square for precision. A site should check them against EN 14181.
    """

    precision_k: Positive = 1.85  # for CUSUM, k is the allowance and h the decision limit
    precision_h: Positive = 6.90
    drift_k: Positive = 0.501
    drift_h: Positive = 2.85
    adjustment_share: Positive = 0.7  # fraction of the estimated drift that is advised as an adjustment
    shewhart_warning: Positive = 2.0
    shewhart_alarm: Positive = 3.0
    ewma_lambda: Annotated[float, Meta(gt=0, le=1)] = 0.25  # weight of the newest check
    ewma_k: Positive = 3.0  # the limit, in standard deviations of the EWMA


class Validation(Struct, frozen=True, kw_only=True):
    """A `[validation.CHANNEL]` table: an analyser's zero and span check (QAL3 in EN 14181)."""

    zero: CheckPoint
    span: CheckPoint
    at: Text | None = None  # local time of the daily check
    s_ams: Positive | None = None  # the analyser's standard deviation from QAL1, in the channel's unit
    s_ams_components: list[Annotated[float, Meta(ge=0)]] = []  # combined as a root sum of squares
    settle_seconds: Seconds = 60.0
    measure_seconds: Duration = 30.0
    purge_seconds: Seconds = 60.0
    max_spread: Positive | None = None  # limit for the readings' scatter or trend; by default 2 * s_ams
    retries: Annotated[int, Meta(ge=0, le=10)] = 2
    retry_seconds: Duration = 3600.0
    overdue_hours: Positive = 26.0
    also: list[str] | None = None  # further channels that the test gas reaches
    charts: ChartConstants = field(default_factory=ChartConstants)
    step_timeout_seconds: Duration | None = None  # the longest that zero or span may last

    @property
    def points(self) -> dict[str, CheckPoint]:
        return {"zero": self.zero, "span": self.span}

    @property
    def follows_analyser(self) -> bool:
        """Whether the analyser runs the check itself, so that the gateway only observes it."""
        return self.zero.follow is not None

    @property
    def check_seconds(self) -> float:
        """The planned length of one check: zero, span and the final purge."""
        return 2 * (self.settle_seconds + self.measure_seconds) + self.purge_seconds

    def s_ams_of(self, point: str) -> float:
        """Return s_AMS for "zero" or "span", or 0 if the settings give none."""
        combined: float = sum(part**2 for part in self.s_ams_components) ** 0.5
        return self.points[point].s_ams or self.s_ams or combined


class Stream(Switch, frozen=True, kw_only=True):
    """One probe of a rotation: its channel, and the switch that selects it."""

    channel: Text


class Rotation(Struct, frozen=True, kw_only=True):
    """A `[rotation.NAME]` table: one analyser that measures several probes in turn."""

    streams: list[Stream]
    dwell_seconds: Duration  # time on each stream, including the purge
    purge_seconds: Seconds


class Leds(Struct, frozen=True, kw_only=True):
    """The `[leds]` table: the GPIO pins of the status LEDs and the alarm relay."""

    run: Pin | None = None
    bus: Pin | None = None
    uplink: Pin | None = None
    qal3: Pin | None = None
    alarm_relay: Pin | None = None


class Maintenance(Struct, frozen=True, kw_only=True):
    """The `[maintenance]` table: the settings of maintenance mode."""

    key_switch_gpio: Pin | None = None
    channels: list[str] = []  # the channels that it affects; empty means all
    warn_after_hours: Positive = 4.0


class Site(Struct, frozen=True, kw_only=True):
    """All the settings of one gateway. Each field is a table of the site file."""

    gateway: GatewaySettings
    mqtt: Mqtt | None = None
    bus: dict[str, Bus] = {}
    device: dict[str, Device] = {}
    channel: dict[str, Channel] = {}
    derived: dict[str, Derived] = {}
    operating: Operating | None = None
    validation: dict[str, Validation] = {}
    rotation: dict[str, Rotation] = {}
    leds: Leds | None = None
    maintenance: Maintenance = field(default_factory=Maintenance)
    modbus_output: ModbusOutput | None = None
    signals: dict[SignalName, Signal] = {}
    plausibility: Plausibility | None = None
    reminders: Reminders | None = None
    # These are None by default, so that settings without them keep their digest.
    instrument: dict[str, Instrument] | None = None
    inspection: dict[str, Inspection] | None = None

    @property
    def all_channels(self) -> dict[str, Channel | Derived]:
        """The measured channels and then the derived channels, by name."""
        return {**self.channel, **self.derived}

    @property
    def has_totaliser(self) -> bool:
        return any(derived.formula == "totaliser_rate" for derived in self.derived.values())

    def id_of(self, name: str) -> str:
        """Return a channel's identity: its `id` if it has one, and otherwise its name."""
        channel = self.channel.get(name) or self.derived.get(name)
        if channel and channel.id:
            return channel.id
        return name

    def sources_of(self, name: str) -> list[str]:
        """Return the measured channels that a channel depends on. A measured channel gives only itself."""
        if name not in self.derived:
            return [name]
        sources = []
        for channel_or_constant in self.derived[name].inputs.values():
            if isinstance(channel_or_constant, str):
                sources += self.sources_of(channel_or_constant)
        return list(dict.fromkeys(sources))

    def min_coverage_of(self, name: str) -> float:
        """Return the fraction of the expected samples that a valid mean of this channel needs."""
        override = (self.channel.get(name) or self.derived[name]).min_coverage
        return self.gateway.min_coverage if override is None else override

    def channels_in_check(self, name: str) -> list[str]:
        """Return the channels that measure the test gas while channel `name` is checked.

        They are the channel itself, any channel on the same register, a dual-range analyser's other range,
        and the channels in `also`. If `also` is given, the other range counts only on the same device.
        """
        checked = self.channel[name]
        same_register = [
            other_name
            for other_name, other in self.channel.items()
            if (other.device, other.table, other.register)
            == (checked.device, checked.table, checked.register)
        ]
        also = self.validation[name].also
        ranges = self._dual_ranges_with(name)
        if also is not None:
            ranges = [
                other_name for other_name in ranges if self.channel[other_name].device == checked.device
            ]
        return list(dict.fromkeys([name, *same_register, *ranges, *(also or ())]))

    def _dual_ranges_with(self, name: str) -> list[str]:
        """Return the measured inputs of every `dual_range` channel that has `name` as an input."""
        ranges = []
        for derived in self.derived.values():
            inputs = derived.inputs.values()
            if derived.formula == "dual_range" and name in inputs:
                ranges += [str(source) for source in inputs if source in self.channel]
        return ranges
