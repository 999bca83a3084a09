"""Reads from a gateway's journal when people set maintenance mode or declared a shutdown."""

from collections.abc import Iterable, Mapping
from typing import Any

from central.hours.trail import Declaration, Mode
from central.recalculation.site import Json
from config.times import epoch_seconds

MODE_EVENTS: dict[str, Mode] = {"maintenance": "maintenance", "shutdown": "declared_shutdown"}


def declarations(events: Iterable[Json]) -> list[Declaration]:
    """Return each start of maintenance mode or of a declared shutdown, in order of time."""
    started = [
        Declaration(MODE_EVENTS[event["event"]], epoch_seconds(event["time"]), *who_and_why(event))
        for event in events
        if event.get("on")
    ]
    return sorted(started, key=lambda declaration: declaration.time_s)


def who_and_why(event: Mapping[str, Any]) -> tuple[str, str]:
    """Return who caused an event, and the reason that they gave."""
    return str(event.get("who") or "unnamed"), str(event.get("why") or "")
