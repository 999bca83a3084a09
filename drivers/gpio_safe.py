"""Turns off the GPIO outputs that a process held when it died, because a Pi leaves them as they were.

The process writes a note for each output that it claims or releases. This module, run as a program, reads the
notes and turns off every output that was not released. It does not need the site settings.

Under systemd, the unit names a file for the notes and runs this module whenever the daemon ends. Otherwise
the process starts this module as a child, which reads the notes from a pipe until the pipe closes.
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
_TRIES, _PAUSE_SECONDS = 20, 0.1  # a dying process may close the pipe before it releases its pins


@functools.cache
def _notes_stream() -> IO[bytes]:
    """Open the file for the notes. If none is named, start the child process and return the pipe to it."""
    if path := os.environ.get(_NOTES_VARIABLE):
        return Path(path).open("ab", buffering=0)
    read_end, write_end = os.pipe()
    command = [sys.executable, "-P", "-m", __name__]
    stdin = [(os.POSIX_SPAWN_DUP2, read_end, 0)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    os.posix_spawn(command[0], command, environment, file_actions=stdin, setsid=True)
    os.close(read_end)
    return os.fdopen(write_end, "wb", buffering=0)


def record_output(chip: Path, pin: int, flags: int) -> None:
    """Record an output's line flags before it is first turned on, or flags of 0 once it is off and released."""
    _notes_stream().write(f"{chip} {pin} {flags}\n".encode())


def turn_off(notes: Iterable[str]) -> list[str]:
    """Turn off each output that the notes show as still claimed. Return a message for each that failed."""
    last_flags = {(Path(chip), int(pin)): int(flags) for chip, pin, flags in map(str.split, notes)}
    pending = {output: "" for output, flags in last_flags.items() if flags}  # (chip, pin) -> last error
    for _ in range(_TRIES):
        for chip, pin in list(pending):
            try:
                GpioLine(chip, pin, last_flags[chip, pin]).close()  # claiming an output turns it off
                del pending[chip, pin]
            except GpioError as error:
                pending[chip, pin] = f"GPIO {pin} could not be turned off: {error}"
        if not pending:
            break
        time.sleep(_PAUSE_SECONDS)
    return list(pending.values())


if __name__ == "__main__":
    notes_path = os.environ.get(_NOTES_VARIABLE)
    if not notes_path:
        faults = turn_off(sys.stdin)
    elif Path(notes_path).exists():
        faults = turn_off(Path(notes_path).read_text().splitlines())
    else:
        faults = []  # the daemon ended before it claimed any output
    sys.exit("\n".join(faults) or 0)
