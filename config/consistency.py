"""Mistakes that types cannot show: settings that contradict each other or name what does not exist."""

import re
from collections.abc import Collection

from config.bus import (
    bit_mistakes,
    bus_mistakes,
    device_mistakes,
    exponent_mistakes,
    source_mistakes,
)
from config.formulas import Derivation
from config.mqtt import mqtt_mistakes
from config.output import output_mistakes
from config.site import MAX_CHANNELS, Channel, GatewaySettings, Rotation, Site, Switch, Validation
from config.times import time_of_day, time_zone
from config.value_types import Mistakes, at, unknown

GATEWAY_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_NAME = re.compile(r"\w[\w.-]{0,63}")
_REFERENCE_MARGIN = 0.25
_LARGEST_FLOAT32 = 3.40282356e38
_MAX_SAMPLES_A_PERIOD = 2_000_000  # keeps every block within the codec's limit


def site_mistakes(site: Site, broken: Collection[str] = ()) -> Mistakes:
    """`broken` names the tables, such as "device.analyser", left out for mistakes already reported."""
    known = {
        kind: [*getattr(site, kind), *(b.partition(".")[2] for b in broken if b.startswith(kind + "."))]
        for kind in ("bus", "device", "channel", "derived")
    }
    yield from at("gateway", _gateway(site.gateway, len(site.channel)))
    if site.mqtt:
        yield from at("mqtt", mqtt_mistakes(site.mqtt))
    for name, bus in site.bus.items():
        yield from at(f"bus.{name}", bus_mistakes(bus))
    for name, device in site.device.items():
        yield from at(f"device.{name}", device_mistakes(device, site.bus.get(device.bus), known["bus"]))
    for name, channel in site.channel.items():
        yield from at(f"channel.{name}", _channel(channel, known["device"]))
        yield from at(f"channel.{name}", exponent_mistakes(channel, site.device.get(channel.device)))
    for name, validation in site.validation.items():
        yield from at(f"validation.{name}", _validation(name, validation, site, known))
    for name, rotation in site.rotation.items():
        yield from at(f"rotation.{name}", _rotation(rotation, known))
    names = known["channel"] + known["derived"]
    for name in site.operating.witnesses if site.operating else ():
        yield from at("operating", unknown("channel", name, names))
    if site.operating and site.operating.channel in site.operating.also:
        yield f'operating: "{site.operating.channel}" is a witness twice; remove it from "also"'
    for name, signal in site.signals.items():
        yield from at(f"signals.{name}", unknown("channel", signal.channel, names))
    if site.modbus_output:
        yield from at("modbus_output", output_mistakes(site.modbus_output, names, site.bus))
    for name in site.maintenance.channels:
        yield from at("maintenance.channels", unknown("channel", name, known["channel"]))
    if not known["channel"]:
        yield "there is nothing to measure; add a [channel.NAME] table"
    if len(site.all_channels) > MAX_CHANNELS:
        yield f"there are more than {MAX_CHANNELS} channels; share them among gateways"
    elif not any(b.startswith(("channel.", "derived.")) for b in broken):
        yield from Derivation(site).mistakes
    yield from _names_and_bounds(site)
    yield from _used_twice(site)


def _gateway(gateway: GatewaySettings, channel_count: int) -> Mistakes:
    if not GATEWAY_ID.fullmatch(gateway.id):
        yield f'id "{gateway.id}" goes into topics; use up to 64 ASCII letters, digits, _ . and -'
    if abs(gateway.sample_ms - gateway.sample_seconds * 1000) > 1e-6:
        yield "sample_seconds must be a whole number of milliseconds"
    elif 3_600_000 % gateway.period_ms or abs(gateway.period_ms - gateway.period_seconds * 1000) > 1e-6:
        yield f"period_seconds = {gateway.period_seconds:g} does not divide an hour; use 3600, 1800, 900, 60, …"
    elif gateway.period_ms % gateway.sample_ms:
        yield "period_seconds must hold a whole number of samples; change it or sample_seconds"
    elif channel_count * gateway.period_ms // gateway.sample_ms > _MAX_SAMPLES_A_PERIOD:
        yield f"a period would hold over {_MAX_SAMPLES_A_PERIOD:,} samples; shorten it or sample less often"
    try:
        time_zone(gateway.timezone)
    except ValueError as error:
        yield str(error)


