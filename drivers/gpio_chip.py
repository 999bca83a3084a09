"""The header's GPIO chip, through the kernel's character device (linux/gpio.h, version 2).

gpiozero would need lgpio, which has no wheel for Python 3.13, and it guesses the chip's number.
"""

import errno
import fcntl
import os
import struct
from pathlib import Path

_DEVICES, _MODEL = Path("/dev"), Path("/proc/device-tree/model")
_HEADER_LABELS = ("pinctrl-rp1", "pinctrl-bcm2711", "pinctrl-bcm2835")  # Pi 5, Pi 4, and those before
CONSUMER = "n2ogw"

ACTIVE_LOW, INPUT, OUTPUT, PULL_UP = 1 << 1, 1 << 2, 1 << 3, 1 << 8
_USED = 1
_CHIP_INFO = struct.Struct("=32x32s4x")  # label
_LINE_INFO = struct.Struct("=32x32sI4xQ176x")  # consumer, line, flags
_REQUEST = struct.Struct("=I252x32sQ264xI24xi")  # line, consumer, flags, number of lines, descriptor
_VALUES = struct.Struct("=QQ")  # bits, mask
_GET_CHIP_INFO, _GET_LINE_INFO, _GET_LINE = 0x8044B401, 0xC100B405, 0xC250B407
_GET_VALUES, _SET_VALUES = 0xC010B40E, 0xC010B40F
_ADVICE = {
    errno.EACCES: "may not be opened; add the user to the group gpio",
    errno.EPERM: "is refused by the service's sandbox; its unit needs DeviceAllow=char-gpiochip rw",
    errno.EINVAL: "has no such pin; give its BCM number",
}


class GpioError(Exception):
    """There is no GPIO, or the pin cannot be had."""


def _ask(chip: Path, command: int, question: bytes) -> bytes:
    try:
        with chip.open("r+b", buffering=0) as device:
            return fcntl.ioctl(device, command, question)
    except OSError as error:
        advice = _ADVICE.get(error.errno or 0, f"does not work ({error.strerror}); look at `dmesg`")
        raise GpioError(f"{chip} {advice}") from None


def _text(field: bytes) -> str:
    return field.rstrip(b"\0").decode(errors="replace")


def label_of(chip: Path) -> str:
    return _text(_CHIP_INFO.unpack(_ask(chip, _GET_CHIP_INFO, bytes(_CHIP_INFO.size)))[0])


def header_chip() -> Path:
    """By label, since its number differs between kernels."""
    labels, refusal = {}, None
    for chip in sorted(path for path in _DEVICES.glob("gpiochip*") if not path.is_symlink()):
        try:
            labels[chip] = label_of(chip)
        except GpioError as error:
            refusal = refusal or error
        if labels.get(chip) in _HEADER_LABELS:
            return chip
    if refusal:
        raise refusal
    if len(labels) == 1 and _MODEL.exists() and b"Raspberry Pi" in _MODEL.read_bytes():
        return next(iter(labels))
    found = ", ".join(f'{chip} "{label}"' for chip, label in labels.items()) or "no /dev/gpiochip*"
    raise GpioError(f"no chip is a Raspberry Pi's header (found {found}); use a Pi, or take the pins out")


def holder_of(chip: Path, pin: int) -> str | None:
    """The program or driver that has the pin. Asking moves nothing."""
    consumer, _, flags = _LINE_INFO.unpack(_ask(chip, _GET_LINE_INFO, _LINE_INFO.pack(b"", pin, 0)))
    return (_text(consumer) or "the kernel") if flags & _USED else None


class GpioLine:
    """An output begins off. A Pi keeps it as it was after `close`, and after the death of the process."""

    def __init__(self, chip: Path, pin: int, flags: int) -> None:
        if holder := holder_of(chip, pin):
            raise GpioError(f'"{holder}" holds it; choose another pin, or stop that')
        granted = _ask(chip, _GET_LINE, _REQUEST.pack(pin, CONSUMER.encode(), flags, 1, 0))
        self._file = os.fdopen(_REQUEST.unpack(granted)[-1], "rb", buffering=0)

    @property
    def value(self) -> bool:
        return bool(_VALUES.unpack(fcntl.ioctl(self._file, _GET_VALUES, _VALUES.pack(0, 1)))[0])

    @value.setter
    def value(self, on: bool) -> None:
        fcntl.ioctl(self._file, _SET_VALUES, _VALUES.pack(on, 1))

    def close(self) -> None:
        self._file.close()
