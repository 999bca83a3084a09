"""A declared plant shutdown. It lasts through restarts, and never against an instrument's word."""

import logging

import msgspec

from buffer.store import Store
from config.times import iso_utc
from gateway.recording.keeper import Keeper

log = logging.getLogger(__name__)
_RUNNING_SAMPLES = 5  # in a row; an instrument may give a wild value as it is switched on


class Declaration(msgspec.Struct, frozen=True):
    since_seconds: float
    who: str
    why: str
    until_seconds: float | None = None


class Shutdown:
    def __init__(self, keeper: Keeper) -> None:
        self.declared: Declaration | None = None
        self._keeper = keeper
        self._running_samples = 0

    def resume(self, store: Store) -> None:
        self.declared = self.declared or msgspec.convert(store.state("shutdown"), Declaration | None)

    def declare(self, declaration: Declaration) -> None:
        self.declared, self._running_samples = declaration, 0
        until = declaration.until_seconds and iso_utc(declaration.until_seconds)
        details = {"on": True, "who": declaration.who, "why": declaration.why, "until": until}
        self._journal(declaration.since_seconds, details)

    def end(self, time_seconds: float, who: str, why: str) -> None:
        self.declared = None
        self._journal(time_seconds, {"on": False, "who": who, "why": why})

    def covers(self, time_seconds: float, running_by: str | None) -> bool:
        """Once a sample. `running_by` says what shows the plant running, if anything does."""
        self._running_samples = self._running_samples + 1 if running_by else 0
        if self._running_samples >= _RUNNING_SAMPLES:
            self.end(time_seconds, "the gateway", f"the plant is running: {running_by}")
        elif self.declared and time_seconds >= (self.declared.until_seconds or time_seconds + 1):
            self.end(time_seconds, "the gateway", "its stated end has come")
        return self.declared is not None and not running_by

    def _journal(self, time_seconds: float, details: dict[str, object]) -> None:
        self._keeper.add_event(round(time_seconds * 1000), "shutdown", details)
        self._keeper.set_state("shutdown", self.declared)
        log.info("shutdown %s: %s", "declared" if self.declared else "ended", details["why"])
