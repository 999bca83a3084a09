"""The loop node's logic, separate from the board so that it can be tested on a PC."""

import settings
from ads1115 import Ads1115
from loops import LOOP_COUNT, Loop, Scanner
from register_map import answer
from relay import Relay
from rtu import RtuLink


class Node:
    """Turns received bytes and elapsed time into Modbus replies and relay states."""

    def __init__(self, converter: Ads1115) -> None:
        """Build the node from settings.py. Raise ValueError for a mistake in that file."""
        if len(settings.CALIBRATION) != LOOP_COUNT:
            raise ValueError("CALIBRATION needs one line for each of the four loops")
        self._link = RtuLink(settings.ADDRESS, settings.BAUDRATE)
        self._loops = [Loop(settings.SHUNT_OHMS, low, high) for low, high in settings.CALIBRATION]
        self._scanner = Scanner(converter, self._loops)
        self.relays = [Relay(settings.RELAY_TIMEOUT_SECONDS), Relay(settings.RELAY_TIMEOUT_SECONDS)]

    def step(self, received: bytes, elapsed_ms: int) -> bytes:
        """Advance the node by `elapsed_ms`, and return the reply to send, or no bytes if there is none.

        Time is passed as a difference, so it does not matter when the board's clock wraps around.
        """
        for relay in self.relays:
            relay.advance(elapsed_ms)
        self._scanner.advance(elapsed_ms)
        request = self._link.request(received, elapsed_ms)
        if not request:
            return b""
        return self._link.frame(answer(request, self._loops, self.relays))
