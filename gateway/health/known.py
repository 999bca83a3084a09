"""Alarms that someone has acknowledged or shelved. They leave the lamps and the relay to the next fault."""

import msgspec

from buffer.store import Store
from config.errors import InputError, suggest
from config.times import iso_utc
from gateway.health.problems import CLEAR_AFTER_SECONDS, Known, Problem
from gateway.recording.keeper import Keeper

_RETURN_SECONDS = 3600.0  # after a start, some problems take a while to show again


class KnownFaults:
    def __init__(self, keeper: Keeper) -> None:
        self.by_key: dict[str, Known] = {}
        self._keeper = keeper
        self._seen_at: dict[str, float] = {}

    def resume(self, store: Store) -> None:
        self.by_key = msgspec.convert(store.state("known_faults", {}), dict[str, Known]) | self.by_key

    def note(
        self,
        problems: list[Problem],
        key: str,
        time_seconds: float,
        who: str,
        why: str,
        until_seconds: float | None,
    ) -> None:
        """Shelves it until then, or else acknowledges it for as long as it lasts."""
        alarms = {problem.key: problem for problem in problems if problem.level != "notice"}
        if key not in alarms:
            advice = suggest(key, alarms) if alarms else "there is none at present"
            raise InputError(f'"{key}" is not a present alarm; {advice}')
        until = None if until_seconds is None else iso_utc(until_seconds)
        self.by_key[key] = Known(
            who, why, iso_utc(int(time_seconds)), until, alarms[key].level, alarms[key].cause
        )
        details = {"key": key, "who": who, "why": why} | ({"until": until} if until else {})
        self._journal(time_seconds, "shelved" if until else "acknowledged", details)

    def restore(self, key: str, time_seconds: float, who: str, why: str) -> None:
        if self.by_key.pop(key, None) is None:
            raise InputError(
                f'"{key}" is neither acknowledged nor shelved; `n2ogw alarm` lists those that are'
            )
        self._seen_at.pop(key, None)
        self._journal(time_seconds, "alarm_restored", {"key": key, "who": who, "why": why})

    def mark(self, problems: list[Problem], time_seconds: float, now: float) -> list[Problem]:
        """Once a cycle. `now` is monotonic."""
        present = {problem.key: problem for problem in problems}
        for key, known in list(self.by_key.items()):
            if key in present:
                self._seen_at[key] = now
            gone_seconds = now - self._seen_at.setdefault(key, now + _RETURN_SECONDS)
            if why := _lapsed(known, present.get(key), gone_seconds, time_seconds):
                self.restore(key, time_seconds, "the gateway", why)
        return [msgspec.structs.replace(problem, known=self.by_key.get(problem.key)) for problem in problems]

    def _journal(self, time_seconds: float, event: str, details: dict[str, str]) -> None:
        self._keeper.add_event(round(time_seconds * 1000), event, details)
        self._keeper.set_state("known_faults", dict(self.by_key))


def _lapsed(known: Known, problem: Problem | None, gone_seconds: float, time_seconds: float) -> str | None:
    if problem and (known.level, problem.level) == ("warning", "failure"):
        return "it has become a failure"
    if known.until:
        return "its time on the shelf is over" if time_seconds >= known.until_seconds else None
    if problem and problem.cause != known.cause:
        return "it has a new cause"
    return "the fault has gone" if gone_seconds >= CLEAR_AFTER_SECONDS else None
