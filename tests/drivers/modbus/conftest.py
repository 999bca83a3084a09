"""A bus on a virtual clock, so that minutes of a line's timing take a moment and never flake."""

import heapq
import itertools
from types import SimpleNamespace

import pytest

from config.loader import load_site
from drivers.clock import VirtualClock
from drivers.modbus.poller import Poller
from drivers.modbus.rtu import RtuClient
from drivers.modbus.tcp import TcpClient
from tests.support.rig import write_site


class VirtualLink:
    """`on_request` stands for all that is on the far side. It answers with `at` and `deliver`."""

    def __init__(self, clock):
        self.clock, self.bus, self.on_request = clock, None, None
        self._events, self._order, self._arrived = [], itertools.count(), b""

    @property
    def now(self):
        return self.clock.monotonic()

    def at(self, seconds, action, *arguments):
        heapq.heappush(self._events, (seconds, next(self._order), action, arguments))

    def deliver(self, data):
        self._arrived += data

    def sleep(self, seconds, until_data=False):
        end = self.now + max(seconds, 0)
        while self._events and self._events[0][0] <= end and not (until_data and self._arrived):
            when, _, action, arguments = heapq.heappop(self._events)
            self.clock.sleep(max(when - self.now, 0))
            action(*arguments)
        if not (until_data and self._arrived):
            self.clock.sleep(max(end - self.now, 0))

    def monotonic(self):
        return self.now

    def ensure_open(self, wait_seconds):
        pass

    def close(self):
        pass

    def send(self, data):
        self.on_request(data)

    def receive(self, wait_seconds):
        self.sleep(wait_seconds, until_data=True)
        data, self._arrived = self._arrived, b""
        return data

    def start(self, folder, bus, places):
        """Two registers at each (address, register)."""
        text = f'gateway = {{ id = "g", data_dir = "d" }}\n[bus.b]\n{bus}\n[device]\n'
        text += "".join(
            f'd{a} = {{ bus = "b", address = {a} }}\n' for a in dict.fromkeys(a for a, _ in places)
        )
        coding = 'type = "uint32", order = "ABCD", unit = ""'
        text += "[channel]\n" + "".join(
            f'c{a}_{r} = {{ device = "d{a}", table = "input", register = {r}, {coding} }}\n'
            for a, r in places
        )
        site = load_site(write_site(folder, text))
        self.bus = site.bus["b"]
        self.poller = Poller(site, "b", (TcpClient if self.bus.kind == "tcp" else RtuClient)(self), self)

    def cycles(self, count, seconds=2.0):
        """Each cycle's replies, by (address, register)."""
        results, begin = [], self.now
        for number in range(count):
            self.sleep(begin + number * seconds - self.now)
            replies = self.poller.poll(begin + (number + 0.9) * seconds)
            results.append({(int(r.device[1:]), r.start): reply for r, reply in replies.items()})
        return results


@pytest.fixture
def link(monkeypatch):
    link = VirtualLink(VirtualClock(0))
    for module in ("drivers.modbus.rtu", "drivers.modbus.tcp", "minimalmodbus"):
        monkeypatch.setattr(f"{module}.time", SimpleNamespace(monotonic=link.monotonic, sleep=link.sleep))
    monkeypatch.setattr("minimalmodbus._latest_read_times", {})
    return link
