"""Digital outputs and the key switch on the Raspberry Pi's GPIO pins, by BCM number.

Pins are normally driven directly through the kernel (`drivers.gpio_chip`). If a gpiozero pin factory has been
chosen, such as its mock pins, gpiozero is used instead.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

from drivers.gpio_chip import ACTIVE_LOW, INPUT, OUTPUT, PULL_UP, GpioError, GpioLine, header_chip
from drivers.gpio_safe import record_output

__all__ = ["GpioError", "KeySwitch", "OutputPin", "has_pin_factory"]


def has_pin_factory() -> bool:
    """Return whether a gpiozero pin factory was chosen, in the environment or by the running program."""
    gpiozero = sys.modules.get("gpiozero")
    return bool(os.environ.get("GPIOZERO_PIN_FACTORY") or (gpiozero and gpiozero.Device.pin_factory))


@contextlib.contextmanager
def _claiming(pin: int) -> Iterator[None]:
    """Turn any failure to claim a pin into a GpioError that names the pin."""
    try:
        yield
    except Exception as error:  # each pin factory raises types of its own
        raise GpioError(f"GPIO {pin} cannot be used: {error}") from None


class OutputPin:
    """A digital output, such as a relay or an LED. With `invert`, it is active low.

    The output is off until it is set, after it is closed, and soon after the process dies for any reason.
    """

    def __init__(self, pin: int, invert: bool = False) -> None:
        self._pin = pin
        self._chip = None  # stays None under gpiozero
        self._is_open = True
        self._device: Any
        with _claiming(pin):
            if has_pin_factory():
                from gpiozero import OutputDevice

                self._device = OutputDevice(pin, active_high=not invert, initial_value=False)
            else:
                self._chip = header_chip()
                flags = (OUTPUT | ACTIVE_LOW) if invert else OUTPUT
                self._device = GpioLine(self._chip, pin, flags)
                record_output(self._chip, pin, flags)

    def set(self, on: bool) -> None:
        self._device.value = on

    def close(self) -> None:
        """Turn the output off and release the pin. A second call does nothing."""
        if self._is_open:
            self._is_open = False
            self._device.value = False
            self._device.close()
            if self._chip:
                with contextlib.suppress(OSError):
                    record_output(self._chip, self._pin, 0)


class KeySwitch:
    """A switch between a pin and ground. It is on while its contact is closed."""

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
