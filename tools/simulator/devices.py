"""Simulates a site's devices as Modbus servers, with the register map that the site file describes.

A channel's registers are updated from the value source whenever they are read. The gateway can write the
coils and registers that switch gases and streams, and the analyser's readings then follow those switches.
"""

import math
import random
import struct
from collections.abc import Callable

from config.bus import BIT_TABLES, REGISTER_COUNT, Bit, Table, register_bytes, register_span
from config.site import Channel, Rotation, Site, Switch
from drivers.modbus.plan import watched_bits
from drivers.modbus.protocol import READ_TABLE
from drivers.modbus.registers import encode

# Given a channel's name and settings, returns its present value in the channel's unit, or NaN.
Source = Callable[[str, Channel], float]
_Location = tuple[str, Table, int]  # device name, Modbus table and register number
_STRUCT_CODE = {2: "H", 4: "I"}  # by the width of a register in bytes

# Modbus function codes, exception codes and limits.
_WRITE_COIL = 5
_WRITE_REGISTER = 6
_EXCEPTION_FLAG = 0x80
_ILLEGAL_FUNCTION = 1
_ILLEGAL_ADDRESS = 2
_ILLEGAL_VALUE = 3
_DEVICE_FAILURE = 4
_MAX_READ_BITS = 2000
_MAX_READ_BYTES = 250


