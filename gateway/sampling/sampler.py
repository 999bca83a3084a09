"""Polls every bus, and returns each channel's raw value and quality for one scan cycle.

When the settings are loaded, the sampler finds the request and the bytes that hold each value, so that a scan
cycle only has to pick them out. The quality comes from bus errors, from the devices' status bits and from the
detection of frozen values. Scaling and range checks follow later, in `gateway/averaging`.
"""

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

MAX_EXPONENT = 30  # of ten; a register with a larger value holds an error code, or is no exponent
_STATUS_QUALITY = {
    "failure": Quality.DEVICE_FAILURE,
    "calibrating": Quality.CALIBRATING,
    "maintenance_required": Quality.MAINTENANCE_REQUIRED,
}


class ScanResult(NamedTuple):
    """The raw values and qualities of all channels from one scan cycle."""

    values: bytes  # as in a frame: each channel's big-endian value, then the exponents
    qualities: list[int]  # a `Quality` for each channel
    bits: dict[tuple[str, Bit], bool]  # by device and bit; a bit that could not be read is absent
    # The qualities without the instruments' maintenance bits. Empty unless such a bit applies.
    unmasked_qualities: Sequence[int] = ()


class _Extractor(NamedTuple):
    """How to get one value from the replies of a scan cycle."""

    request: Request
    extract: Callable[[bytes], bytes]  # from the reply's data to the value's big-endian bytes
    blank: bytes  # the zero bytes that are stored if the request failed


