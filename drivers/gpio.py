"""The Pi's pins: from the kernel, or from gpiozero where a pin factory is chosen, such as its mock pins."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

from drivers.gpio_chip import ACTIVE_LOW, INPUT, OUTPUT, PULL_UP, GpioError, GpioLine, header_chip
from drivers.gpio_safe import note

__all__ = ["GpioError", "KeySwitch", "OutputPin", "has_pin_factory"]


def has_pin_factory() -> bool:
    gpiozero = sys.modules.get("gpiozero")
    return bool(os.environ.get("GPIOZERO_PIN_FACTORY") or (gpiozero and gpiozero.Device.pin_factory))


@contextlib.contextmanager
def _claiming(pin: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each pin factory raises types of its own
        raise GpioError(f"GPIO {pin} cannot be used: {error}") from None


class OutputPin:
    """Off until set, when closed, and soon after any death of the process."""

    def __init__(self, pin: int, invert: bool = False) -> None:
        self._pin, self._chip, self._is_open = pin, None, True
        self._device: Any
        with _claiming(pin):
            if has_pin_factory():
                from gpiozero import OutputDevice

                self._device = OutputDevice(pin, active_high=not invert, initial_value=False)
            else:
                self._chip, flags = header_chip(), OUTPUT | ACTIVE_LOW * invert
                self._device = GpioLine(self._chip, pin, flags)
                note(self._chip, pin, flags)

    def set(self, on: bool) -> None:
        self._device.value = on

    def close(self) -> None:
        if self._is_open:
            self._is_open = self._device.value = False
            self._device.close()
            if self._chip:
                with contextlib.suppress(OSError):
                    note(self._chip, self._pin, 0)


class KeySwitch:
    """A contact between the pin and ground."""

    def __init__(self, pin: int) -> None:
        self._device: Any
        with _claiming(pin):
            if has_pin_factory():
                from gpiozero import InputDevice

                self._device = InputDevice(pin, pull_up=True)
            else:
                self._device = GpioLine(header_chip(), pin, INPUT | PULL_UP | ACTIVE_LOW)

    def is_on(self) -> bool:
        return bool(self._device.value)

    def close(self) -> None:
        self._device.close()