def _channel(channel: Channel, devices: list[str]) -> Mistakes:
    yield from source_mistakes(channel, devices)
    if channel.scale == 0:
        yield "scale = 0 would hide every reading; give the instrument's factor"
    if channel.measuring_range and channel.measuring_range[0] >= channel.measuring_range[1]:
        yield "measuring_range must be [low, high], with low below high"
    if channel.loop_range and channel.loop_range[0] == channel.loop_range[1]:
        yield "loop_range must be [value at 4 mA, value at 20 mA], and they must differ"
    for code in channel.no_value or ():
        yield from _code_mistakes(code, channel.type)


def _code_mistakes(code: float, kind: str) -> Mistakes:
    """A code that the type cannot give would never match, and nobody would know."""
    if whole := re.fullmatch(r"(u?)int(\d+)", kind):
        size = 2 ** int(whole[2])
        low = 0 if whole[1] else -size // 2
        if code % 1 or not low <= code <= float(low + size - 1):
            same_bits = (int(code) - low) % size + low
            fits = not code % 1 and -size // 2 <= code < size
            advice = f"the same bits read as {same_bits}" if fits else "give the raw value, before scaling"
            yield f"no_value: {kind} never gives {code:.12g}; {advice}"
    elif kind == "float32" and abs(code) > _LARGEST_FLOAT32:
        yield f"no_value: float32 never gives {code:g}; `n2ogw read` shows the raw value"


def reference_mistakes(reference: float, channel: Channel) -> Mistakes:
    for low, high in map(sorted, filter(None, (channel.measuring_range, channel.loop_range))):
        # A live zero, as of a range from 2 to 25 % of O2, lies a little below it.
        if not low - _REFERENCE_MARGIN * (high - low) <= reference <= high + (high - low) / 32:
            yield (
                f"a reference of {reference:g} lies outside the measuring range, {low:g} to {high:g} "
                f"{channel.unit}; check its decimal point and its unit"
            )
            return


def _switch(switch: Switch, devices: list[str]) -> Mistakes:
    if switch.ways > 1:
        yield 'give only one of "coil", "register" and "gpio"'
    if switch.device:
        yield from unknown("device", switch.device, devices)
    if switch.on == switch.off:
        yield '"on" and "off" must differ'


def _validation(name: str, validation: Validation, site: Site, known: dict[str, list[str]]) -> Mistakes:
    for channel in (name, *(validation.also or ())):
        yield from unknown("measured channel", channel, known["channel"])
    if validation.at:
        try:
            time_of_day(validation.at)
        except ValueError as error:
            yield f"at = {error}"
    if validation.s_ams and validation.s_ams_components:
        yield 'give "s_ams" or "s_ams_components", not both'
    if not all(map(validation.s_ams_of, validation.points)):
        yield '"s_ams" is missing; give the analyser\'s standard deviation from QAL1, or s_ams_components'
    if validation.measure_seconds < site.gateway.sample_seconds:
        yield "measure_seconds is shorter than one sample; lengthen it"
    least_seconds = validation.settle_seconds + validation.measure_seconds + 4 * site.gateway.sample_seconds
    if (validation.step_timeout_seconds or least_seconds) < least_seconds:
        yield f"step_timeout_seconds leaves no time to settle and measure; give at least {least_seconds:g}"
    for label, point in validation.points.items():
        yield from at(label, _switch(point, known["device"]))
        if name in site.channel:
            yield from at(label, reference_mistakes(point.reference, site.channel[name]))
        if point.follow:
            yield from at(f"{label}.follow", bit_mistakes(point.follow))
    kinds = {(bool(point.ways), bool(point.follow)) for point in validation.points.values()}
    if len(kinds) > 1 or (True, True) in kinds:
        yield 'zero and span must both have a switch ("coil", "register" or "gpio"), or both "follow"'
    elif validation.at and (False, False) in kinds:
        yield 'a check "at" a set time needs a "coil", "register" or "gpio" for zero and span'


