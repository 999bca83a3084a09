"""The site settings as types. docs/reference/settings.md explains each key."""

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
    id: Text
    data_dir: Text
    sample_seconds: Annotated[float, Meta(ge=0.1, le=3600)] = 2.0
    period_seconds: Annotated[float, Meta(ge=1, le=3600)] = 3600.0
    min_coverage: Share = 0.8
    timezone: Text = "UTC"
    sync_seconds: Seconds = 10.0
    retention_days: Positive = 3653.0
    retention_mib: Positive = 8192.0
    max_gap_days: Positive = 100.0
    expect_time_sync: bool = True
    control_socket: Text | None = None

    @property
    def sample_ms(self) -> int:
        return round(self.sample_seconds * 1000)

    @property
    def period_ms(self) -> int:
        return round(self.period_seconds * 1000)


class Permitted(Struct, frozen=True):
    min: float | None = None
    max: float | None = None


class Channel(ValueSource, frozen=True, kw_only=True):
    unit: Unit
    point: Text | None = None
    scale: float = 1.0
    offset: float = 0.0
    loop_range: tuple[float, float] | None = None
    measuring_range: tuple[float, float] | None = None
    beyond_range: Literal["exclude", "cap"] = "exclude"
    frozen_seconds: Duration | None = None
    basis: Basis | None = None
    permitted: Permitted | None = None
    min_coverage: Share | None = None
    column: Text | None = None
    no_value: list[float] | None = None
    id: Text | None = None


class Derived(Struct, frozen=True, kw_only=True):
    formula: Text
    inputs: dict[str, str | float]
    unit: Unit | None = None
    basis: Basis | None = None
    permitted: Permitted | None = None
    min_coverage: Share | None = None
    id: Text | None = None


class Operating(Struct, frozen=True):
    channel: Text
    above: float
    also: dict[str, float] = {}

    @property
    def witnesses(self) -> dict[str, float]:
        """Each channel, and the value above which it shows the plant running."""
        return {self.channel: self.above} | self.also


class Signal(Struct, frozen=True, kw_only=True):
    channel: Text
    above: float = 0.5
    invert: bool = False


class Plausibility(Struct, frozen=True, kw_only=True):
    after_share: Annotated[float, Meta(gt=0, le=24)] = 0.25
    air_o2_percent: Positive = 19.0
    flow_nm3_per_h: Positive = 5000.0
    n2o_ppm: Positive = 5.0
    acid_t_per_h: Positive = 1.0
    ammonia_t_per_h: Positive = 0.5
    gauze_celsius: Positive = 700.0


class Reminders(Struct, frozen=True, kw_only=True):
    annual_test_days: Annotated[float, Meta(ge=0)] = 365.0
    qal2_days: Annotated[float, Meta(ge=0)] = 1826.0
    notice_days: Annotated[float, Meta(ge=0)] = 60.0


class Switch(Struct, frozen=True, kw_only=True):
    device: Text | None = None
    coil: Word | None = None
    register: Word | None = None
    on: Word = 1
    off: Word = 0
    gpio: Pin | None = None
    invert: bool = False

    @property
    def ways(self) -> int:
        return sum(way is not None for way in (self.coil, self.register, self.gpio))


class CheckPoint(Switch, frozen=True, kw_only=True):
    reference: float
    follow: Bit | None = None
    s_ams: Positive | None = None


class ChartConstants(Struct, frozen=True, kw_only=True):
    """In units of s_AMS, or of its square for precision. A site should check them against EN 14181."""

    precision_k: Positive = 1.85
    precision_h: Positive = 6.90
    drift_k: Positive = 0.501
    drift_h: Positive = 2.85
    adjustment_share: Positive = 0.7
    shewhart_warning: Positive = 2.0
    shewhart_alarm: Positive = 3.0
    ewma_lambda: Annotated[float, Meta(gt=0, le=1)] = 0.25
    ewma_k: Positive = 3.0


class Validation(Struct, frozen=True, kw_only=True):
    zero: CheckPoint
    span: CheckPoint
    at: Text | None = None
    s_ams: Positive | None = None
    s_ams_components: list[Annotated[float, Meta(ge=0)]] = []
    settle_seconds: Seconds = 60.0
    measure_seconds: Duration = 30.0
    purge_seconds: Seconds = 60.0
    max_spread: Positive | None = None
    retries: Annotated[int, Meta(ge=0, le=10)] = 2
    retry_seconds: Duration = 3600.0
    overdue_hours: Positive = 26.0
    also: list[str] | None = None
    charts: ChartConstants = field(default_factory=ChartConstants)
    step_timeout_seconds: Duration | None = None

    @property
    def points(self) -> dict[str, CheckPoint]:
        return {"zero": self.zero, "span": self.span}

    @property
    def follows_analyser(self) -> bool:
        return self.zero.follow is not None

    @property
    def check_seconds(self) -> float:
        return 2 * (self.settle_seconds + self.measure_seconds) + self.purge_seconds

    def s_ams_of(self, point: str) -> float:
        combined: float = sum(part**2 for part in self.s_ams_components) ** 0.5
        return self.points[point].s_ams or self.s_ams or combined


class Stream(Switch, frozen=True, kw_only=True):
    channel: Text


class Rotation(Struct, frozen=True, kw_only=True):
    streams: list[Stream]
    dwell_seconds: Duration
    purge_seconds: Seconds


class Leds(Struct, frozen=True, kw_only=True):
    run: Pin | None = None
    bus: Pin | None = None
    uplink: Pin | None = None
    qal3: Pin | None = None
    alarm_relay: Pin | None = None


class Maintenance(Struct, frozen=True, kw_only=True):
    key_switch_gpio: Pin | None = None
    channels: list[str] = []
    warn_after_hours: Positive = 4.0


class Site(Struct, frozen=True, kw_only=True):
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

    @property
    def all_channels(self) -> dict[str, Channel | Derived]:
        return {**self.channel, **self.derived}

    @property
    def has_totaliser(self) -> bool:
        return any(derived.formula == "totaliser_rate" for derived in self.derived.values())

    def id_of(self, name: str) -> str:
        channel = self.channel.get(name) or self.derived.get(name)
        return (channel and channel.id) or name

    def sources_of(self, name: str) -> list[str]:
        """Return the measured channels that a channel comes from. A measured one comes from itself."""
        if name not in self.derived:
            return [name]
        inputs = (given for given in self.derived[name].inputs.values() if isinstance(given, str))
        return list(dict.fromkeys(source for given in inputs for source in self.sources_of(given)))

    def min_coverage_of(self, name: str) -> float:
        own = (self.channel.get(name) or self.derived[name]).min_coverage
        return self.gateway.min_coverage if own is None else own

    def channels_in_check(self, name: str) -> list[str]:
        """The channels that see the test gas when channel `name` is checked."""
        checked = self.channel[name]
        place = (checked.device, checked.table, checked.register)
        twins = [n for n, c in self.channel.items() if (c.device, c.table, c.register) == place]
        also = self.validation[name].also
        duals = (own.inputs.values() for own in self.derived.values() if own.formula == "dual_range")
        ranges = [str(own) for pair in duals if name in pair for own in pair if own in self.channel]
        ranges = [own for own in ranges if also is None or self.channel[own].device == checked.device]
        return list(dict.fromkeys([name, *twins, *ranges, *(also or ())]))
