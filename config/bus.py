"""The settings for Modbus buses and devices, and for the registers from which a value is read.

The functions named `..._mistakes` yield one message for each setting that is wrong. docs/reference/buses.md
explains each key.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from config.value_types import BitNumber, Duration, Mistakes, Seconds, Text, Word, at, unknown

Table = Literal["input", "holding", "discrete", "coil"]  # the four Modbus data tables
ValueType = Literal[
    "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64", "bcd16", "bcd32", "bit"
]
# what switches the RS-485 driver between sending and receiving
Direction = Literal["auto", "rts", "rts-inverted", "kernel", "kernel-inverted"]
RegisterBits = Literal[16, 32]  # 32 for Enron (Daniel) Modbus
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]  # byte order; A is the most significant byte

# The number of 16-bit registers that each type occupies.
REGISTER_COUNT: dict[ValueType, int] = {
    "bit": 1, "int16": 1, "uint16": 1, "int32": 2, "uint32": 2, "float32": 2, "float64": 4,
    "int64": 4, "uint64": 4, "bcd16": 1, "bcd32": 2,
}  # fmt: skip
BIT_TABLES = ("discrete", "coil")


class Bus(Struct, frozen=True, kw_only=True):
    """A `[bus.NAME]` table: one serial line or TCP connection."""

    kind: Literal["rtu", "tcp", "rtu-over-tcp", "ascii", "ascii-over-tcp"] = "rtu"
    port: Text | Annotated[int, Meta(ge=1, le=65_535)] = 502  # a serial adapter's path, or a TCP port
    host: Text | None = None
    baudrate: Annotated[int, Meta(ge=300, le=4_000_000)] = 9600
    parity: Literal["N", "E", "O"] = "N"
    stopbits: Literal[1, 2] = 1
    timeout_seconds: Annotated[float, Meta(gt=0, le=30)] | None = None  # for a reply, on top of its wire time
    local_echo: bool = False  # the adapter echoes what it sends
    late_reply_seconds: Duration = 10.0  # how long after a timeout a reply may still arrive
    gap_seconds: Annotated[float, Meta(ge=0, le=10)] = 0.0  # least time between a reply and the next request
    databits: Literal[7, 8] = 8
    direction: Direction = "auto"

    @property
    def is_serial(self) -> bool:
        return self.kind in ("rtu", "ascii")

    @property
    def is_ascii(self) -> bool:
        return self.kind in ("ascii", "ascii-over-tcp")

    @property
    def character_seconds(self) -> float:
        """The time to send one character on the serial line, or 0 for Modbus TCP."""
        if self.kind == "tcp":
            return 0.0
        parity_bits = 0 if self.parity == "N" else 1
        return (1 + self.databits + parity_bits + self.stopbits) / self.baudrate  # 1 is the start bit

    @property
    def silence_seconds(self) -> float:
        """The gap that Modbus requires between frames: 3.5 characters of 11 bits, and at least 1.75 ms."""
        return 0.0 if self.kind == "tcp" else max(3.5 * 11 / self.baudrate, 0.00175)

    @property
    def quiet_seconds(self) -> float:
        """The time to wait before a request, counted from the last byte received from any source."""
        return max(self.silence_seconds, self.gap_seconds)

    @property
    def endpoint(self) -> str:
        """The serial adapter's path, or "host:port"."""
        return str(self.port) if self.is_serial else f"{self.host}:{self.port}"


class Bit(Struct, frozen=True, kw_only=True):
    """The address of one status bit: a coil, a discrete input, or one bit of a register."""

    table: Table
    register: Word
    bit: BitNumber | None = None  # 0 is the lowest; None for a coil or discrete input
    invert: bool = False  # the bit is active when it is 0
    register_bits: RegisterBits | None = None  # where it differs from the device's


class Device(Struct, frozen=True, kw_only=True):
    """A `[device.NAME]` table: one Modbus device on a bus."""

    bus: Text
    address: Annotated[int, Meta(ge=0, le=255)]
    profile: Text | None = None
    pause_seconds: Annotated[float, Meta(ge=0, le=10)] = 0.0  # least time between two requests to it
    max_registers: Annotated[int, Meta(ge=4, le=125)] = 125  # in one request
    max_gap_registers: Annotated[int, Meta(ge=0, le=100)] = 0  # unused registers that one request may span
    recovery_seconds: Seconds = 0.0  # how long a status bit still applies after it has cleared
    status: dict[Literal["failure", "maintenance", "calibrating", "maintenance_required"], Bit] = {}
    register_bits: RegisterBits = 16


