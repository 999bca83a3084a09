"""Reads registers on request: through the daemon while it holds the port, and otherwise directly."""

import contextlib
from typing import NamedTuple

from config.bus import BIT_TABLES, Bus, Order, Table
from config.site import Channel, Site
from drivers.clock import SystemClock
from drivers.modbus.plan import Request, timeout_seconds
from drivers.modbus.poller import Poller, connect
from drivers.modbus.protocol import BusError
from drivers.modbus.registers import decode, value_offset
from drivers.quality import Quality
from gateway.averaging.samples import Scaling
from gateway.control.socket import NotRunningError, ask
from gateway.sampling.sampler import MAX_EXPONENT


class ChannelValue(NamedTuple):
    """One channel's reading, before and after scaling."""

    raw: float
    exponent: int  # the power of ten from the channel's exponent register, or 0
    value: float  # in the channel's unit; NaN where there is none
    quality: Quality  # from the value alone, without the device's status bits


def read_directly(
    bus: Bus, address: int, table: Table, start: int, count: int, register_bytes: int = 2
) -> bytes:
    """Open the bus, read `count` registers or bits, and close it. No site file is needed."""
    with contextlib.closing(connect(bus)) as client:
        timeout = timeout_seconds(bus, table, count, register_bytes)
        return client.read(address, table, start, count, timeout, register_bytes)


def read_registers(site: Site, bus: str, address: int, table: Table, start: int, count: int) -> bytes:
    """Read from a bus of the site, through the daemon if it is running. Raises BusError on failure."""
    try:
        reply = ask(site, "read", bus=bus, address=address, table=table, start=start, count=count)
    except NotRunningError:
        with contextlib.closing(connect(site.bus[bus])) as client:
            return Poller(site, bus, client, SystemClock()).read(address, table, start, count)
    if "fault" in reply:
        raise BusError(Quality(reply["quality"]), reply["fault"], reply["code"])
    return bytes.fromhex(reply["data"])


def channel_value(
    channel: Channel, request: Request, data: bytes, order: Order | None = None
) -> ChannelValue:
    """Decode a channel from `data`, the reply to a request that covers it.

    If `order` is given, it replaces the channel's byte order.
    """
    register_bytes = 1 if request.table in BIT_TABLES else request.register_bytes

    def bytes_from(register: int) -> bytes:
        return data[register_bytes * (register - request.start) :]

    channel_bytes = bytes_from(channel.register)
    if channel.type == "bit":
        raw: float = int.from_bytes(channel_bytes[:register_bytes]) >> (channel.bit or 0) & 1
    else:
        raw = decode(
            channel_bytes[value_offset(channel.type, register_bytes) :], channel.type, order or channel.order
        )
    exponent = 0
    if channel.exponent_register is not None:
        exponent = int.from_bytes(
            bytes_from(channel.exponent_register)[register_bytes - 2 : register_bytes], signed=True
        )
    if abs(exponent) <= MAX_EXPONENT:
        value, quality = Scaling(channel).convert(raw, exponent)
    else:
        value, quality = Scaling(channel).convert(float("nan"), 0)
    return ChannelValue(raw, exponent, value, Quality(quality))
