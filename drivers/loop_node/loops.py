"""Measures the four 4-20 mA loop currents in turn, and applies their calibration.

A reading that is not renewed in time is discarded, so the gateway never receives an old value as a new one.
"""

from ads1115 import CONVERSION_MS, Ads1115

LOOP_COUNT = 4
GOOD, UNDER_RANGE, OVER_RANGE, FAILURE_LOW, FAILURE_HIGH, NO_READING = range(6)
_STALE_MS = 1500  # a scan takes 600 ms


def ne43_state(current_ma: float | None) -> int:
    """Return the NAMUR NE 43 state of a loop current. None means that there is no reading.

    The limits are compared in whole microamperes, because the board's floats cannot hold 3.8 exactly.
    """
    if current_ma is None:
        return NO_READING
    current_ua = round(current_ma * 1000)
    if current_ua <= 3600:
        return FAILURE_LOW
    if current_ua >= 21000:
        return FAILURE_HIGH
    if current_ua < 3800:
        return UNDER_RANGE
    return OVER_RANGE if current_ua > 20500 else GOOD


class Loop:
    """One current loop: its two-point calibration and its latest reading."""

    def __init__(self, shunt_ohms: float, low: tuple[float, float], high: tuple[float, float]) -> None:
        """`low` and `high` are the calibration points, each as (mA shown, true mA)."""
        if not 50 <= shunt_ohms <= 150:
            raise ValueError("SHUNT_OHMS must be 50 to 150, so that 21 mA stays below the 3.3 V supply")
        if high[0] - low[0] < 4 or max(abs(low[0] - low[1]), abs(high[0] - high[1])) > 1:
            raise ValueError(
                "CALIBRATION needs the low point first, the points 4 mA or more apart, "
                "and shown and true within 1 mA; check the numbers and SHUNT_OHMS"
            )
        self._shunt_ohms = shunt_ohms
        self._gain = (high[1] - low[1]) / (high[0] - low[0])
        self._offset_ma = low[1] - self._gain * low[0]
        self._age_ms = 0
        self.current_ma: float | None = None  # None while there is no recent reading

    def take(self, millivolts: float) -> None:
        """Store a new reading, given as the voltage across the shunt resistor."""
        self.current_ma = millivolts / self._shunt_ohms * self._gain + self._offset_ma
        self._age_ms = 0

    def age(self, elapsed_ms: int) -> None:
        """Add to the age of the reading, and discard the reading once it is too old."""
        if self.current_ma is not None:
            self._age_ms += elapsed_ms
            if self._age_ms > _STALE_MS:
                self.current_ma = None


class Scanner:
    """Measures the loops one after another with a single converter."""

    def __init__(self, converter: Ads1115, loops: list[Loop]) -> None:
        self._converter = converter
        self._loops = loops
        self._channel = 0
        self._converting = False
        self._waited_ms = 0

    def advance(self, elapsed_ms: int) -> None:
        """Store the finished conversion, if there is one, and start the next.

        If the converter fails, the readings of all loops are discarded.
        """
        for loop in self._loops:
            loop.age(elapsed_ms)
        self._waited_ms += elapsed_ms
        if self._waited_ms < CONVERSION_MS:
            return
        try:
            # If the program has stalled, the result in the chip is also too old to use.
            if self._converting and self._waited_ms <= _STALE_MS:
                self._loops[self._channel].take(self._converter.result_millivolts())
                self._channel = (self._channel + 1) % len(self._loops)
            self._converter.start(self._channel)
            self._converting = True
        except OSError:
            self._converting = False
            for loop in self._loops:
                loop.current_ma = None
        self._waited_ms = 0