def _rotation(rotation: Rotation, known: dict[str, list[str]]) -> Mistakes:
    if len(rotation.streams) < 2:
        yield "give two streams or more"
    if sum(not stream.ways for stream in rotation.streams) > 1:
        yield 'every stream but one needs a "coil", "register" or "gpio"'
    if rotation.purge_seconds >= rotation.dwell_seconds:
        yield "dwell_seconds includes the purge, so it must be longer than purge_seconds"
    for stream in rotation.streams:
        yield from unknown("measured channel", stream.channel, known["channel"])
        yield from _switch(stream, known["device"])


def _names_and_bounds(site: Site) -> Mistakes:
    for kind in ("bus", "device", "channel", "derived", "rotation"):
        for name in getattr(site, kind):
            if not _NAME.fullmatch(name):
                yield f"{kind}: {name!r} cannot be a name; use up to 64 letters, digits, _ . and -"
    channels = site.all_channels
    for name, channel in channels.items():
        where = f"derived.{name}" if name in site.derived else f"channel.{name}"
        if name in ("time", "sig") or (name.endswith("_quality") and name[:-8] in channels):
            yield f"{where}: that name has another meaning in exports or records; choose another"
        if name in site.channel and name in site.derived:
            yield f"{where}: a measured channel has the same name; rename one"
        if bounds := channel.permitted:
            if bounds.min is None and bounds.max is None:
                yield f'{where}: permitted needs "min", "max" or both'
            elif bounds.min is not None and bounds.max is not None and bounds.min > bounds.max:
                yield f"{where}: permitted has min above max; swap them"


def _used_twice(site: Site) -> Mistakes:
    uses = [(f"bus.{name}", bus.endpoint) for name, bus in site.bus.items()]
    uses += [(f"channel {name}", f'id "{site.id_of(name)}"') for name in site.all_channels]
    uses += [(f"device.{name}", f"address {d.address} on {d.bus}") for name, d in site.device.items()]
    switches: list[tuple[str, str, Switch]] = [
        (f"validation.{name}.{label}", name, point)
        for name, validation in site.validation.items()
        for label, point in validation.points.items()
    ]
    for name, rotation in site.rotation.items():
        switches += [(f"rotation.{name}", stream.channel, stream) for stream in rotation.streams]
        uses += [(f"rotation.{name}", f'stream "{stream.channel}"') for stream in rotation.streams]
    for where, channel, switch in switches:
        device = switch.device or (site.channel[channel].device if channel in site.channel else channel)
        if switch.gpio is not None:
            uses.append((where, f"GPIO {switch.gpio}"))
        elif switch.coil is not None:
            uses.append((where, f"coil {switch.coil} of {device}"))
        elif switch.register is not None:
            uses.append((where, f"value {switch.on} for register {switch.register} of {device}"))
    pins = {"maintenance.key_switch_gpio": site.maintenance.key_switch_gpio}
    if site.leds:
        pins |= {f"leds.{name}": getattr(site.leds, name) for name in site.leds.__struct_fields__}
    uses += [(where, f"GPIO {pin}") for where, pin in pins.items() if pin is not None]
    first_user: dict[str, str] = {}
    for where, thing in uses:
        if thing in first_user:
            yield f"{where}: {thing} is used by {first_user[thing]} already; give each its own"
        first_user.setdefault(thing, where)
