"""Switches one analyser between several sample streams (probes) in turn.

The turns are calculated from UTC, so a restart does not shift them.
"""

from config.site import Rotation
from drivers.clock import Clock
from drivers.quality import Quality
from gateway.gas_path.valves import Valves

_SILENT_CYCLES = 3  # after this many cycles with no reply, the valves may have lost power and are set again


class StreamRotator:
    """Sets the valves of one `[rotation]` table, and gives each stream's samples their quality."""

    def __init__(self, rotation: Rotation, valves: Valves, clock: Clock) -> None:
        self.settings, self.valves = rotation, valves
        self.channels = [stream.channel for stream in rotation.streams]
        self._clock = clock
        self._selected = self.channels[0]
        self._purge_ends_at: float | None = None  # monotonic; None while the valves are not confirmed
        self._silent_cycles = 0

    def mask(self, channel: str, now: float) -> Quality:
        """Return the quality of a sample of this stream: GOOD only in its turn, and after the purge."""
        if self._purge_ends_at is None:
            return Quality.SWITCH_FAILED
        if channel != self._selected:
            return Quality.OTHER_STREAM
        if now < self._purge_ends_at:
            return Quality.PURGE
        return Quality.GOOD

    def steer(self, next_sample_seconds: float, hold: bool, analyser_answered: bool) -> None:
        """Set the valves for the next sample. `hold` keeps the current stream, as during a check."""
        due_channel = self.channels[
            int(next_sample_seconds // self.settings.dwell_seconds) % len(self.channels)
        ]
        if not hold and due_channel != self._selected:
            self._selected = due_channel
            self._purge_ends_at = None
        if analyser_answered and self._silent_cycles >= _SILENT_CYCLES:
            self.valves.distrust()
            self._purge_ends_at = None
        self._silent_cycles = 0 if analyser_answered else self._silent_cycles + 1
        if not self.valves.select(self._selected, self._clock.monotonic()):
            self._purge_ends_at = None
        elif self._purge_ends_at is None:
            self._purge_ends_at = self._clock.monotonic() + self.settings.purge_seconds