class Sampler:
    """Reads all channels. The first bus is polled in the calling thread, and other buses in parallel."""

    def __init__(self, settings: FrameSettings, clock: Clock, connect: Callable[[Bus], Client]) -> None:
        self.pollers: dict[str, Poller] = {}
        self._clock = clock
        self._connect = connect
        self._buses: dict[str, Bus] = {}
        self._workers: ThreadPoolExecutor | None = None
        self._status_until: dict[tuple[str, str], float] = {}  # by device and status: when it stops applying
        self._frozen_detectors: dict[int, FrozenValueDetector] = {}  # by channel index
        self._identities: list[str] = []
        self.configure(settings)

    def configure(self, settings: FrameSettings) -> None:
        """Apply new settings. A bus whose own settings are unchanged stays open."""
        self._settings = settings
        self._configure_pollers()
        self._configure_extractors()
        self._configure_frozen_detectors()
        self._stop_workers()
        if len(self.pollers) > 1:
            from concurrent.futures import ThreadPoolExecutor

            self._workers = ThreadPoolExecutor(len(self.pollers) - 1, "bus")

    def frozen_values(self) -> dict[str, float]:
        """Return the raw value of each frozen channel, by its identity."""
        values = {
            self._identities[index]: detector.frozen_at for index, detector in self._frozen_detectors.items()
        }
        return {identity: value for identity, value in values.items() if math.isfinite(value)}

    def resume_frozen(self, values: dict[str, float]) -> None:
        """Restore `frozen_values` after a restart. A channel stays frozen while it gives the same value."""
        for index, detector in self._frozen_detectors.items():
            if (value := values.get(self._identities[index])) is not None:
                self._frozen_detectors[index] = FrozenValueDetector(detector.limit_seconds, value)

    def listening_seconds_left(self) -> float:
        """Return how long a newly opened bus still listens for a second master; negative afterwards."""
        return max(poller.listening_seconds_left() for poller in self.pollers.values())

    def poller_of(self, device: str) -> Poller:
        return self.pollers[self._settings.site.device[device].bus]

    def read(self, now: float, deadline: float) -> ScanResult:
        """Run one scan cycle on all buses. `now` and `deadline` are on the monotonic clock."""
        first_poller, *other_pollers = self.pollers.values()
        futures = []
        if self._workers:
            futures = [self._workers.submit(poller.poll, deadline) for poller in other_pollers]
        replies = first_poller.poll(deadline)
        for future in futures:
            replies |= future.result()

        parts, qualities = [], []
        for request, extract, blank in self._extractors:
            reply = replies[request]
            if isinstance(reply, bytes):
                parts.append(extract(reply))
                qualities.append(0)  # Quality.GOOD
            else:
                parts.append(blank)
                qualities.append(int(reply))
        for index in self._bcd_indexes:  # binary-coded decimal is stored as a plain integer
            digits = parts[index].hex()
            if digits.isdigit():
                parts[index] = int(digits).to_bytes(len(parts[index]))
            else:
                parts[index] = bytes(len(parts[index]))
                qualities[index] = Quality.NOT_A_NUMBER
        for index, exponent_slice in self._exponent_slices.items():
            reply = replies[self._extractors[index].request]
            exponent = reply[exponent_slice] if isinstance(reply, bytes) else bytes(2)
            if abs(int.from_bytes(exponent, signed=True)) > MAX_EXPONENT:
                exponent = bytes(2)
                qualities[index] = Quality.NOT_A_NUMBER
            parts.append(exponent)
        scan = ScanResult(b"".join(parts), qualities, {})

        in_maintenance = self._apply_status(scan, replies, now) if self._bit_extractors else []
        if self._frozen_detectors:
            raw_values = self._settings.raw_values(scan.values)
            for index, detector in self._frozen_detectors.items():
                if qualities[index] < FIRST_WITHOUT_VALUE and detector.is_frozen(now, raw_values[index]):
                    qualities[index] = max(qualities[index], Quality.FROZEN)
        if in_maintenance:
            scan = scan._replace(unmasked_qualities=qualities.copy())
        for index in in_maintenance:
            qualities[index] = max(qualities[index], Quality.DEVICE_MAINTENANCE)
        return scan

    def close(self) -> None:
        self._stop_workers()
        for poller in self.pollers.values():
            poller.client.close()

    def _configure_pollers(self) -> None:
        """Close the buses that were changed or removed, and give every bus a poller with a new plan."""
        site = self._settings.site
        for name, bus in self._buses.items():
            if site.bus.get(name) != bus:
                self.pollers.pop(name).client.close()
        self._buses = site.bus
        for name, bus in site.bus.items():
            if name in self.pollers:
                self.pollers[name].plan(site)
            else:
                self.pollers[name] = Poller(site, name, self._connect(bus), self._clock, waits=False)

    def _configure_extractors(self) -> None:
        """Find where each value, exponent and status bit lies in the replies."""
        site = self._settings.site
        channels = list(site.channel.values())
        requests = [request for name in site.bus for request in plan_requests(site, name)]
        self._extractors = [_make_extractor(requests, channel.device, channel) for channel in channels]
        self._bcd_indexes = [
            index for index, channel in enumerate(channels) if channel.type.startswith("bcd")
        ]
        self._exponent_slices = {
            index: _exponent_slice(self._extractors[index].request, channel.exponent_register)
            for index, channel in enumerate(channels)
            if channel.exponent_register is not None
        }
        self._bit_extractors = {
            watched: _make_extractor(requests, *watched) for watched in watched_bits(site)
        }
        self._channel_devices = [channel.device for channel in channels]

    def _configure_frozen_detectors(self) -> None:
        """Give each channel with `frozen_seconds` a detector. A channel keeps its detector when renamed."""
        site = self._settings.site
        previous = {self._identities[index]: detector for index, detector in self._frozen_detectors.items()}
        self._identities = [site.id_of(name) for name in site.channel]
        self._frozen_detectors = {}
        for index, channel in enumerate(site.channel.values()):
            if channel.frozen_seconds:
                detector = previous.get(self._identities[index]) or FrozenValueDetector(
                    channel.frozen_seconds
                )
                detector.limit_seconds = channel.frozen_seconds
                self._frozen_detectors[index] = detector

    def _stop_workers(self) -> None:
        if self._workers:
            self._workers.shutdown()
            self._workers = None

    def _apply_status(self, scan: ScanResult, replies: Replies, now: float) -> list[int]:
        """Fill in `scan.bits`, and apply the devices' status bits to the qualities.

        The maintenance bit is not applied here. Return the indexes of the channels for which it is set.
        """
        site = self._settings.site
        in_maintenance: set[str] = set()
        worst_quality: dict[str, int] = {}  # by device
        for (name, bit), extractor in self._bit_extractors.items():
            reply = replies[extractor.request]
            if isinstance(reply, bytes):
                scan.bits[name, bit] = bool(extractor.extract(reply)[0]) != bit.invert
            else:  # without its status, none of the device's values can be trusted
                worst_quality[name] = max(worst_quality.get(name, 0), reply)
        for name, device in site.device.items():
            for state, bit in device.status.items():
                is_set = scan.bits.get((name, bit))
                until = self._status_until.get((name, state), -math.inf)
                # The bit may clear after the values were read, so it applies for one more sample.
                if is_set or (is_set is None and now < until):
                    until = now + 1.5 * site.gateway.sample_seconds + device.recovery_seconds
                    self._status_until[name, state] = until
                if now < until and state == "maintenance":
                    in_maintenance.add(name)
                elif now < until:
                    worst_quality[name] = max(worst_quality.get(name, 0), _STATUS_QUALITY[state])
        if worst_quality:
            for index, name in enumerate(self._channel_devices):
                scan.qualities[index] = max(scan.qualities[index], worst_quality.get(name, 0))
        return [index for index, name in enumerate(self._channel_devices) if name in in_maintenance]


def _make_extractor(requests: list[Request], device: str, source: Channel | Bit) -> _Extractor:
    """Return the extractor for a channel or a status bit of this device."""
    request = next(request for request in requests if request.covers(device, source))
    index = source.register - request.start
    if source.table in BIT_TABLES:
        return _Extractor(request, itemgetter(slice(index, index + 1)), b"\0")
    if isinstance(source, Bit) or source.type == "bit":
        bit_number = source.bit or 0
        byte = request.register_bytes * (index + 1) - 1 - bit_number // 8  # bit 0 is in the last byte
        shift = bit_number % 8
        return _Extractor(request, lambda data: bytes([data[byte] >> shift & 1]), b"\0")
    first_byte = request.register_bytes * index + value_offset(source.type, request.register_bytes)
    positions = [first_byte + position for position in byte_positions(source.type, source.order)]
    if positions == sorted(positions):
        return _Extractor(request, itemgetter(slice(positions[0], positions[-1] + 1)), bytes(len(positions)))
    pick = itemgetter(*positions)
    return _Extractor(request, lambda data: bytes(pick(data)), bytes(len(positions)))


def _exponent_slice(request: Request, register: int) -> slice:
    """Return where an exponent lies in the reply's data: in the last two bytes of its register."""
    end = request.register_bytes * (register - request.start + 1)
    return slice(end - 2, end)
