"""Polls every bus and gives each channel's raw value with the quality that bus and device give it."""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

from buffer.frames import FrameSettings
from config.bus import BIT_TABLES, Bit, Bus
from config.site import Channel
from drivers.clock import Clock
from drivers.modbus.plan import Request, plan_requests, watched_bits
from drivers.modbus.poller import Poller, Replies
from drivers.modbus.protocol import Client
from drivers.modbus.registers import byte_positions, value_offset
from drivers.quality import FIRST_WITHOUT_VALUE, Quality
from gateway.averaging.samples import FrozenValueDetector

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

MAX_EXPONENT = 30  # a register beyond it holds a code, or something else altogether
_STATUS_QUALITY = {
    "failure": Quality.DEVICE_FAILURE,
    "calibrating": Quality.CALIBRATING,
    "maintenance_required": Quality.MAINTENANCE_REQUIRED,
}


class ScanResult(NamedTuple):
    values: bytes  # as in a frame: each channel's value, then the exponents
    qualities: list[int]
    bits: dict[tuple[str, Bit], bool]  # by device; a bit that could not be read is absent
    unmasked_qualities: Sequence[int] = ()  # without the instruments' maintenance bits, if one is set


class _Source(NamedTuple):
    request: Request
    extract: Callable[[bytes], bytes]
    blank: bytes


