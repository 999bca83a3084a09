"""A declared plant shutdown, stored and journalled. It lasts through restarts, and never against an instrument."""

import logging

import msgspec

from buffer.store import Store
from config.times import iso_utc
from gateway.gas_path.shutdown_states import ShutdownMachine, ShutdownState, ShutdownTrigger
from gateway.recording.store_writer import StoreWriter
from gateway.sampling.gateway_clock import seconds_ahead

log = logging.getLogger(__name__)
_OPEN_ENDED_DAYS, _LONGEST_DAYS = 30, 90


class Declaration(msgspec.Struct, frozen=True):
    since_seconds: float
    who: str
    why: str
    until_seconds: float | None = None

    def is_overdue(self, time_seconds: float) -> bool:
        """Whether someone should confirm it: with its instruments off, the gateway cannot see the plant start."""
        days = _LONGEST_DAYS if self.until_seconds else _OPEN_ENDED_DAYS
        return time_seconds - self.since_seconds > days * 86_400


class Shutdown:
    def __init__(self, keeper: StoreWriter) -> None:
        self.declared: Declaration | None = None
        self._keeper = keeper
        self._machine = ShutdownMachine()

    def resume(self, store: Store) -> None:
        self.declared = self.declared or msgspec.convert(store.state("shutdown"), Declaration | None)
        if self.declared:
            self._machine.fire(ShutdownTrigger.DECLARE)

    def declare(self, declaration: Declaration) -> None:
        self.declared = declaration
        self._machine.fire(ShutdownTrigger.DECLARE)
        until = declaration.until_seconds and iso_utc(declaration.until_seconds)
        details = {"on": True, "who": declaration.who, "why": declaration.why, "until": until}
        self._journal(declaration.since_seconds, details)

    def end(self, time_seconds: float, who: str, why: str) -> None:
        self.declared = None
        self._machine.fire(ShutdownTrigger.END)
        self._journal(time_seconds, {"on": False, "who": who, "why": why})

    def covers(self, time_seconds: float, running_by: str | None, is_observed: bool = True) -> bool:
        """Take one sample, and return whether it counts as stopped.

        `running_by` says what shows the plant running, if anything does. `is_observed` is false while the
        instruments that last showed that cannot be read.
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
        if ahead := seconds_ahead(declared.since_seconds, time_seconds):
            until_seconds = declared.until_seconds and declared.until_seconds - ahead
            self.declared = declared = Declaration(time_seconds, declared.who, declared.why, until_seconds)
            self._keeper.set_state("shutdown", declared)
        return declared

    def _journal(self, time_seconds: float, details: dict[str, object]) -> None:
        self._keeper.change_state(
            round(time_seconds * 1000), [("shutdown", details)], {"shutdown": self.declared}
        )
        log.info("shutdown %s: %s", "declared" if self.declared else "ended", details["why"])
