"""Any order of late, lost and refused replies, from a device that answers in order."""

import math
import random

import pytest

from config.loader import load_site
from drivers.clock import VirtualClock
from drivers.modbus.poller import Poller
from drivers.modbus.protocol import BusError
from drivers.quality import Quality
from tests.support.rig import write_site

SITE = """
gateway = { id = "g", data_dir = "d" }
bus.b = { port = "p", late_reply_seconds = 3600 }
device.d = { bus = "b", address = 1 }
[channel]
a = { device = "d", table = "input", register = 10, type = "uint16", unit = "" }
b = { device = "d", table = "input", register = 20, type = "uint16", unit = "" }
c = { device = "d", table = "input", register = 30, type = "uint16", unit = "" }
"""


class LaggingDevice:
    """Each reply holds its request's serial number, so any mix-up shows."""

    matches_replies = False

    def __init__(self, seed, refuses_probes):
        self.chance, self.refuses_probes = random.Random(seed), refuses_probes
        self.trouble, self.queue, self.serial_of = 0.3, [], {}
        self.serial = 0

    def read(self, address, table, start, count, timeout_seconds):
        self.serial += 1
        if count == 1:
            self.serial_of[start] = self.serial
        if not self.trouble or self.chance.random() < 0.2:
            self.queue.clear()  # they came between two requests, and the port dropped them
        if not self._goes_wrong():
            refused = self._goes_wrong() or (count > 1 and self.refuses_probes)
            self.queue.append(None if refused else self.serial.to_bytes(2) * count)
        if not self.queue or self._goes_wrong():
            raise BusError(Quality.TIMEOUT, "no reply")
        reply = self.queue.pop(0)
        if reply is None:
            raise BusError.refusal(2)
        if len(reply) != 2 * count:
            raise BusError(Quality.BAD_FRAME, "wrong length")
        return reply

    def _goes_wrong(self):
        return self.chance.random() < self.trouble


@pytest.mark.slow
@pytest.mark.parametrize("refuses_probes", [False, True])
def test_no_mix_of_late_lost_and_refused_replies_gives_a_wrong_value(tmp_path, refuses_probes):
    site, accepted = load_site(write_site(tmp_path, SITE)), 0
    for seed in range(100):
        device = LaggingDevice(seed, refuses_probes)
        poller = Poller(site, "b", device, VirtualClock(0))
        for cycle in range(47):
            device.trouble *= cycle < 40
            values = {r.start: data for r, data in poller.poll(math.inf).items() if isinstance(data, bytes)}
            assert all(int.from_bytes(data) == device.serial_of[r] for r, data in values.items()), seed
            accepted += len(values) * (cycle < 40)
        assert len(values) == 3, seed  # it recovers without waiting for late_reply_seconds
    assert accepted > 200
