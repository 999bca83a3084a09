"""Finds the mistakes in a site file that a check of types cannot find.

These are settings that contradict each other, that refer to something undefined, or that use the same port,
pin or address twice. Each function yields one message for each mistake, so that the user sees them all at
once.
"""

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
from config.site import MAX_CHANNELS, Channel, GatewaySettings, Permitted, Rotation, Site, Switch, Validation
from config.times import time_of_day, time_zone
from config.value_types import Mistakes, at, unknown

GATEWAY_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_NAME = re.compile(r"\w[\w.-]{0,63}")
_REFERENCE_MARGIN = 0.25  # fraction of the span by which a reference may lie below the range
_LARGEST_FLOAT32 = 3.40282356e38
_MAX_SAMPLES_PER_PERIOD = 2_000_000  # keeps every raw block within the size limit of `buffer.blocks`


def site_mistakes(site: Site, broken: Collection[str] = ()) -> Mistakes:
    """Yield a message for every inconsistency in the settings.

    `broken` names the tables, such as "device.analyser", that were left out of `site` because of mistakes
    that are already reported. A reference to one of them is not reported as a further mistake.
    """
    defined = {kind: _defined_names(site, kind, broken) for kind in ("bus", "device", "channel", "derived")}
    yield from _table_mistakes(site, defined)
    yield from _channel_use_mistakes(site, defined)
    if not defined["channel"]:
        yield "there is nothing to measure; add a [channel.NAME] table"
    if len(site.all_channels) > MAX_CHANNELS:
        yield f"there are more than {MAX_CHANNELS} channels; share them among gateways"
    elif not any(table.startswith(("channel.", "derived.")) for table in broken):
        yield from Derivation(site).mistakes
    yield from _invalid_names(site)
    for name, channel in site.all_channels.items():
        where = f"derived.{name}" if name in site.derived else f"channel.{name}"
        yield from at(where, _name_clashes(name, site))
        yield from at(where, _permitted_range_mistakes(channel.permitted))
    yield from _used_twice(site)


def _defined_names(site: Site, kind: str, broken: Collection[str]) -> list[str]:
    """Return the names of all `[kind.NAME]` tables in the site file, including the broken ones."""
    broken_names = [table.partition(".")[2] for table in broken if table.startswith(kind + ".")]
    return [*getattr(site, kind), *broken_names]


def _table_mistakes(site: Site, defined: dict[str, list[str]]) -> Mistakes:
    """Check the gateway, the broker, and each bus, device, channel, validation check and rotation."""
    yield from at("gateway", _gateway_mistakes(site.gateway, len(site.channel)))
    if site.mqtt:
        yield from at("mqtt", mqtt_mistakes(site.mqtt))
    for name, bus in site.bus.items():
        yield from at(f"bus.{name}", bus_mistakes(bus))
    for name, device in site.device.items():
        yield from at(f"device.{name}", device_mistakes(device, site.bus.get(device.bus), defined["bus"]))
    for name, channel in site.channel.items():
        yield from at(f"channel.{name}", _channel_mistakes(channel, defined["device"]))
        yield from at(f"channel.{name}", exponent_mistakes(channel, site.device.get(channel.device)))
    for name, validation in site.validation.items():
        yield from at(f"validation.{name}", _validation_mistakes(name, validation, site, defined))
    for name, rotation in site.rotation.items():
        yield from at(f"rotation.{name}", _rotation_mistakes(rotation, defined))


def _channel_use_mistakes(site: Site, defined: dict[str, list[str]]) -> Mistakes:
    """Check the tables that refer to channels: operating, signals, modbus_output, maintenance, instruments."""
    channel_names = defined["channel"] + defined["derived"]
    if operating := site.operating:
        for name in operating.signal_thresholds:
            yield from at("operating", unknown("channel", name, channel_names))
        if operating.channel in operating.also:
            yield f'operating: "{operating.channel}" is given twice; remove it from "also"'
    for name, signal in site.signals.items():
        yield from at(f"signals.{name}", unknown("channel", signal.channel, channel_names))
    if site.modbus_output:
        yield from at("modbus_output", output_mistakes(site.modbus_output, channel_names, site.bus))
    for name in site.maintenance.channels:
        yield from at("maintenance.channels", unknown("channel", name, defined["channel"]))
    for instrument_name, instrument in (site.instrument or {}).items():
        for name in instrument.channels:
            yield from at(f"instrument.{instrument_name}", unknown("channel", name, channel_names))