class Sampler:
    def __init__(self, settings: FrameSettings, clock: Clock, connect: Callable[[Bus], Client]) -> None:
        self.pollers: dict[str, Poller] = {}
        self._clock, self._connect = clock, connect
        self._buses: dict[str, Bus] = {}
        self._workers: ThreadPoolExecutor | None = None
        self._status_until: dict[tuple[str, str], float] = {}
        self._frozen: dict[int, FrozenValueDetector] = {}
        self._identities: list[str] = []
        self.configure(settings)

    def configure(self, settings: FrameSettings) -> None:
        """A bus whose own settings are unchanged stays open."""
        self._settings, site = settings, settings.site
        watches = {self._identities[index]: watch for index, watch in self._frozen.items()}
        for name in [name for name, bus in self._buses.items() if site.bus.get(name) != bus]:
            self.pollers.pop(name).client.close()
        self._buses = site.bus
        for name, bus in site.bus.items():
            if name in self.pollers:
                self.pollers[name].plan(site)
            else:
                self.pollers[name] = Poller(site, name, self._connect(bus), self._clock, waits=False)
        requests = [request for name in site.bus for request in plan_requests(site, name)]
        self._sources = [_source(requests, channel.device, channel) for channel in site.channel.values()]
        channels = list(enumerate(site.channel.values()))
        self._bcd = [index for index, channel in channels if channel.type.startswith("bcd")]
        self._exponents = {
            index: _exponent_place(self._sources[index].request, channel.exponent_register)
            for index, channel in channels
            if channel.exponent_register is not None
        }
        self._bits = {watched: _source(requests, *watched) for watched in watched_bits(site)}
        self._devices = [channel.device for channel in site.channel.values()]
        self._identities = [site.id_of(name) for name in site.channel]
        self._frozen = {}
        for index, channel in channels:
            if channel.frozen_seconds:
                watch = watches.get(self._identities[index]) or FrozenValueDetector(channel.frozen_seconds)
                watch.limit_seconds = channel.frozen_seconds
                self._frozen[index] = watch
        self._stop_workers()
        if len(self.pollers) > 1:
            from concurrent.futures import ThreadPoolExecutor

            self._workers = ThreadPoolExecutor(len(self.pollers) - 1, "bus")

    def frozen_values(self) -> dict[str, float]:
        """Return the raw value of each frozen channel, by its identity."""
        values = {self._identities[index]: watch.frozen_at for index, watch in self._frozen.items()}
        return {identity: value for identity, value in values.items() if math.isfinite(value)}

    def resume_frozen(self, values: dict[str, float]) -> None:
        """A channel that was frozen before a restart is frozen for as long as it gives the same value."""
        for index, watch in self._frozen.items():
            if (value := values.get(self._identities[index])) is not None:
                self._frozen[index] = FrozenValueDetector(watch.limit_seconds, value)

    def listening_seconds_left(self) -> float:
        """Return how long a newly opened bus still listens for a second master. It is negative afterwards."""
        return max(poller.listening_seconds_left() for poller in self.pollers.values())

    def poller_of(self, device: str) -> Poller:
        return self.pollers[self._settings.site.device[device].bus]

    def read(self, now: float, deadline: float) -> ScanResult:
        first, *others = self.pollers.values()
        futures = [self._workers.submit(poller.poll, deadline) for poller in others] if self._workers else []
        replies = first.poll(deadline)
        for future in futures:
            replies |= future.result()
        parts, qualities = [], []
        for request, extract, blank in self._sources:
            reply = replies[request]
            parts.append(extract(reply) if isinstance(reply, bytes) else blank)
            qualities.append(0 if isinstance(reply, bytes) else int(reply))
        for index in self._bcd:
            digits = parts[index].hex()
            parts[index] = (int(digits) if digits.isdigit() else 0).to_bytes(len(parts[index]))
            if not digits.isdigit():
                qualities[index] = Quality.NOT_A_NUMBER
        for index, place in self._exponents.items():
            reply = replies[self._sources[index].request]
            exponent = reply[place] if isinstance(reply, bytes) else bytes(2)
            if abs(int.from_bytes(exponent, signed=True)) > MAX_EXPONENT:
                exponent, qualities[index] = bytes(2), Quality.NOT_A_NUMBER
            parts.append(exponent)
        reading = ScanResult(b"".join(parts), qualities, {})
        in_maintenance = self._apply_status(reading, replies, now) if self._bits else []
        if self._frozen:
            raw_values = self._settings.raw_values(reading.values)
            for index, watch in self._frozen.items():
                if qualities[index] < FIRST_WITHOUT_VALUE and watch.is_frozen(now, raw_values[index]):
                    qualities[index] = max(qualities[index], Quality.FROZEN)
        if in_maintenance:
            reading = reading._replace(unmasked_qualities=qualities.copy())
        for index in in_maintenance:
            qualities[index] = max(qualities[index], Quality.DEVICE_MAINTENANCE)
        return reading

    def close(self) -> None:
        self._stop_workers()
        for poller in self.pollers.values():
            poller.client.close()

    def _stop_workers(self) -> None:
        if self._workers:
            self._workers.shutdown()
            self._workers = None

    def _apply_status(self, reading: ScanResult, replies: Replies, now: float) -> list[int]:
        """Apply every status bit but maintenance, and return the positions of the channels that have that one."""
        site, in_maintenance = self._settings.site, set[str]()
        worst: dict[str, int] = {}
        for (name, bit), source in self._bits.items():
            reply = replies[source.request]
            if isinstance(reply, bytes):
                reading.bits[name, bit] = bool(source.extract(reply)[0]) != bit.invert
            else:  # a value of unknown status is not to be trusted
                worst[name] = max(worst.get(name, 0), reply)
        for name, device in site.device.items():
            for state, bit in device.status.items():
                is_set, until = (
                    reading.bits.get((name, bit)),
                    self._status_until.get((name, state), -math.inf),
                )
                # The bit may clear between a value's reading and its own, so it holds for one more sample.
                if is_set or (is_set is None and now < until):
                    until = now + 1.5 * site.gateway.sample_seconds + device.recovery_seconds
                    self._status_until[name, state] = until
                if now < until and state == "maintenance":
                    in_maintenance.add(name)
                elif now < until:
                    worst[name] = max(worst.get(name, 0), _STATUS_QUALITY[state])
        if worst:
            for index, name in enumerate(self._devices):
                reading.qualities[index] = max(reading.qualities[index], worst.get(name, 0))
        return [index for index, name in enumerate(self._devices) if name in in_maintenance]


def _source(requests: list[Request], device: str, place: Channel | Bit) -> _Source:
    request = next(request for request in requests if request.covers(device, place))
    index = place.register - request.start
    if place.table in BIT_TABLES:
        return _Source(request, itemgetter(slice(index, index + 1)), b"\0")
    if isinstance(place, Bit) or place.type == "bit":
        byte, shift = request.register_bytes * (index + 1) - 1 - (place.bit or 0) // 8, (place.bit or 0) % 8
        return _Source(request, lambda data: bytes([data[byte] >> shift & 1]), b"\0")
    first = request.register_bytes * index + value_offset(place.type, request.register_bytes)
    positions = [first + position for position in byte_positions(place.type, place.order)]
    if positions == sorted(positions):
        return _Source(request, itemgetter(slice(positions[0], positions[-1] + 1)), bytes(len(positions)))
    pick = itemgetter(*positions)
    return _Source(request, lambda data: bytes(pick(data)), bytes(len(positions)))


def _exponent_place(request: Request, register: int) -> slice:
    end = request.register_bytes * (register - request.start + 1)
    return slice(end - 2, end)