class ValueSource(Struct, frozen=True, kw_only=True):
    """The registers from which a channel's raw value is read, and how the value is encoded."""

    device: Text
    table: Table
    register: Word  # as on the wire, counted from 0
    type: ValueType
    order: Order | None = None
    bit: BitNumber | None = None
    exponent_register: Word | None = None  # holds a power of ten by which the value is multiplied
    register_bits: RegisterBits | None = None  # where it differs from the device's


def register_bytes(place: ValueSource | Bit, device: Device) -> int:
    """Return the size of one register at a value's or bit's address. Coils and discrete inputs count as 2."""
    if place.table in BIT_TABLES:
        return 2
    return (place.register_bits or device.register_bits) // 8


def register_span(place: ValueSource | Bit, bytes_each: int = 2) -> range:
    """Return the registers that must be read in one request to get a value or a bit.

    They include any exponent register, because a value and its power of ten must come from the same moment.
    `bytes_each` is the size of one register.
    """
    if isinstance(place, Bit):
        return range(place.register, place.register + 1)
    end = place.register + max(2 * REGISTER_COUNT[place.type] // bytes_each, 1)
    exponent = place.register if place.exponent_register is None else place.exponent_register
    return range(min(place.register, exponent), max(end, exponent + 1))


def max_registers_per_request(device: Device, bytes_each: int) -> int:
    """Return the most registers that one request may read. A Modbus reply holds 250 bytes of data at most."""
    return min(device.max_registers, 250 // bytes_each)


def bus_mistakes(bus: Bus) -> Mistakes:
    if bus.databits == 7 and not bus.is_ascii:
        yield 'only Modbus ASCII fits into 7 data bits; set kind = "ascii", or remove "databits"'
    if bus.direction != "auto" and not bus.is_serial:
        yield 'a TCP converter switches its RS-485 direction itself; remove "direction"'
    if bus.is_serial:
        if bus.host:
            yield 'a bus with a host needs kind = "tcp" or "rtu-over-tcp" (or "ascii-over-tcp")'
        elif not isinstance(bus.port, str):
            yield '"port" must be the adapter\'s path, such as "/dev/serial/by-id/usb-adapter"'
    elif not bus.host or not isinstance(bus.port, int):
        yield f'kind = "{bus.kind}" needs "host", and a number for "port"'


def device_mistakes(device: Device, bus: Bus | None, buses: list[str]) -> Mistakes:
    """Yield a device's mistakes. `bus` is its bus if that is valid, and `buses` are all the bus names."""
    yield from unknown("bus", device.bus, buses)
    if bus and bus.kind != "tcp" and not 1 <= device.address <= 247:
        yield f"address {device.address} is not allowed on a serial line; give 1 to 247"
    for name, bit in device.status.items():
        yield from at(f"status.{name}", bit_mistakes(bit))


def bit_mistakes(bit: Bit | ValueSource) -> Mistakes:
    if bit.table in BIT_TABLES and bit.bit is not None:
        yield f'a {bit.table} is one bit already; remove "bit"'
    if bit.table not in BIT_TABLES and bit.bit is None:
        yield 'say which bit of the register: "bit", 0 (lowest) to 15'


def source_mistakes(channel: ValueSource, devices: list[str]) -> Mistakes:
    """Yield the mistakes in a channel's device, register, type and byte order."""
    yield from unknown("device", channel.device, devices)
    if channel.type == "bit":
        yield from bit_mistakes(channel)
    elif channel.table in BIT_TABLES or channel.bit is not None:
        yield 'a coil, a discrete input or a register\'s "bit" needs type = "bit"'
    if REGISTER_COUNT[channel.type] > 1 and channel.order is None:
        yield f'{channel.type} needs "order": ABCD, CDAB, BADC or DCBA; `n2ogw read` shows which fits'
    if channel.register + REGISTER_COUNT[channel.type] > 65_536:
        yield "the value runs past register 65535; check register and type"
    if channel.exponent_register is not None and channel.type == "bit":
        yield 'a bit has no power of ten; remove "exponent_register"'


def exponent_mistakes(channel: ValueSource, device: Device | None) -> Mistakes:
    """Yield a mistake if the exponent register overlaps the value, or is too far from it for one request."""
    exponent = channel.exponent_register
    if device is None or exponent is None:
        return
    bytes_each = register_bytes(channel, device)
    max_registers = max_registers_per_request(device, bytes_each)
    if exponent in register_span(replace(channel, exponent_register=None), bytes_each):
        yield f"exponent_register = {exponent} is part of the value itself; check both registers"
    elif len(register_span(channel, bytes_each)) > max_registers:
        yield (
            f"exponent_register must be read in the same request as the value, which holds {max_registers} "
            "registers at most; check both registers and the device's max_registers"
        )