def _gateway_mistakes(gateway: GatewaySettings, channel_count: int) -> Mistakes:
    if not GATEWAY_ID.fullmatch(gateway.id):
        yield f'id "{gateway.id}" goes into topics; use up to 64 ASCII letters, digits, _ . and -'
    if abs(gateway.sample_ms - gateway.sample_seconds * 1000) > 1e-6:
        yield "sample_seconds must be a whole number of milliseconds"
    elif 3_600_000 % gateway.period_ms or abs(gateway.period_ms - gateway.period_seconds * 1000) > 1e-6:
        yield (
            f"period_seconds = {gateway.period_seconds:g} does not divide an hour; use 3600, 1800, 900, 60, …"
        )
    elif gateway.period_ms % gateway.sample_ms:
        yield "period_seconds must hold a whole number of samples; change it or sample_seconds"
    elif channel_count * gateway.period_ms // gateway.sample_ms > _MAX_SAMPLES_PER_PERIOD:
        yield f"a period would hold over {_MAX_SAMPLES_PER_PERIOD:,} samples; shorten it or sample less often"
    try:
        time_zone(gateway.timezone)
    except ValueError as error:
        yield str(error)


def _channel_mistakes(channel: Channel, devices: list[str]) -> Mistakes:
    yield from source_mistakes(channel, devices)
    if channel.scale == 0:
        yield "scale = 0 would hide every reading; give the instrument's factor"
    if channel.measuring_range and channel.measuring_range[0] >= channel.measuring_range[1]:
        yield "measuring_range must be [low, high], with low below high"
    if channel.loop_range and channel.loop_range[0] == channel.loop_range[1]:
        yield "loop_range must be [value at 4 mA, value at 20 mA], and they must differ"
    for code in channel.no_value or ():
        yield from _no_value_mistakes(code, channel.type)


def _no_value_mistakes(code: float, value_type: str) -> Mistakes:
    """Refuse a `no_value` code that the channel's type cannot hold, because it would silently never match."""
    if integer_type := re.fullmatch(r"(u?)int(\d+)", value_type):
        is_unsigned, bits = integer_type.groups()
        value_count = 2 ** int(bits)
        lowest = 0 if is_unsigned else -value_count // 2
        if code % 1 or not lowest <= code <= float(lowest + value_count - 1):
            advice = "give the raw value, before scaling"
            if not code % 1 and -value_count // 2 <= code < value_count:  # signed and unsigned were confused
                advice = f"the same bits read as {(int(code) - lowest) % value_count + lowest}"
            yield f"no_value: {value_type} never gives {code:.12g}; {advice}"
    elif value_type == "float32" and abs(code) > _LARGEST_FLOAT32:
        yield f"no_value: float32 never gives {code:g}; `n2ogw read` shows the raw value"


def reference_mistakes(reference: float, channel: Channel) -> Mistakes:
    """Yield a mistake if a zero or span reference lies clearly outside the channel's range."""
    for low, high in map(sorted, filter(None, (channel.measuring_range, channel.loop_range))):
        # Zero gas may lie a little below the range, for example with a range of 2 to 25 % O2.
        if not low - _REFERENCE_MARGIN * (high - low) <= reference <= high + (high - low) / 32:
            yield (
                f"a reference of {reference:g} lies outside the measuring range, {low:g} to {high:g} "
                f"{channel.unit}; check its decimal point and its unit"
            )
            return


def _switch_mistakes(switch: Switch, devices: list[str]) -> Mistakes:
    if switch.output_count > 1:
        yield 'give only one of "coil", "register" and "gpio"'
    if switch.device:
        yield from unknown("device", switch.device, devices)
    if switch.on == switch.off:
        yield '"on" and "off" must differ'


def _validation_mistakes(
    name: str, validation: Validation, site: Site, defined: dict[str, list[str]]
) -> Mistakes:
    for channel in (name, *(validation.also or ())):
        yield from unknown("measured channel", channel, defined["channel"])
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
    yield from _zero_and_span_mistakes(validation, site.channel.get(name), defined["device"])


