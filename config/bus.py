"""The settings for buses and devices, and for where a value lies in a device."""

from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from config.value_types import BitNumber, Duration, Mistakes, Seconds, Text, Word, at, unknown

Table = Literal["input", "holding", "discrete", "coil"]
ValueType = Literal[
    "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64", "bcd16", "bcd32", "bit"
]
Direction = Literal["auto", "rts", "rts-inverted", "kernel", "kernel-inverted"]
RegisterBits = Literal[16, 32]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]

REGISTER_COUNT: dict[ValueType, int] = {
    "bit": 1, "int16": 1, "uint16": 1, "int32": 2, "uint32": 2, "float32": 2, "float64": 4,
    "int64": 4, "uint64": 4, "bcd16": 1, "bcd32": 2,
}  # fmt: skip
BIT_TABLES = ("discrete", "coil")


class Bus(Struct, frozen=True, kw_only=True):
    kind: Literal["rtu", "tcp", "rtu-over-tcp", "ascii", "ascii-over-tcp"] = "rtu"
    port: Text | Annotated[int, Meta(ge=1, le=65_535)] = 502
    host: Text | None = None
    baudrate: Annotated[int, Meta(ge=300, le=4_000_000)] = 9600
    parity: Literal["N", "E", "O"] = "N"
    stopbits: Literal[1, 2] = 1
    timeout_seconds: Annotated[float, Meta(gt=0, le=30)] | None = None
    local_echo: bool = False
    late_reply_seconds: Duration = 10.0
    gap_seconds: Annotated[float, Meta(ge=0, le=10)] = 0.0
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
        if self.kind == "tcp":
            return 0.0
        return (1 + self.databits + (self.parity != "N") + self.stopbits) / self.baudrate

    @property
    def silence_seconds(self) -> float:
        """The gap between frames: 3.5 characters of 11 bits, and a fixed 1.75 ms at high rates."""
        return 0.0 if self.kind == "tcp" else max(3.5 * 11 / self.baudrate, 0.00175)

    @property
    def quiet_seconds(self) -> float:
        """Before a request, from the last byte received, whatever that belonged to."""
        return max(self.silence_seconds, self.gap_seconds)

    @property
    def endpoint(self) -> str:
        return str(self.port) if self.is_serial else f"{self.host}:{self.port}"


class Bit(Struct, frozen=True, kw_only=True):
    table: Table
    register: Word
    bit: BitNumber | None = None
    invert: bool = False
    register_bits: RegisterBits | None = None  # where it differs from the device's


class Device(Struct, frozen=True, kw_only=True):
    bus: Text
    address: Annotated[int, Meta(ge=0, le=255)]
    profile: Text | None = None
    pause_seconds: Annotated[float, Meta(ge=0, le=10)] = 0.0
    max_registers: Annotated[int, Meta(ge=4, le=125)] = 125
    max_gap_registers: Annotated[int, Meta(ge=0, le=100)] = 0
    recovery_seconds: Seconds = 0.0
    status: dict[Literal["failure", "maintenance", "calibrating", "maintenance_required"], Bit] = {}
    register_bits: RegisterBits = 16


class ValueSource(Struct, frozen=True, kw_only=True):
    """Where a channel's raw value lies in its device, and how it is coded."""

    device: Text
    table: Table
    register: Word
    type: ValueType
    order: Order | None = None
    bit: BitNumber | None = None
    exponent_register: Word | None = None
    register_bits: RegisterBits | None = None  # where it differs from the device's


def register_bytes(place: ValueSource | Bit, device: Device) -> int:
    return 2 if place.table in BIT_TABLES else (place.register_bits or device.register_bits) // 8


def register_span(place: ValueSource | Bit, bytes_each: int = 2) -> range:
    """The registers that one request must hold: a value and its power of ten belong to the same moment."""
    if isinstance(place, Bit):
        return range(place.register, place.register + 1)
    end = place.register + max(2 * REGISTER_COUNT[place.type] // bytes_each, 1)
    exponent = place.register if place.exponent_register is None else place.exponent_register
    return range(min(place.register, exponent), max(end, exponent + 1))


def most_registers(device: Device, bytes_each: int) -> int:
    return min(device.max_registers, 250 // bytes_each)


def bus_mistakes(bus: Bus) -> Mistakes:
    if bus.databits == 7 and not bus.is_ascii:
        yield 'only Modbus ASCII fits into 7 data bits; set kind = "ascii", or remove "databits"'
    if bus.direction != "auto" and not bus.is_serial:
        yield 'a converter switches its own line; remove "direction"'
    if bus.is_serial:
        if bus.host:
            yield 'a bus with a host needs kind = "tcp" or "rtu-over-tcp" (or "ascii-over-tcp")'
        elif not isinstance(bus.port, str):
            yield '"port" must be the adapter\'s path, such as "/dev/serial/by-id/usb-adapter"'
    elif not bus.host or not isinstance(bus.port, int):
        yield f'kind = "{bus.kind}" needs "host", and a number for "port"'


def device_mistakes(device: Device, bus: Bus | None, buses: list[str]) -> Mistakes:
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
    if device and (exponent := channel.exponent_register) is not None:
        bytes_each = register_bytes(channel, device)
        if exponent in register_span(replace(channel, exponent_register=None), bytes_each):
            yield f"exponent_register = {exponent} is part of the value itself; check both registers"
        elif len(register_span(channel, bytes_each)) > (most := most_registers(device, bytes_each)):
            yield (
                f"exponent_register must be read in the same request as the value, which holds {most} "
                "registers at most; check both registers and the device's max_registers"
            )