class SimulatedDevices:
    """All Modbus devices of one site. Set `status`, `frozen` or `drift` to simulate instrument faults."""

    def __init__(self, site: Site, source: Source, seed: int = 0) -> None:
        self.site = site
        self.source = source
        self.status: set[tuple[str, str]] = set()  # (device, status) of the status bits that are raised
        self.frozen: set[str] = set()  # the devices whose readings no longer change
        self.drift = {"zero": 0.0, "span": 0.0}  # added to the readings of the check gases
        self._random = random.Random(seed)
        self._words: dict[_Location, int] = {}  # the contents of every register and coil
        self._widths: dict[_Location, int] = {}  # in bytes
        self._writable: set[_Location] = set()
        self._channels: dict[tuple[str, Table], list[tuple[str, Channel]]] = {}
        for name, channel in site.channel.items():
            self._channels.setdefault((channel.device, channel.table), []).append((name, channel))
            self._add_registers(channel.device, channel)
        for device, bit in watched_bits(site):
            self._add_registers(device, bit)
            self._set_bit((device, bit.table, bit.register), bit.bit, bit.invert)
        for name, validation in site.validation.items():
            for point in validation.points.values():
                self._add_switch(name, point)
        for rotation in site.rotation.values():
            for stream in rotation.streams:
                self._add_switch(stream.channel, stream)

    def device_at(self, bus: str, address: int) -> str | None:
        """Return the name of the device with this Modbus address on this bus, or None."""
        for name, device in self.site.device.items():
            if (device.bus, device.address) == (bus, address):
                return name
        return None

    def gas_in(self, channel: str) -> str | None:
        """Return the check gas ("zero" or "span") that is switched on for a validated channel, or None."""
        points = self.site.validation[channel].points
        return next((label for label, point in points.items() if self._is_on(channel, point)), None)

    def answer(self, device: str, request: bytes) -> bytes:
        """Return a device's reply to a Modbus request. Both are without address and CRC."""
        function = request[0]
        if function not in (*READ_TABLE, _WRITE_COIL, _WRITE_REGISTER) or len(request) != 5:
            return bytes((function | _EXCEPTION_FLAG, _ILLEGAL_FUNCTION))
        start, count_or_value = struct.unpack(">HH", request[1:])
        written_table: Table = "coil" if function == _WRITE_COIL else "holding"
        location = (device, written_table, start)
        if function in READ_TABLE:
            result = self._read(device, READ_TABLE[function], start, count_or_value)
        elif location in self._writable:
            self._words[location] = (
                count_or_value if function == _WRITE_REGISTER else int(bool(count_or_value))
            )
            result = request[1:]
        else:
            result = _ILLEGAL_ADDRESS
        if isinstance(result, int):
            return bytes((function | _EXCEPTION_FLAG, result))
        return bytes((function,)) + result

    def _add_switch(self, channel: str, switch: Switch) -> None:
        """Create the writable coil or register of a gas or stream switch, in the off position."""
        if location := self._switch_location(channel, switch):
            self._writable.add(location)
            self._words[location] = self._switch_value(switch, on=False)

    def _add_registers(self, device: str, channel_or_bit: Channel | Bit) -> None:
        """Create the registers of a channel or status bit, set to 0. An exponent register stays at 0."""
        width = register_bytes(channel_or_bit, self.site.device[device])
        for register in register_span(channel_or_bit, width):
            self._words.setdefault((device, channel_or_bit.table, register), 0)
            self._widths[device, channel_or_bit.table, register] = width

    def _read(self, device: str, table: Table, start: int, count: int) -> bytes | int:
        """Return the byte count and data of a read reply, or else a Modbus exception code."""
        width = self._widths.get((device, table, start), 2)
        max_count = _MAX_READ_BITS if table in BIT_TABLES else _MAX_READ_BYTES // width
        if not 1 <= count <= max_count:
            return _ILLEGAL_VALUE
        locations = [(device, table, register) for register in range(start, start + count)]
        allows_gaps = self.site.device[device].max_gap_registers
        if not allows_gaps and any(location not in self._words for location in locations):
            return _ILLEGAL_ADDRESS
        try:
            for name, channel in self._channels.get((device, table), ()):
                register_count = max(2 * REGISTER_COUNT[channel.type] // width, 1)
                if start <= channel.register <= start + count - register_count:
                    self._refresh(name, channel, width)
        except (ValueError, OverflowError):  # the value does not fit the register, as with NaN in an integer
            return _DEVICE_FAILURE
        for state, bit in self.site.device[device].status.items():
            is_raised = (device, state) in self.status
            self._set_bit((device, bit.table, bit.register), bit.bit, is_raised != bit.invert)
        words = [self._words.get(location, 0) for location in locations]
        if table in BIT_TABLES:
            data = sum(word << index for index, word in enumerate(words)).to_bytes((count + 7) // 8, "little")
        else:
            data = struct.pack(f">{count}{_STRUCT_CODE[width]}", *words)
        return bytes((len(data),)) + data

    def _refresh(self, name: str, channel: Channel, width: int) -> None:
        """Encode a channel's present value in its registers, reversing the gateway's scaling."""
        location = (channel.device, channel.table, channel.register)
        if channel.device in self.frozen and self._words[location]:
            return
        value = self._value(name, channel)
        if channel.loop_range:
            at_4_ma, at_20_ma = channel.loop_range
            value = 0.0 if math.isnan(value) else 4 + 16 * (value - at_4_ma) / (at_20_ma - at_4_ma)
        raw = (value - channel.offset) / channel.scale
        if channel.type == "bit":
            self._set_bit(location, channel.bit, bool(round(raw)))
            return
        wire = encode(raw, channel.type, channel.order).rjust(width, b"\0")
        for index, (word,) in enumerate(struct.iter_unpack(">" + _STRUCT_CODE[width], wire)):
            self._words[channel.device, channel.table, channel.register + index] = word

    def _value(self, name: str, channel: Channel) -> float:
        """Return the instrument's reading: a check gas if one is switched on, or else the process gas."""
        sampled = name  # the channel whose gas is in the analyser
        same_analyser = [name]
        for rotation in self.site.rotation.values():
            if any(stream.channel == name for stream in rotation.streams):
                same_analyser = [stream.channel for stream in rotation.streams]
                sampled = self._selected_stream(rotation) or name
        for checked, validation in self.site.validation.items():
            gas = self.gas_in(checked)
            if gas and checked in same_analyser:
                noise = self._random.gauss(0, validation.s_ams_of(gas) / 4)
                return validation.points[gas].reference + self.drift[gas] + noise
            if gas and name in (validation.also or ()):  # another channel's check gas passes this sensor too
                return 0.0
        return self.source(sampled, self.site.channel[sampled])

    def _selected_stream(self, rotation: Rotation) -> str | None:
        """Return the channel of the stream that is switched on, or else of the stream that has no switch."""
        for stream in rotation.streams:
            if self._is_on(stream.channel, stream):
                return stream.channel
        return next((stream.channel for stream in rotation.streams if not stream.output_count), None)

    def _switch_location(self, channel: str, switch: Switch) -> _Location | None:
        """Return a switch's coil or register, or None if it is not operated through Modbus."""
        device = switch.device or self.site.channel[channel].device
        if switch.coil is not None:
            return device, "coil", switch.coil
        if switch.register is not None:
            return device, "holding", switch.register
        return None

    def _is_on(self, channel: str, switch: Switch) -> bool:
        location = self._switch_location(channel, switch)
        return location is not None and self._words[location] == self._switch_value(switch, on=True)

    @staticmethod
    def _switch_value(switch: Switch, on: bool) -> int:
        """Return the value of a switch's coil or register in the given position."""
        is_high = on != switch.invert
        if switch.coil is not None:
            return int(is_high)
        return switch.on if is_high else switch.off

    def _set_bit(self, location: _Location, bit: int | None, on: bool) -> None:
        mask = 1 << (bit or 0)
        if on:
            self._words[location] |= mask
        else:
            self._words[location] &= ~mask
