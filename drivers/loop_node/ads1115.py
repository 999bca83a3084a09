"""Driver for the ADS1115 analogue-to-digital converter, in single-shot mode.

No method waits for a conversion. The caller starts one, and reads the result at least `CONVERSION_MS` later.
"""

import struct

TYPE_CHECKING = False  # MicroPython has no `typing`
if TYPE_CHECKING:
    from machine import I2C

CONVERSION_MS = 150  # 125 ms at 8 samples a second, and the chip's clock may be 10 % slow

_ADDRESS = 0x48  # ADDR tied to ground
_CONVERSION_REGISTER, _CONFIG_REGISTER = 0, 1
_START = _IDLE = 0x8000  # the same bit: writing 1 starts a conversion, and reading 1 means idle
_AIN0_TO_GROUND, _INPUT_STEP = 0x4000, 0x1000
_RANGE_4096_MV = 0x0200  # the default of 2048 mV would clip 21 mA across 100 ohms
_SINGLE_SHOT = 0x0100
_8_SAMPLES_A_SECOND = 0x0000  # the slowest rate averages out the most mains hum
_COMPARATOR_OFF = 0x0003
_MILLIVOLTS_PER_COUNT = 0.125


class Ads1115:
    """One ADS1115 on an I2C bus. Methods raise OSError if the chip is absent or ignores a command."""

    def __init__(self, bus: "I2C") -> None:
        self._bus = bus
        self._config = 0

    def start(self, channel: int) -> None:
        """Start measuring input `channel` (0 to 3) against ground."""
        self._config = (
            (_AIN0_TO_GROUND + channel * _INPUT_STEP)
            | _RANGE_4096_MV
            | _SINGLE_SHOT
            | _8_SAMPLES_A_SECOND
            | _COMPARATOR_OFF
        )
        if not self._read_config() & _IDLE:
            # A busy chip ignores the start, and its result would be another input's.
            self._write_config(self._config)  # ends continuous mode, in case electrical noise has set it
            raise OSError("the converter is still busy")
        self._write_config(self._config | _START)
        if self._read_config() != self._config:
            raise OSError("the conversion did not start")

    def result_millivolts(self) -> float:
        """Return the measured voltage. Call this at least `CONVERSION_MS` after `start`."""
        self._check_finished()
        counts: int = struct.unpack(">h", self._bus.readfrom_mem(_ADDRESS, _CONVERSION_REGISTER, 2))[0]
        # Check again: a chip that has just lost power reads zero, and its configuration shows the reset.
        self._check_finished()
        return counts * _MILLIVOLTS_PER_COUNT

    def _check_finished(self) -> None:
        if self._read_config() != self._config | _IDLE:
            raise OSError("the conversion did not finish")

    def _read_config(self) -> int:
        return int.from_bytes(self._bus.readfrom_mem(_ADDRESS, _CONFIG_REGISTER, 2), "big")

    def _write_config(self, value: int) -> None:
        self._bus.writeto_mem(_ADDRESS, _CONFIG_REGISTER, struct.pack(">H", value))
