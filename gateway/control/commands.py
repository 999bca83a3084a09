"""What the daemon does for each request on its control socket. Runs between samples."""

from typing import Any

import msgspec

from config.bus import Table
from config.errors import InputError, suggest
from drivers.modbus.protocol import BusError
from gateway.core import Gateway
from gateway.gas_path.shutdown import Declaration
from gateway.health.areas import possible_keys
from gateway.health.snapshot import running_snapshot
from gateway.validation.entries import LogbookEntry


def status(gateway: Gateway) -> dict[str, Any]:
    return running_snapshot(gateway)


def settings(gateway: Gateway) -> dict[str, Any]:
    return gateway.settings.table


def check(gateway: Gateway, channel: str, who: str | None = None) -> int:
    """Returns the last entry's number: the result will have a higher one."""
    gateway.cabinet.request_check(channel, who)
    return gateway.keeper.standing.last_entry


def check_progress(gateway: Gateway, channel: str) -> dict[str, Any]:
    return gateway.cabinet.progress(channel)


def log(gateway: Gateway, entry: dict[str, Any]) -> dict[str, Any]:
    gateway.keeper.journal_settings(gateway.now_ms)
    numbered = gateway.keeper.add_entry(msgspec.convert(entry, LogbookEntry))
    gateway.keeper.flush(gateway.now_ms)
    gateway.look_over()
    return {"entry": numbered, "fault": gateway.keeper.fault}


def maintenance(gateway: Gateway, on: bool, who: str, why: str, channels: list[str]) -> object:
    for name in channels:
        if name not in gateway.site.channel:
            raise InputError(
                f'--channel: unknown measured channel "{name}"; {suggest(name, gateway.site.channel)}'
            )
    gateway.keeper.journal_settings(gateway.now_ms)  # the next start must know what these names meant
    gateway.cabinet.maintenance.set(gateway.timeline.now(), on, who, why, channels)
    _show_at_once(gateway)
    return gateway.cabinet.maintenance.state


def shutdown(gateway: Gateway, on: bool, who: str, why: str, until_seconds: float | None = None) -> None:
    state, time_seconds = gateway.cabinet.shutdown, gateway.timeline.now()
    if on and (objection := gateway.plant.objection_to_shutdown):
        raise InputError(objection)
    if on:
        state.declare(Declaration(time_seconds, who, why, until_seconds))
    elif state.declared:
        state.end(time_seconds, who, why)
    else:
        raise InputError("no shutdown is declared; `n2ogw events` shows when the last one ended")
    _show_at_once(gateway)


def know_alarm(gateway: Gateway, key: str, who: str, why: str, until_seconds: float | None) -> None:
    gateway.health.alarm_store.note(gateway.problems, key, gateway.timeline.now(), who, why, until_seconds)
    _show_at_once(gateway)


def restore_alarm(gateway: Gateway, key: str, who: str, why: str) -> None:
    gateway.health.alarm_store.restore(key, gateway.timeline.now(), who, why)
    _show_at_once(gateway)


def alarms(gateway: Gateway) -> dict[str, Any]:
    present = [problem for problem in gateway.problems if problem.level != "notice"]
    return {
        "alarms": present,
        "known": gateway.health.alarm_store.by_key,
        "suppressed": gateway.health.alarms.suppressed(),
        "keys": list(possible_keys(gateway.site)),
    }


def salvage(gateway: Gateway, why: str) -> None:
    gateway.keeper.report_damage(str(why))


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


def accept_clock(gateway: Gateway, who: str | None = None) -> None:
    gateway.accept_clock(who)


def _show_at_once(gateway: Gateway) -> None:
    gateway.keeper.flush(gateway.now_ms)
    gateway.look_over()


HANDLERS: dict[str, Any] = {
    handler.__name__: handler
    for handler in (
        *(status, settings, check, check_progress, log, maintenance, shutdown),
        *(alarms, know_alarm, restore_alarm, salvage, read, resend, accept_clock),
    )
}
