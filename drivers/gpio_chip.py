"""Access to the Raspberry Pi's GPIO pins through the kernel's character device (linux/gpio.h, version 2).

gpiozero is not used for this, because it guesses the chip's number and needs lgpio, which has no wheel for
Python 3.13.
"""

import errno
import fcntl
import os
import struct
from pathlib import Path

_DEVICES, _MODEL = Path("/dev"), Path("/proc/device-tree/model")
_HEADER_LABELS = ("pinctrl-rp1", "pinctrl-bcm2711", "pinctrl-bcm2835")  # Pi 5, Pi 4, and those before
CONSUMER = "n2ogw"  # the name under which the kernel lists the pins that this program holds

# The line flags, structures and ioctl numbers of linux/gpio.h. Fields that are not used are padding ("x").
ACTIVE_LOW, INPUT, OUTPUT, PULL_UP = 1 << 1, 1 << 2, 1 << 3, 1 << 8
_LINE_IN_USE = 1
_CHIP_INFO = struct.Struct("=32x32s4x")  # label
_LINE_INFO = struct.Struct("=32x32sI4xQ176x")  # consumer, line, flags
_REQUEST = struct.Struct("=I252x32sQ264xI24xi")  # line, consumer, flags, number of lines, descriptor
_VALUES = struct.Struct("=QQ")  # bits, mask
_GET_CHIP_INFO, _GET_LINE_INFO, _GET_LINE = 0x8044B401, 0xC100B405, 0xC250B407
_GET_VALUES, _SET_VALUES = 0xC010B40E, 0xC010B40F
_ADVICE = {
    errno.EACCES: "cannot be opened without permission; add the user to the group gpio",
    errno.EPERM: "is refused by the service's sandbox; its unit needs DeviceAllow=char-gpiochip rw",
    errno.EINVAL: "has no such pin; give its BCM number",
}


class GpioError(Exception):
    """The machine has no usable GPIO chip, or a pin cannot be claimed."""


def _chip_ioctl(chip: Path, command: int, request: bytes) -> bytes:
    try:
        with chip.open("r+b", buffering=0) as device:
            return fcntl.ioctl(device, command, request)
    except OSError as error:
        advice = _ADVICE.get(error.errno or 0, f"does not work ({error.strerror}); look at `dmesg`")
        raise GpioError(f"{chip} {advice}") from None


def _decode_c_string(field: bytes) -> str:
    return field.rstrip(b"\0").decode(errors="replace")


def label_of(chip: Path) -> str:
    """Return the label that the kernel gives a GPIO chip, such as "pinctrl-bcm2711"."""
    return _decode_c_string(_CHIP_INFO.unpack(_chip_ioctl(chip, _GET_CHIP_INFO, bytes(_CHIP_INFO.size)))[0])


def header_chip() -> Path:
    """Return the device file of the chip behind the Pi's 40-pin header, or raise GpioError.

    The chip is found by its label, because its number differs between kernels. On a Pi that has only one
    chip, that chip is used whatever its label.
    """
    labels = {}
    first_error = None
    for chip in sorted(path for path in _DEVICES.glob("gpiochip*") if not path.is_symlink()):
        try:
            labels[chip] = label_of(chip)
        except GpioError as error:
            first_error = first_error or error
        if labels.get(chip) in _HEADER_LABELS:
            return chip
    if first_error:
        raise first_error
    if len(labels) == 1 and _MODEL.exists() and b"Raspberry Pi" in _MODEL.read_bytes():
        return next(iter(labels))
    chip_list = ", ".join(f'{chip} "{label}"' for chip, label in labels.items()) or "no /dev/gpiochip*"
    raise GpioError(
        f"there is no Raspberry Pi GPIO header (found {chip_list}); "
        "use a Pi, or remove the pins from the site file"
    )


def holder_of(chip: Path, pin: int) -> str | None:
    """Return the program or driver that holds a pin, or None if it is free. The pin is not affected."""
    consumer, _, flags = _LINE_INFO.unpack(_chip_ioctl(chip, _GET_LINE_INFO, _LINE_INFO.pack(b"", pin, 0)))
    if not flags & _LINE_IN_USE:
        return None
    return _decode_c_string(consumer) or "the kernel"


class GpioLine:
    """One claimed GPIO pin. An output starts in the off state.

    A Pi leaves an output at its last level after `close`, and after the process dies.
    """

    def __init__(self, chip: Path, pin: int, flags: int) -> None:
        if holder := holder_of(chip, pin):
            raise GpioError(f'"{holder}" holds it; choose another pin, or stop that program or driver')
        granted = _chip_ioctl(chip, _GET_LINE, _REQUEST.pack(pin, CONSUMER.encode(), flags, 1, 0))
        self._file = os.fdopen(_REQUEST.unpack(granted)[-1], "rb", buffering=0)

    @property
    def value(self) -> bool:
        """Whether the pin is active. With ACTIVE_LOW, active means a low voltage."""
        return bool(_VALUES.unpack(fcntl.ioctl(self._file, _GET_VALUES, _VALUES.pack(0, 1)))[0])

    @value.setter
    def value(self, on: bool) -> None:
        fcntl.ioctl(self._file, _SET_VALUES, _VALUES.pack(on, 1))

    def close(self) -> None:
        self._file.close()
