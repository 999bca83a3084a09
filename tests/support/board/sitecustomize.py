"""With this folder on PYTHONPATH, the files in $FAKE_BOARD answer as GPIO chips. `make guest` has real ones.

A chip's file holds its label. `line-N` holds a line's level, which outlasts its holder as on a Pi, and is
locked while held. Offsets are those of linux/gpio.h.
"""

import errno
import fcntl
import os
from pathlib import Path

BOARD, real_ioctl, inverted = Path(os.environ["FAKE_BOARD"]), fcntl.ioctl, {}


def hold(data):
    descriptor = os.open(BOARD / f"line-{int.from_bytes(data[:4], 'little')}", os.O_RDWR | os.O_CREAT)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


def ioctl(file, command, *arguments):
    if command >> 8 & 0xFF != 0xB4:
        return real_ioctl(file, command, *arguments)
    data, number = bytearray(arguments[0]), command & 0xFF
    assert len(data) == command >> 16 & 0x3FFF
    if number == 0x01:
        label = os.pread(file.fileno(), 32, 0)
        if label == b"sandboxed":
            raise OSError(errno.EPERM, "")
        data[32 : 32 + len(label)] = label
    elif number == 0x05:
        if (descriptor := hold(data[64:])) is None:
            data[32:36], data[72] = b"spi0", 1
        else:
            os.close(descriptor)
    elif number == 0x07:
        descriptor = hold(data)
        (BOARD / "used").write_text(Path(file.name).name)
        inverted[descriptor] = data[288] >> 1 & 1
        os.pwrite(descriptor, b"%d" % (inverted[descriptor] if data[288] & 8 else data[289] & 1), 0)
        data[588:] = descriptor.to_bytes(4, "little")
    elif number == 0x0E:
        data[0] = int(os.pread(file.fileno(), 1, 0)) ^ inverted[file.fileno()]
    elif number == 0x0F:
        os.pwrite(file.fileno(), b"%d" % (data[0] ^ inverted[file.fileno()]), 0)
    return bytes(data)


fcntl.ioctl = ioctl

from drivers import gpio_chip  # noqa: E402

gpio_chip._DEVICES, gpio_chip._MODEL = BOARD, BOARD / "model"
