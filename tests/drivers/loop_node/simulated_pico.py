"""Replaces `machine` and `time`, so that main.py runs unchanged under MicroPython on a PC."""

import json
import sys
import time

from simulated_ads1115 import SimulatedAds1115

converter = SimulatedAds1115([4, 12, 20, 0], 100)
levels = {}
log = []


class Board:
    now_ms = 0
    last_ms = 0
    arrivals = ()
    heard = b""
    watchdog_due_ms = None


def ticks_ms():
    return time.ticks_add(time.ticks_add(0, -1500), Board.now_ms)  # wraps after 1.5 s


ticks_diff = time.ticks_diff


def sleep_ms(duration_ms):
    for _ in range(duration_ms):
        Board.now_ms += 1
        converter.advance(1)
        assert Board.watchdog_due_ms is None or Board.now_ms < Board.watchdog_due_ms
        for start_ms, frame in Board.arrivals:  # a byte a millisecond, as at 9600 baud
            if start_ms <= Board.now_ms < start_ms + len(frame):
                Board.heard += bytes([frame[Board.now_ms - start_ms]])
    if Board.now_ms >= Board.last_ms:
        raise KeyboardInterrupt


class Pin:
    IN, OUT, PULL_UP = range(3)

    def __init__(self, number, mode=None, pull=None, value=None):
        self.number = number
        levels.setdefault(number, pull == Pin.PULL_UP)
        self.value(value)

    def value(self, level=None):
        if level is not None and bool(level) != levels[self.number]:
            levels[self.number] = bool(level)
            log.append([Board.now_ms, f"GP{self.number}", bool(level)])
        return levels[self.number]

    def on(self):
        self.value(1)

    def off(self):
        self.value(0)


class UART:
    """Its transceiver echoes what it sends."""

    def __init__(self, number, tx, rx, **framing):
        assert (number, tx.number, rx.number) == (0, 0, 1)
        self._sending = b""

    def any(self):
        return len(Board.heard)

    def read(self, count):
        data, Board.heard = Board.heard[:count], Board.heard[count:]
        return data

    def write(self, data):
        self._sending = data

    def flush(self):
        sleep_ms(len(self._sending))
        Board.heard += self._sending
        if levels[2]:
            log.append([Board.now_ms, "sent", list(self._sending)])


class WDT:
    def __init__(self, timeout):
        assert timeout <= 8388  # the RP2040's most
        self._timeout_ms = timeout
        log.append([Board.now_ms, "watchdog", timeout])
        self.feed()

    def feed(self):
        Board.watchdog_due_ms = Board.now_ms + self._timeout_ms


def I2C(number, sda, scl, freq, timeout):
    assert (number, sda.number, scl.number) == (0, 4, 5)
    return converter


def run(arrivals, last_ms, grounded, changed_settings):
    """Runs main.py until a Ctrl-C at `last_ms`, and prints what the board did."""
    import settings

    for name, value in changed_settings.items():
        setattr(settings, name, value)
    for number in grounded:
        levels[number] = False
    Board.arrivals, Board.last_ms = arrivals, last_ms
    sys.modules["machine"] = sys.modules["time"] = sys.modules[__name__]
    import main

    try:
        main.main()
    except KeyboardInterrupt:
        log.append([Board.now_ms, "interrupted", True])
    print(json.dumps(log))