def _zero_and_span_mistakes(validation: Validation, channel: Channel | None, devices: list[str]) -> Mistakes:
    for label, point in validation.points.items():
        yield from at(label, _switch_mistakes(point, devices))
        if channel:
            yield from at(label, reference_mistakes(point.reference, channel))
        if point.follow:
            yield from at(f"{label}.follow", bit_mistakes(point.follow))
    zero, span = validation.zero, validation.span
    has_switch = bool(zero.output_count)
    follows_analyser = bool(zero.follow)
    points_differ = has_switch != bool(span.output_count) or follows_analyser != bool(span.follow)
    if points_differ or (has_switch and follows_analyser):
        yield 'zero and span must both have a switch ("coil", "register" or "gpio"), or both "follow"'
    elif validation.at and not has_switch and not follows_analyser:
        yield 'a check "at" a set time needs a "coil", "register" or "gpio" for zero and span'


def _rotation_mistakes(rotation: Rotation, defined: dict[str, list[str]]) -> Mistakes:
    if len(rotation.streams) < 2:
        yield "give two streams or more"
    if sum(not stream.output_count for stream in rotation.streams) > 1:
        yield 'every stream but one needs a "coil", "register" or "gpio"'
    if rotation.purge_seconds >= rotation.dwell_seconds:
        yield "dwell_seconds includes the purge, so it must be longer than purge_seconds"
    for stream in rotation.streams:
        yield from unknown("measured channel", stream.channel, defined["channel"])
        yield from _switch_mistakes(stream, defined["device"])


def _invalid_names(site: Site) -> Mistakes:
    for kind in ("bus", "device", "channel", "derived", "rotation", "instrument", "inspection"):
        for name in getattr(site, kind) or ():
            if not _NAME.fullmatch(name):
                yield f"{kind}: {name!r} cannot be a name; use up to 64 letters, digits, _ . and -"


def _name_clashes(name: str, site: Site) -> Mistakes:
    is_quality_column = name.endswith("_quality") and name.removesuffix("_quality") in site.all_channels
    if name in ("time", "sig") or is_quality_column:
        yield "that name has another meaning in exports or records; choose another"
    if name in site.channel and name in site.derived:
        yield "a measured channel has the same name; rename one"


def _permitted_range_mistakes(bounds: Permitted | None) -> Mistakes:
    if bounds is None:
        return
    if bounds.min is None and bounds.max is None:
        yield 'permitted needs "min", "max" or both'
    elif bounds.min is not None and bounds.max is not None and bounds.min > bounds.max:
        yield "permitted has min above max; swap them"


def _used_twice(site: Site) -> Mistakes:
    first_user: dict[str, str] = {}
    for where, resource in _exclusive_resources(site):
        if resource in first_user:
            yield f"{where}: {resource} is used by {first_user[resource]} already; give each its own"
        first_user.setdefault(resource, where)


def _exclusive_resources(site: Site) -> list[tuple[str, str]]:
    """Return (table, resource) for each port, id, address, stream, switch and pin. None may be shared."""
    uses = [(f"bus.{name}", bus.endpoint) for name, bus in site.bus.items()]
    uses += [(f"channel {name}", f'id "{site.id_of(name)}"') for name in site.all_channels]
    for name, device in site.device.items():
        uses.append((f"device.{name}", f"address {device.address} on {device.bus}"))
    for name, rotation in site.rotation.items():
        uses += [(f"rotation.{name}", f'stream "{stream.channel}"') for stream in rotation.streams]
    uses += _switched_outputs(site)
    pins = {"maintenance.key_switch_gpio": site.maintenance.key_switch_gpio}
    if site.leds:
        pins |= {f"leds.{name}": getattr(site.leds, name) for name in site.leds.__struct_fields__}
    uses += [(where, f"GPIO {pin}") for where, pin in pins.items() if pin is not None]
    return uses


def _switched_outputs(site: Site) -> list[tuple[str, str]]:
    """Return (table, output) for the pin, coil or register of each test gas and each stream."""
    switches: list[tuple[str, str, Switch]] = []
    for name, validation in site.validation.items():
        switches += [
            (f"validation.{name}.{label}", name, point) for label, point in validation.points.items()
        ]
    for name, rotation in site.rotation.items():
        switches += [(f"rotation.{name}", stream.channel, stream) for stream in rotation.streams]

    outputs = []
    for where, channel, switch in switches:
        default_device = site.channel[channel].device if channel in site.channel else channel
        device = switch.device or default_device
        if switch.gpio is not None:
            outputs.append((where, f"GPIO {switch.gpio}"))
        elif switch.coil is not None:
            outputs.append((where, f"coil {switch.coil} of {device}"))
        elif switch.register is not None:
            outputs.append((where, f"value {switch.on} for register {switch.register} of {device}"))
    return outputs
