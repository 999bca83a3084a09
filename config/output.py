"""The settings for the read-only Modbus output. docs/gateway/modbus-output.md explains each key."""

from collections.abc import Collection
from typing import Annotated, Literal

from msgspec import Meta, Struct

from config.bus import Bus, Direction, Order
from config.value_types import Mistakes, Text, unknown


class ModbusOutput(Struct, frozen=True, kw_only=True):
    channels: list[str]  # stated, so that adding a channel never moves a register under the control system
    port: Text | Annotated[int, Meta(ge=1, le=65_535)]
    listen: Text | None = None
    address: Annotated[int, Meta(ge=1, le=247)] = 1
    order: Order = "ABCD"
    baudrate: Annotated[int, Meta(ge=300, le=4_000_000)] = 9600
    parity: Literal["N", "E", "O"] = "N"
    stopbits: Literal[1, 2] = 1
    direction: Direction = "auto"

    @property
    def line(self) -> Bus:
        keys = ("port", "baudrate", "parity", "stopbits", "direction")
        return Bus(
            kind="tcp" if self.listen else "rtu", host=self.listen, **{k: getattr(self, k) for k in keys}
        )


def output_mistakes(output: ModbusOutput, channels: Collection[str], buses: dict[str, Bus]) -> Mistakes:
    if isinstance(output.port, str) == bool(output.listen):
        yield 'give an adapter\'s path as "port", or else this machine\'s IP address as "listen" and a number as "port"'
    elif output.listen:
        import ipaddress

        try:
            ipaddress.ip_address(output.listen)
        except ValueError:
            yield f'listen = "{output.listen}" is not an IP address; give one of this machine\'s, without a port'
    for name, bus in buses.items():
        if bus.endpoint == output.line.endpoint:
            yield f"{bus.endpoint} is used by bus.{name} already; the output needs a port of its own"
    if not output.channels:
        yield '"channels" is empty; name those that the control system is to read'
    for position, name in enumerate(output.channels):
        yield from unknown("channel", name, channels)
        if name in output.channels[:position]:
            yield f'channels: "{name}" is there twice; remove one'
