"""The four lamps and the alarm relay. Patterns differ by rhythm, so colour carries no meaning."""

import threading
import time
from enum import Enum

from config.site import Leds
from drivers.gpio import GpioError, OutputPin

LAMPS = ("run", "bus", "uplink", "qal3")
LAMP_TEST_SECONDS = 3.0
_STEP_SECONDS = 0.125


class Pattern(Enum):
    """Two seconds of light (#) and dark (.)."""

    OFF = "................"
    ON = "################"
    PULSE = "#..............."
    DOUBLE = "#.#............."
    SLOW = "########........"
    FAST = "#.#.#.#.#.#.#.#."


class LedPanel:
    """Shows what it was last told. When it is told nothing for too long, all goes dark and the relay drops."""

    def __init__(self, pins: Leds, stale_seconds: float) -> None:
        self._pins: dict[str, OutputPin] = {}
        self._stale_seconds = stale_seconds
        self._shown: tuple[dict[str, Pattern], bool, float] = ({}, False, 0.0)
        self._test_until = 0.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="leds", daemon=True)
        try:
            for name in (*LAMPS, "alarm_relay"):
                if (pin := getattr(pins, name)) is not None:
                    self._pins[name] = OutputPin(pin)
        except GpioError:
            self._release()
            raise
        self.test_lamps()
        self._thread.start()

    def show(self, patterns: dict[str, Pattern], healthy: bool) -> None:
        self._shown = (patterns, healthy, time.monotonic() + self._stale_seconds)

    def test_lamps(self) -> None:
        self._test_until = time.monotonic() + LAMP_TEST_SECONDS

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._release()

    def levels(self, now: float) -> dict[str, bool]:
        patterns, healthy, fresh_until = self._shown
        fresh, step = now < fresh_until, int(now / _STEP_SECONDS) % len(Pattern.OFF.value)
        lit = {
            lamp: now < self._test_until or (fresh and patterns[lamp].value[step] == "#") for lamp in LAMPS
        }
        return lit | {"alarm_relay": fresh and healthy}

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
