"""Plans the Modbus requests of one scan cycle from the site file, and calculates how long they take."""

from collections.abc import Iterator
from itertools import groupby, zip_longest
from typing import NamedTuple

from config.bus import (
    BIT_TABLES,
    Bit,
    Bus,
    Device,
    Table,
    max_registers_per_request,
    register_bytes,
    register_span,
)
from config.site import Channel, Site
from drivers.modbus.protocol import data_bytes

DEVICE_SECONDS = 0.3  # allowed for a device to start its reply, unless the bus sets a timeout
_FRAME_BYTES = 8 + 5  # a read request, and a reply without its data


class Request(NamedTuple):
    """One Modbus read: `size` registers or bits of a table, beginning at `start`."""

    device: str
    table: Table
    start: int
    size: int
    register_bytes: int = 2

    def covers(self, device: str, place: Channel | Bit) -> bool:
        """Return whether this request reads all registers of `place`, a channel or a bit of that device."""
        span = register_span(place, self.register_bytes)
        inside = self.start <= span.start and span.stop <= self.start + self.size
        return inside and (self.device, self.table) == (device, place.table)

    def __str__(self) -> str:
        last = f" to {self.start + self.size - 1}" if self.size > 1 else ""
        return f"{self.table} {self.start}{last}"


def watched_bits(site: Site) -> Iterator[tuple[str, Bit]]:
    """Yield (device name, bit) for each status bit, and each bit that signals an analyser's own check."""
    for name, device in site.device.items():
        yield from ((name, bit) for bit in device.status.values())
    for name, validation in site.validation.items():
        for point in validation.points.values():
            if point.follow:
                yield point.device or site.channel[name].device, point.follow


def plan_requests(site: Site, bus_name: str) -> list[Request]:
    """Return the requests of one scan cycle on a bus, in the order in which they are sent.

    The devices take turns, so that one device's pause is used to read the others. A device's status bits are
    read after its values.
    """
    bits = list(watched_bits(site))

    def reads_status(request: Request) -> bool:
        return any(request.covers(*watched) for watched in bits)

    queues = []
    for name, device in site.device.items():
        if device.bus == bus_name:
            channels = [channel for channel in site.channel.values() if channel.device == name]
            device_bits = [bit for owner, bit in bits if owner == name]
            requests = _merge_into_requests(name, device, [*channels, *device_bits])
            queues.append(sorted(requests, key=reads_status))
    return [request for turn in zip_longest(*queues) for request in turn if request]


def wire_seconds(bus: Bus, table: Table, count: int, register_bytes: int = 2) -> float:
    """Return the transmission time of a read request and its reply, including the silence after each."""
    size = _FRAME_BYTES + data_bytes(table, count, register_bytes)
    characters = 2 * size + 2 if bus.is_ascii else size
    return characters * bus.character_seconds + 2 * bus.silence_seconds


def timeout_seconds(bus: Bus, table: Table, count: int, register_bytes: int = 2) -> float:
    """Return the timeout of a read: the time allowed for the device, plus the transmission time."""
    return (bus.timeout_seconds or DEVICE_SECONDS) + wire_seconds(bus, table, count, register_bytes)


def cycle_seconds(site: Site, bus_name: str, device_seconds: float = 0.0) -> float:
    """Return the shortest possible scan cycle, if each device takes `device_seconds` to start a reply."""
    bus = site.bus[bus_name]
    now = 0.0
    first_at: dict[str, float] = {}
    ready_at: dict[str, float] = {}
    for request in plan_requests(site, bus_name):
        now = max(now, ready_at.get(request.device, 0.0))
        first_at.setdefault(request.device, now)
        now += wire_seconds(bus, request.table, request.size, request.register_bytes) + device_seconds
        ready_at[request.device] = now + site.device[request.device].pause_seconds
        now += max(bus.gap_seconds - bus.silence_seconds, 0.0)
    return max([now, *(ready_at[device] - first_at[device] for device in ready_at)])


def _merge_into_requests(name: str, device: Device, sources: list[Channel | Bit]) -> Iterator[Request]:
    """Yield requests that cover a device's channels and bits, reading neighbouring registers together."""
    spans = []
    for source in sources:
        bytes_each = register_bytes(source, device)
        span = register_span(source, bytes_each)
        spans.append((source.table, bytes_each, span.start, span.stop))
    for (table, bytes_each), group in groupby(sorted(spans), key=lambda span: span[:2]):
        max_size = max_registers_per_request(device, bytes_each)
        if table in BIT_TABLES:
            max_size *= 16  # the bits that fit into one register
        (*_, start, end), *later_spans = group
        for *_, span_start, span_end in later_spans:
            if span_start > end + device.max_gap_registers or span_end - start > max_size:
                yield Request(name, table, start, end - start, bytes_each)
                start, end = span_start, span_end
            end = max(end, span_end)
        yield Request(name, table, start, end - start, bytes_each)
