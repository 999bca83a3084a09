"""A technician's way onto a bus: through the daemon while it holds the port, else directly."""

import contextlib

from config.bus import Bus, Table
from config.site import Site
from drivers.modbus.plan import timeout_seconds
from drivers.modbus.poller import connect
from drivers.modbus.protocol import BusError
from drivers.quality import Quality
from gateway.control.socket import NotRunningError, ask


def read_directly(bus: Bus, address: int, table: Table, start: int, count: int) -> bytes:
    with contextlib.closing(connect(bus)) as client:
        return client.read(address, table, start, count, timeout_seconds(bus, table, count))


def read_registers(site: Site, bus: str, address: int, table: Table, start: int, count: int) -> bytes:
    """Raises BusError."""
    try:
        reply = ask(site, "read", bus=bus, address=address, table=table, start=start, count=count)
    except NotRunningError:
        return read_directly(site.bus[bus], address, table, start, count)
    if "fault" in reply:
        raise BusError(Quality(reply["quality"]), reply["fault"], reply["code"])
    return bytes.fromhex(reply["data"])
