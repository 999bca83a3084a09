"""A plant shutdown that a person has declared. While it lasts, samples count as stopped.

The declaration is stored and journalled, so it outlasts a restart. It ends by command, at its stated time, or
when an instrument shows that the plant is running.
"""

import logging

import msgspec

from buffer.store import Store
from config.times import iso_utc
from gateway.gas_path.shutdown_states import ShutdownMachine, ShutdownState, ShutdownTrigger
from gateway.recording.store_writer import StoreWriter
from gateway.sampling.gateway_clock import seconds_ahead

log = logging.getLogger(__name__)
# The age at which a declaration must be confirmed, without and with a stated end.
_CONFIRM_WITHOUT_END_DAYS, _CONFIRM_WITH_END_DAYS = 30, 90


class Declaration(msgspec.Struct, frozen=True):
    """Who declared a shutdown, when and why. Times are UTC; `until_seconds` is None with no stated end."""

    since_seconds: float
    who: str
    why: str
    until_seconds: float | None = None

    def is_overdue(self, time_seconds: float) -> bool:
        """Return whether the declaration is so old that someone should confirm it.

        While its instruments are switched off, the gateway cannot see the plant start.
        """
        days = _CONFIRM_WITH_END_DAYS if self.until_seconds else _CONFIRM_WITHOUT_END_DAYS
        return time_seconds - self.since_seconds > days * 86_400


class Shutdown:
    """Keeps the declaration in force (`declared`, or None), and journals each change through `keeper`."""

    def __init__(self, keeper: StoreWriter) -> None:
        self.declared: Declaration | None = None
        self._writer = keeper
        self._machine = ShutdownMachine()

    def resume(self, store: Store) -> None:
        """Restore the previous run's declaration, unless this run already has one."""
        self.declared = self.declared or msgspec.convert(store.state("shutdown"), Declaration | None)
        if self.declared:
            self._machine.fire(ShutdownTrigger.DECLARE)

    def declare(self, declaration: Declaration) -> None:
        """Start a shutdown, or replace the declaration in force."""
        self.declared = declaration
        self._machine.fire(ShutdownTrigger.DECLARE)
        until = declaration.until_seconds and iso_utc(declaration.until_seconds)
        details = {"on": True, "who": declaration.who, "why": declaration.why, "until": until}
        self._journal(declaration.since_seconds, details)

    def end(self, time_seconds: float, who: str, why: str) -> None:
        """End the shutdown, and journal who ended it and why."""
        self.declared = None
        self._machine.fire(ShutdownTrigger.END)
        self._journal(time_seconds, {"on": False, "who": who, "why": why})

    def covers(self, time_seconds: float, running_by: str | None, is_observed: bool = True) -> bool:
        """Process one sample, and return whether the shutdown makes it count as stopped.

        `running_by` describes the readings that show the plant running, if there are any. `is_observed` is
        false while the instruments that last showed it running cannot be read.
        """
        if self.declared is None:
            return False
        until_seconds = self._follow_clock(self.declared, time_seconds).until_seconds
        self._machine.observe(bool(running_by), is_observed)
        if self._machine.state is ShutdownState.OFF:
            self.end(time_seconds, "the gateway", f"the plant is running: {running_by}")
        elif until_seconds and time_seconds >= until_seconds:
            self.end(time_seconds, "the gateway", "its stated end has come")
        return self._machine.state is ShutdownState.DECLARED

    def _follow_clock(self, declared: Declaration, time_seconds: float) -> Declaration:
        """Move a declaration that was made while the clock ran ahead back to now, keeping its length."""
        if ahead_seconds := seconds_ahead(declared.since_seconds, time_seconds):
            until_seconds = declared.until_seconds and declared.until_seconds - ahead_seconds
            self.declared = declared = Declaration(time_seconds, declared.who, declared.why, until_seconds)
            self._writer.set_state("shutdown", declared)
        return declared

    def _journal(self, time_seconds: float, details: dict[str, object]) -> None:
        self._writer.change_state(
            round(time_seconds * 1000), [("shutdown", details)], {"shutdown": self.declared}
        )
        change = "declared" if self.declared else "ended"
        log.info("shutdown %s: %s", change, details["why"])
