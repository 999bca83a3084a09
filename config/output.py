"""The settings for the read-only Modbus output. docs/gateway/modbus-output.md explains each key."""

from collections.abc import Collection
from typing import Annotated, Literal

from msgspec import Meta, Struct

from config.bus import Bus, Direction, Order
from config.value_types import Mistakes, Text, unknown


class ModbusOutput(Struct, frozen=True, kw_only=True):
    """The `[modbus_output]` table: a Modbus server from which the plant's control system reads values."""

    channels: list[str]  # listed explicitly, so that a new channel never shifts the existing registers
    port: Text | Annotated[int, Meta(ge=1, le=65_535)]  # a serial adapter's path, or a TCP port
    listen: Text | None = None  # this machine's IP address, for Modbus TCP
    address: Annotated[int, Meta(ge=1, le=247)] = 1
    order: Order = "ABCD"
    baudrate: Annotated[int, Meta(ge=300, le=4_000_000)] = 9600
    parity: Literal["N", "E", "O"] = "N"
    stopbits: Literal[1, 2] = 1
    direction: Direction = "auto"

    @property
    def line(self) -> Bus:
        """The output's serial line or TCP address, in the form of a bus's settings."""
        kind: Literal["tcp", "rtu"] = "tcp" if self.listen else "rtu"
        return Bus(
            kind=kind,
            host=self.listen,
            port=self.port,
            baudrate=self.baudrate,
            parity=self.parity,
            stopbits=self.stopbits,
            direction=self.direction,
        )


def output_mistakes(output: ModbusOutput, channels: Collection[str], buses: dict[str, Bus]) -> Mistakes:
    """Yield the mistakes in `[modbus_output]`, given the site's channel names and buses."""
    if isinstance(output.port, str) == bool(output.listen):
        yield (
            'give an adapter\'s path as "port", '
            'or else this machine\'s IP address as "listen" and a number as "port"'
        )
    elif output.listen:
        import ipaddress

        try:
            ipaddress.ip_address(output.listen)
        except ValueError:
            yield (
                f'listen = "{output.listen}" is not an IP address; '
                "give one of this machine's, without a port"
            )
    for name, bus in buses.items():
        if bus.endpoint == output.line.endpoint:
            yield f"{bus.endpoint} is used by bus.{name} already; the output needs a port of its own"
    if not output.channels:
        yield '"channels" is empty; name those that the control system is to read'
    for position, name in enumerate(output.channels):
        yield from unknown("channel", name, channels)
        if name in output.channels[:position]:
            yield f'channels: "{name}" is there twice; remove one'
