"""A site's devices as Modbus servers: the register map is whatever the site file says."""

import math
import random
import struct
from collections.abc import Callable

from config.bus import BIT_TABLES, REGISTER_COUNT, Bit, Table, register_bytes, register_span
from config.site import Channel, Site, Switch
from drivers.modbus.plan import watched_bits
from drivers.modbus.protocol import READ_TABLE
from drivers.modbus.registers import encode

Source = Callable[[str, Channel], float]
_WORD_CODE = {2: "H", 4: "I"}
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _DEVICE_FAILURE = 1, 2, 3, 4


class SimulatedDevices:
    def __init__(self, site: Site, source: Source, seed: int = 0) -> None:
        self.site, self.source = site, source
        self.status: set[tuple[str, str]] = set()  # (device, status) of the bits that are raised
        self.frozen: set[str] = set()
        self.drift = {"zero": 0.0, "span": 0.0}
        self._random = random.Random(seed)
        self._words: dict[tuple[str, Table, int], int] = {}
        self._widths: dict[tuple[str, Table, int], int] = {}  # in bytes
        self._writable: set[tuple[str, Table, int]] = set()
        self._channels: dict[tuple[str, Table], list[tuple[str, Channel]]] = {}
        for name, channel in site.channel.items():
            self._channels.setdefault((channel.device, channel.table), []).append((name, channel))
            self._provide(channel.device, channel)
        for device, bit in watched_bits(site):
            self._provide(device, bit)
            self._set_bit((device, bit.table, bit.register), bit.bit, bit.invert)
        switches: list[tuple[str, Switch]] = [
            (n, p) for n, v in site.validation.items() for p in v.points.values()
        ]
        switches += [
            (stream.channel, stream) for rotation in site.rotation.values() for stream in rotation.streams
        ]
        for name, switch in switches:
            if place := self._place(name, switch):
                self._writable.add(place)
                self._words[place] = self._word(switch, on=False)

    def device_at(self, bus: str, address: int) -> str | None:
        return next((n for n, d in self.site.device.items() if (d.bus, d.address) == (bus, address)), None)

    def gas_in(self, channel: str) -> str | None:
        """The point whose switch is on, for a validated channel."""
        points = self.site.validation[channel].points
        return next((label for label, point in points.items() if self._is_on(channel, point)), None)

    def answer(self, device: str, request: bytes) -> bytes:
        """From a request to its reply, both without address and CRC."""
        function = request[0]
        if function not in (*READ_TABLE, 5, 6) or len(request) != 5:
            return bytes((function | 0x80, _ILLEGAL_FUNCTION))
        start, argument = struct.unpack(">HH", request[1:])
        place: tuple[str, Table, int] = (device, "coil" if function == 5 else "holding", start)
        if function in READ_TABLE:
            result = self._read(device, READ_TABLE[function], start, argument)
        elif place in self._writable:
            self._words[place] = argument if function == 6 else int(bool(argument))
            result = request[1:]
        else:
            result = _ILLEGAL_ADDRESS
        return bytes((function | 0x80, result)) if isinstance(result, int) else bytes((function,)) + result

    def _provide(self, device: str, place: Channel | Bit) -> None:
        """An exponent register stays at 0."""
        width = register_bytes(place, self.site.device[device])
        for register in register_span(place, width):
            self._words.setdefault((device, place.table, register), 0)
            self._widths[device, place.table, register] = width

    def _read(self, device: str, table: Table, start: int, count: int) -> bytes | int:
        width = self._widths.get((device, table, start), 2)
        if not 1 <= count <= (2000 if table in BIT_TABLES else 250 // width):
            return _ILLEGAL_VALUE
        places = [(device, table, register) for register in range(start, start + count)]
        if not self.site.device[device].max_gap_registers and any(
            place not in self._words for place in places
        ):
            return _ILLEGAL_ADDRESS
        try:
            for name, channel in self._channels.get((device, table), ()):
                if (
                    start
                    <= channel.register
                    <= start + count - max(2 * REGISTER_COUNT[channel.type] // width, 1)
                ):
                    self._refresh(name, channel, width)
        except (ValueError, OverflowError):  # an integer register cannot say "no value"
            return _DEVICE_FAILURE
        for state, bit in self.site.device[device].status.items():
            self._set_bit(
                (device, bit.table, bit.register), bit.bit, ((device, state) in self.status) != bit.invert
            )
        words = [self._words.get(place, 0) for place in places]
        if table in BIT_TABLES:
            data = sum(word << index for index, word in enumerate(words)).to_bytes((count + 7) // 8, "little")
        else:
            data = struct.pack(f">{count}{_WORD_CODE[width]}", *words)
        return bytes((len(data),)) + data

    def _refresh(self, name: str, channel: Channel, width: int) -> None:
        place = (channel.device, channel.table, channel.register)
        if channel.device in self.frozen and self._words[place]:
            return
        value = self._value(name, channel)
        if channel.loop_range:
            at_4_ma, at_20_ma = channel.loop_range
            value = 0.0 if math.isnan(value) else 4 + 16 * (value - at_4_ma) / (at_20_ma - at_4_ma)
        raw = (value - channel.offset) / channel.scale
        if channel.type == "bit":
            self._set_bit(place, channel.bit, bool(round(raw)))
            return
        wire = encode(raw, channel.type, channel.order).rjust(width, b"\0")
        for index, (word,) in enumerate(struct.iter_unpack(">" + _WORD_CODE[width], wire)):
            self._words[channel.device, channel.table, channel.register + index] = word

    def _value(self, name: str, channel: Channel) -> float:
        shown, twins = name, [name]
        for rotation in self.site.rotation.values():
            if any(stream.channel == name for stream in rotation.streams):
                twins = [stream.channel for stream in rotation.streams]
                on = [s for s in rotation.streams if self._is_on(s.channel, s)] or [
                    s for s in rotation.streams if not s.ways
                ]
                shown = on[0].channel if on else name
        for checked, validation in self.site.validation.items():
            if (gas := self.gas_in(checked)) and checked in twins:
                noise = self._random.gauss(0, validation.s_ams_of(gas) / 4)
                return validation.points[gas].reference + self.drift[gas] + noise
            if gas and name in (validation.also or ()):
                return 0.0
        return self.source(shown, self.site.channel[shown])

    def _place(self, channel: str, switch: Switch) -> tuple[str, Table, int] | None:
        device = switch.device or self.site.channel[channel].device
        if switch.coil is not None:
            return device, "coil", switch.coil
        return None if switch.register is None else (device, "holding", switch.register)

    def _is_on(self, channel: str, switch: Switch) -> bool:
        place = self._place(channel, switch)
        return place is not None and self._words[place] == self._word(switch, on=True)

    @staticmethod
    def _word(switch: Switch, on: bool) -> int:
        high = on != switch.invert
        return int(high) if switch.coil is not None else switch.on if high else switch.off

    def _set_bit(self, place: tuple[str, Table, int], bit: int | None, on: bool) -> None:
        self._words[place] = self._words[place] & ~(1 << (bit or 0)) | on << (bit or 0)
