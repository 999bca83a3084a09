"""A technician's way onto a bus: through the daemon while it holds the port, else directly."""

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
    raw: float
    exponent: int
    value: float  # in the channel's unit; NaN where there is none
    quality: Quality  # by the value alone, without the device's status bits


def read_directly(
    bus: Bus, address: int, table: Table, start: int, count: int, register_bytes: int = 2
) -> bytes:
    with contextlib.closing(connect(bus)) as client:
        limit_seconds = timeout_seconds(bus, table, count, register_bytes)
        return client.read(address, table, start, count, limit_seconds, register_bytes)


def read_registers(site: Site, bus: str, address: int, table: Table, start: int, count: int) -> bytes:
    """Raises BusError."""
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
    """From the reply to a request that covers the channel; in another byte order if one is given."""
    width = 1 if request.table in BIT_TABLES else request.register_bytes

    def from_register(register: int) -> bytes:
        return data[width * (register - request.start) :]

    own, exponent = from_register(channel.register), 0
    if channel.type == "bit":
        raw: float = int.from_bytes(own[:width]) >> (channel.bit or 0) & 1
    else:
        raw = decode(own[value_offset(channel.type, width) :], channel.type, order or channel.order)
    if channel.exponent_register is not None:
        exponent = int.from_bytes(from_register(channel.exponent_register)[width - 2 : width], signed=True)
    is_sound = abs(exponent) <= MAX_EXPONENT
    value, quality = Scaling(channel).convert(raw if is_sound else float("nan"), exponent * is_sound)
    return ChannelValue(raw, exponent, value, Quality(quality))
