"""One analyser that serves several probes in turn. The turns are fixed to UTC, so restarts keep them."""

from config.site import Rotation
from drivers.clock import Clock
from drivers.quality import Quality
from gateway.gas_path.valves import Valves

_SILENT_CYCLES = 3  # after them the valves may have lost power, and are set again


class StreamRotator:
    def __init__(self, rotation: Rotation, valves: Valves, clock: Clock) -> None:
        self.settings, self.valves = rotation, valves
        self.channels = [stream.channel for stream in rotation.streams]
        self._clock = clock
        self._selected = self.channels[0]
        self._clean_from: float | None = None
        self._silent_cycles = 0

    def mask(self, channel: str, now: float) -> Quality:
        if self._clean_from is None:
            return Quality.SWITCH_FAILED
        if channel != self._selected:
            return Quality.OTHER_STREAM
        return Quality.PURGE if now < self._clean_from else Quality.GOOD

    def steer(self, next_sample_seconds: float, hold: bool, analyser_answered: bool) -> None:
        """Sets the valves for the next sample. `hold` keeps the stream, as during a check."""
        turn = self.channels[int(next_sample_seconds // self.settings.dwell_seconds) % len(self.channels)]
        if not hold and turn != self._selected:
            self._selected, self._clean_from = turn, None
        if analyser_answered and self._silent_cycles >= _SILENT_CYCLES:
            self.valves.distrust()
            self._clean_from = None
        self._silent_cycles = 0 if analyser_answered else self._silent_cycles + 1
        if not self.valves.select(self._selected, self._clock.monotonic()):
            self._clean_from = None
        elif self._clean_from is None:
            self._clean_from = self._clock.monotonic() + self.settings.purge_seconds
