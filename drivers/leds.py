"""Drives the four status LEDs and the alarm relay.

The states of an LED differ by their blink pattern, so the colour of the LED carries no meaning.
"""

import threading
import time
from enum import Enum

from config.site import Leds
from drivers.gpio import GpioError, OutputPin

LED_NAMES = ("run", "bus", "uplink", "qal3")
LED_TEST_SECONDS = 3.0
_STEP_SECONDS = 0.125


class Pattern(Enum):
    """A blink pattern that repeats every two seconds. Each character is one step: lit (#) or dark (.)."""

    OFF = "................"
    ON = "################"
    PULSE = "#..............."
    DOUBLE = "#.#............."
    SLOW = "########........"
    FAST = "#.#.#.#.#.#.#.#."


class LedPanel:
    """Blinks the LEDs in a background thread, with the patterns last passed to `show`.

    If `show` is not called for `stale_seconds`, the LEDs go dark and the alarm relay drops. A daemon that
    hangs therefore raises the alarm.
    """

    def __init__(self, pins: Leds, stale_seconds: float) -> None:
        self._pins: dict[str, OutputPin] = {}
        self._stale_seconds = stale_seconds
        # Patterns, health and expiry time. They are one tuple so that the thread never sees half an update.
        self._shown: tuple[dict[str, Pattern], bool, float] = ({}, False, 0.0)
        self._test_until = 0.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="leds", daemon=True)
        try:
            for name in (*LED_NAMES, "alarm_relay"):
                if (pin := getattr(pins, name)) is not None:
                    self._pins[name] = OutputPin(pin)
        except GpioError:
            self._release()
            raise
        self.test_leds()
        self._thread.start()

    def show(self, patterns: dict[str, Pattern], healthy: bool) -> None:
        """Set each LED's pattern. The alarm relay is energised only while `healthy` is true."""
        self._shown = (patterns, healthy, time.monotonic() + self._stale_seconds)

    def test_leds(self) -> None:
        """Light all LEDs for a few seconds, so that a broken one can be seen."""
        self._test_until = time.monotonic() + LED_TEST_SECONDS

    def close(self) -> None:
        """Stop the thread, turn the LEDs off and drop the alarm relay."""
        self._closing.set()
        self._thread.join()
        self._release()

    def levels(self, now: float) -> dict[str, bool]:
        """Return whether each LED and the alarm relay is on at a monotonic time in seconds."""
        patterns, healthy, fresh_until = self._shown
        is_fresh = now < fresh_until
        step = int(now / _STEP_SECONDS) % len(Pattern.OFF.value)
        lit = {
            led: now < self._test_until or (is_fresh and patterns[led].value[step] == "#")
            for led in LED_NAMES
        }
        return lit | {"alarm_relay": is_fresh and healthy}

    def _run(self) -> None:
        written: dict[str, bool] = {}
        while not self._closing.wait(_STEP_SECONDS - time.monotonic() % _STEP_SECONDS):
            levels = self.levels(time.monotonic())
            for name, pin in self._pins.items():
                if written.get(name) != levels[name]:
                    pin.set(levels[name])
            written = levels

    def _release(self) -> None:
        for pin in self._pins.values():
            pin.close()
