"""Turns off the outputs that a dead process held. It goes by that process's own notes, not by the settings.

The unit names a file for the notes, and runs this module after every end of the daemon. Elsewhere it
runs beside the process, and reads the notes from a pipe until that closes.
"""

import functools
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from drivers.gpio_chip import GpioError, GpioLine

_NOTES_VARIABLE = "N2OGW_OUTPUT_NOTES"
_TRIES, _PAUSE_SECONDS = 20, 0.1  # a dying process may close the pipe before it lets its pins go


@functools.cache
def _notes() -> IO[bytes]:
    if path := os.environ.get(_NOTES_VARIABLE):
        return Path(path).open("ab", buffering=0)
    reading, writing = os.pipe()
    command, stdin = [sys.executable, "-P", "-m", __name__], [(os.POSIX_SPAWN_DUP2, reading, 0)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    os.posix_spawn(command[0], command, environment, file_actions=stdin, setsid=True)
    os.close(reading)
    return os.fdopen(writing, "wb", buffering=0)


def note(chip: Path, pin: int, flags: int) -> None:
    """With its flags before an output is first turned on; with 0 once it is off for good."""
    _notes().write(f"{chip} {pin} {flags}\n".encode())


def turn_off(notes: Iterable[str]) -> list[str]:
    """Returns what could not be done."""
    latest = {(Path(chip), int(pin)): int(flags) for chip, pin, flags in map(str.split, notes)}
    left = {place: "" for place, flags in latest.items() if flags}
    for _ in range(_TRIES):
        for place in list(left):
            try:
                GpioLine(*place, latest[place]).close()
                del left[place]
            except GpioError as error:
                left[place] = f"GPIO {place[1]} could not be turned off: {error}"
        if not left:
            break
        time.sleep(_PAUSE_SECONDS)
    return list(left.values())


if __name__ == "__main__":
    if name := os.environ.get(_NOTES_VARIABLE):
        faults = turn_off(Path(name).read_text().splitlines() if Path(name).exists() else [])
    else:
        faults = turn_off(sys.stdin)
    sys.exit("\n".join(faults) or 0)
