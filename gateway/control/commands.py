"""The handlers of the requests that arrive on the daemon's control socket.

A request names its handler by the function's name, and its other JSON keys are the function's arguments. The
result is sent back as JSON, and an `InputError` is shown to the user. Handlers run in the main thread,
between two samples. `who` and `why` are the person and the reason to record in the journal.
"""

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
    """Return the snapshot that `n2ogw status` shows."""
    return running_snapshot(gateway)


def settings(gateway: Gateway) -> dict[str, Any]:
    """Return the settings that are in force, which may differ from the site file."""
    return gateway.settings.table


def check(gateway: Gateway, channel: str, who: str | None = None) -> int:
    """Request a validation check. Return the last logbook entry's number; the result gets a higher one."""
    gateway.gas_path.request_check(channel, who)
    return gateway.store_writer.qa_state.last_entry


def check_progress(gateway: Gateway, channel: str) -> dict[str, Any]:
    """Return the current step of the channel's validation check, and its last result."""
    return gateway.gas_path.progress(channel)


def log(gateway: Gateway, entry: dict[str, Any]) -> dict[str, Any]:
    """Add a logbook entry. Return it with its number, and the disk's fault if it cannot be stored yet."""
    gateway.store_writer.journal_settings(gateway.now_ms)
    numbered = gateway.store_writer.add_entry(msgspec.convert(entry, LogbookEntry))
    gateway.store_writer.flush(gateway.now_ms)
    gateway.update_alarms()
    return {"entry": numbered, "fault": gateway.store_writer.fault}


def maintenance(gateway: Gateway, on: bool, who: str, why: str, channels: list[str]) -> object:
    """Begin or end maintenance, and return the new maintenance state."""
    for name in channels:
        if name not in gateway.site.channel:
            raise InputError(
                f'--channel: unknown measured channel "{name}"; {suggest(name, gateway.site.channel)}'
            )
    # After a restart, the stored settings show which channels these names referred to.
    gateway.store_writer.journal_settings(gateway.now_ms)
    gateway.gas_path.maintenance.set(gateway.gateway_clock.now(), on, who, why, channels)
    _store_and_update_alarms(gateway)
    return gateway.gas_path.maintenance.state


def shutdown(gateway: Gateway, on: bool, who: str, why: str, until_seconds: float | None = None) -> None:
    """Declare a plant shutdown, or end the declared one. `until_seconds` is a Unix time."""
    state = gateway.gas_path.shutdown
    time_seconds = gateway.gateway_clock.now()
    if on and (objection := gateway.plant.objection_to_shutdown):
        raise InputError(objection)
    if on:
        state.declare(Declaration(time_seconds, who, why, until_seconds))
    elif state.declared:
        state.end(time_seconds, who, why)
    else:
        raise InputError("no shutdown is declared; `n2ogw events` shows when the last one ended")
    _store_and_update_alarms(gateway)


def know_alarm(gateway: Gateway, key: str, who: str, why: str, until_seconds: float | None) -> None:
    """Shelve an alarm until `until_seconds` (Unix time), or acknowledge it if that is None."""
    gateway.health.alarm_store.acknowledge_or_shelve(
        gateway.problems, key, gateway.gateway_clock.now(), who, why, until_seconds
    )
    _store_and_update_alarms(gateway)


def restore_alarm(gateway: Gateway, key: str, who: str, why: str) -> None:
    """End an alarm's acknowledgement or shelving."""
    gateway.health.alarm_store.restore(key, gateway.gateway_clock.now(), who, why)
    _store_and_update_alarms(gateway)


def alarms(gateway: Gateway) -> dict[str, Any]:
    """Return the current alarms, those acknowledged or shelved, those suppressed, and all possible keys."""
    current_alarms = [problem for problem in gateway.problems if problem.level != "notice"]
    return {
        "alarms": current_alarms,
        "known": gateway.health.alarm_store.by_key,
        "suppressed": gateway.health.alarms.suppressed(),
        "keys": list(possible_keys(gateway.site)),
    }


def salvage(gateway: Gateway, why: str) -> None:
    """Report the store as damaged, so that the store writer copies its readable data into a new one."""
    gateway.store_writer.report_damage(str(why))


def read(gateway: Gateway, bus: str, address: int, table: Table, start: int, count: int) -> dict[str, Any]:
    """Read from a device between two scan cycles. Return the data in hexadecimal, or the bus's fault."""
    if bus not in gateway.sampler.pollers:
        raise InputError(f'the running gateway has no bus "{bus}"; run `n2ogw reload`')
    try:
        return {"data": gateway.sampler.pollers[bus].read(address, table, start, count).hex()}
    except BusError as error:
        return {"fault": str(error), "quality": int(error.quality), "code": error.exception_code}


def resend(gateway: Gateway, position: int) -> None:
    """Send all records to the broker again, beginning at this position in the store."""
    if gateway.uplink is None:
        raise InputError("the running gateway has no [mqtt] settings; add them, and run `n2ogw reload`")
    gateway.uplink.rewind_to = max(position, 1)
    gateway.uplink.wake()


def accept_clock(gateway: Gateway, who: str | None = None) -> None:
    """Make the gateway follow the system clock now, although it has stepped."""
    gateway.accept_clock(who)


def _store_and_update_alarms(gateway: Gateway) -> None:
    """Make a change visible at once, without waiting for the next sample."""
    gateway.store_writer.flush(gateway.now_ms)
    gateway.update_alarms()


HANDLERS: dict[str, Any] = {
    handler.__name__: handler
    for handler in (
        *(status, settings, check, check_progress, log, maintenance, shutdown),
        *(alarms, know_alarm, restore_alarm, salvage, read, resend, accept_clock),
    )
}
