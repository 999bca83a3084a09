"""What the daemon does for each request on its control socket. Runs between samples."""

from typing import Any

import msgspec

from config.bus import Table
from config.errors import InputError, suggest
from drivers.modbus.protocol import BusError
from gateway.core import Gateway
from gateway.health.snapshot import running_snapshot
from gateway.validation.entries import Entry


def status(gateway: Gateway) -> dict[str, Any]:
    return running_snapshot(gateway)


def check(gateway: Gateway, channel: str) -> int:
    """Returns the last entry's number: the result will have a higher one."""
    gateway.cabinet.request_check(channel)
    return gateway.keeper.standing.last_entry


def check_progress(gateway: Gateway, channel: str) -> dict[str, Any]:
    return gateway.cabinet.progress(channel)


def log(gateway: Gateway, entry: dict[str, Any]) -> dict[str, Any]:
    numbered = gateway.keeper.add_entry(msgspec.convert(entry, Entry))
    gateway.keeper.flush(gateway.now_ms)
    return {"entry": numbered, "fault": gateway.keeper.fault}


def maintenance(gateway: Gateway, on: bool, who: str, why: str, channels: list[str]) -> object:
    for name in channels:
        if name not in gateway.site.channel:
            raise InputError(
                f'--channel: unknown measured channel "{name}"; {suggest(name, gateway.site.channel)}'
            )
    gateway.cabinet.maintenance.set(gateway.timeline.now(), on, who, why, channels)
    gateway.keeper.flush(gateway.now_ms)
    return gateway.cabinet.maintenance.state


def read(gateway: Gateway, bus: str, address: int, table: Table, start: int, count: int) -> dict[str, Any]:
    if bus not in gateway.sampler.pollers:
        raise InputError(f'the running gateway has no bus "{bus}"; run `n2ogw reload`')
    try:
        return {"data": gateway.sampler.pollers[bus].read(address, table, start, count).hex()}
    except BusError as error:
        return {"fault": str(error), "quality": int(error.quality), "code": error.exception_code}


def resend(gateway: Gateway, position: int) -> None:
    if gateway.uplink is None:
        raise InputError("the running gateway has no [mqtt] settings; add them, and run `n2ogw reload`")
    gateway.uplink.rewind_to = max(position, 1)
    gateway.uplink.wake()


def accept_clock(gateway: Gateway) -> None:
    gateway.accept_clock()


HANDLERS: dict[str, Any] = {
    handler.__name__: handler
    for handler in (status, check, check_progress, log, maintenance, read, resend, accept_clock)
}
