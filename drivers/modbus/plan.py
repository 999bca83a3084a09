"""Which requests a cycle makes, and how long they take."""

from collections.abc import Iterator
from itertools import groupby, zip_longest
from typing import NamedTuple

from config.bus import BIT_TABLES, Bit, Bus, Device, Table, most_registers, register_bytes, register_span
from config.site import Channel, Site
from drivers.modbus.protocol import data_bytes

DEVICE_SECONDS = 0.3  # allowed for a device to start its reply, unless the bus sets a time-out
_FRAME_BYTES = 8 + 5  # a read request, and a reply without its data


class Request(NamedTuple):
    device: str
    table: Table
    start: int
    size: int
    register_bytes: int = 2

    def covers(self, device: str, place: Channel | Bit) -> bool:
        span = register_span(place, self.register_bytes)
        inside = self.start <= span.start and span.stop <= self.start + self.size
        return inside and (self.device, self.table) == (device, place.table)

    def __str__(self) -> str:
        last = f" to {self.start + self.size - 1}" if self.size > 1 else ""
        return f"{self.table} {self.start}{last}"


def watched_bits(site: Site) -> Iterator[tuple[str, Bit]]:
    """Each status bit and each bit of an analyser's own check cycle, with its device."""
    for name, device in site.device.items():
        yield from ((name, bit) for bit in device.status.values())
    for name, validation in site.validation.items():
        for point in validation.points.values():
            if point.follow:
                yield point.device or site.channel[name].device, point.follow


def plan_requests(site: Site, bus_name: str) -> list[Request]:
    """Devices take turns, so that one's pause is spent on the others. Status follows values."""
    bits = list(watched_bits(site))
    queues = []
    for name, device in site.device.items():
        if device.bus == bus_name:
            channels = [channel for channel in site.channel.values() if channel.device == name]
            requests = list(_merge(name, device, [*channels, *(bit for owner, bit in bits if owner == name)]))
            queues.append(sorted(requests, key=lambda r: any(r.covers(*watched) for watched in bits)))
    return [request for turn in zip_longest(*queues) for request in turn if request]


def wire_seconds(bus: Bus, table: Table, count: int, register_bytes: int = 2) -> float:
    """Request and reply, each with the silence that ends it."""
    size = _FRAME_BYTES + data_bytes(table, count, register_bytes)
    characters = 2 * size + 2 if bus.is_ascii else size
    return characters * bus.character_seconds + 2 * bus.silence_seconds


def timeout_seconds(bus: Bus, table: Table, count: int, register_bytes: int = 2) -> float:
    return (bus.timeout_seconds or DEVICE_SECONDS) + wire_seconds(bus, table, count, register_bytes)


def cycle_seconds(site: Site, bus_name: str, device_seconds: float = 0.0) -> float:
    """The shortest cycle, if each device took `device_seconds` to start a reply."""
    now, bus = 0.0, site.bus[bus_name]
    first_at: dict[str, float] = {}
    ready_at: dict[str, float] = {}
    for request in plan_requests(site, bus_name):
        now = max(now, ready_at.get(request.device, 0.0))
        first_at.setdefault(request.device, now)
        now += wire_seconds(bus, request.table, request.size, request.register_bytes) + device_seconds
        ready_at[request.device] = now + site.device[request.device].pause_seconds
        now += max(bus.gap_seconds - bus.silence_seconds, 0.0)
    return max([now, *(ready_at[device] - first_at[device] for device in ready_at)])


def _merge(name: str, device: Device, places: list[Channel | Bit]) -> Iterator[Request]:
    spans = []
    for place in places:
        span = register_span(place, bytes_each := register_bytes(place, device))
        spans.append((place.table, bytes_each, span.start, span.stop))
    for (table, bytes_each), group in groupby(sorted(spans), key=lambda span: span[:2]):
        longest = most_registers(device, bytes_each) * (16 if table in BIT_TABLES else 1)
        (*_, start, end), *others = group
        for *_, first, past_last in others:
            if first > end + device.max_gap_registers or past_last - start > longest:
                yield Request(name, table, start, end - start, bytes_each)
                start, end = first, past_last
            end = max(end, past_last)
        yield Request(name, table, start, end - start, bytes_each)
