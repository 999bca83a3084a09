"""The real gateway on a virtual clock, with simulated devices in place of the wire."""

import json
import struct
from pathlib import Path

from msgspec.structs import replace

from buffer.store import Store
from config.bus import BIT_TABLES
from config.loader import load_site
from config.times import epoch_seconds
from drivers.clock import VirtualClock
from drivers.modbus.protocol import READ_FUNCTION, BusError
from drivers.quality import Quality
from gateway.core import Gateway
from gateway.evidence.history import stored_samples, verify_store
from tools.simulator.devices import SimulatedDevices

START = "2026-03-01T10:00:00Z"
AMMONIA = """
[channel.ammonia_flow]
device = "dcs"
table = "holding"
register = 2
type = "float32"
order = "ABCD"
unit = "t/h"

[operating]
channel = "ammonia_flow"
above = 0.5
"""
VALIDATION = """
[validation.n2o]
at = "11:10"
s_ams = 2.0
also = []
zero = { coil = 0, reference = 0.0 }
span = { coil = 1, reference = 320.0 }
"""


def site_text(more="", gateway="", n2o="", port="port", bus="", name="plant1"):
    """An analyser with `n2o` and a control system with `flow`. Each argument adds to one table."""
    return f"""
[gateway]
id = "{name}"
data_dir = "data"
{gateway}

[bus.rs485]
port = "{port}"
{bus}

[device.analyser]
bus = "rs485"
address = 1

[device.dcs]
bus = "rs485"
address = 2

[channel.n2o]
device = "analyser"
table = "input"
register = 0
type = "float32"
order = "ABCD"
unit = "ppm"
{n2o}

[channel.flow]
device = "dcs"
table = "holding"
register = 0
type = "float32"
order = "CDAB"
unit = "Nm3/h"
{more}
"""


def write_site(folder, text):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


def rarely_synced(text):
    """Syncing every 10 virtual seconds would take most of a test's time."""
    return text if "sync_seconds" in text else text.replace("[gateway]", "[gateway]\nsync_seconds = 3600")


class DirectClient:
    """Skips framing, which the driver's own tests cover, so that a day takes moments."""

    matches_replies = True

    def __init__(self, rig, bus):
        self._rig, self._bus = rig, bus

    def read(self, address, table, start, count, timeout_seconds):
        data = self._ask(address, struct.pack(">BHH", READ_FUNCTION[table], start, count))[2:]
        return bytes(data[i // 8] >> i % 8 & 1 for i in range(count)) if table in BIT_TABLES else data

    def write(self, address, table, register, value, timeout_seconds):
        if self._rig.writes_fail:
            raise BusError.refusal(4)
        self._rig.clock.sleep(0.001)
        function, word = (5, 0xFF00 * value) if table == "coil" else (6, value)
        self._ask(address, struct.pack(">BHH", function, register, word))

    def close(self):
        pass

    def _ask(self, address, request):
        device = self._rig.devices.device_at(self._bus, address)
        if device is None or device in self._rig.silent:
            raise BusError(Quality.TIMEOUT, "no reply")
        reply = self._rig.devices.answer(device, request)
        if reply[0] & 0x80:
            raise BusError.refusal(reply[1])
        return reply


class Rig:
    """`values` maps a channel to a number, or to a function of the true UTC seconds."""

    def __init__(self, folder, text=None, start=START, online=False, **values):
        self.path = write_site(folder, rarely_synced(text or site_text()))
        self.site = load_site(self.path)
        self.folder = Path(self.site.gateway.data_dir)
        self.folder.mkdir(exist_ok=True)
        self.clock = VirtualClock(epoch_seconds(start))
        self.values = {"n2o": 300.0, "flow": 45_000.0} | values
        self.devices = SimulatedDevices(self.site, self._value)
        self.silent, self.writes_fail = set(), False
        self.gateway = None
        self._online, self._start_seconds = online, epoch_seconds(start)

    @property
    def true_seconds(self):
        return self._start_seconds + self.clock.elapsed_seconds

    def with_relative_paths(self):
        """For a fixture, since the journal holds the settings. Run it from the rig's folder."""
        buses = {name: replace(bus, port="port") for name, bus in self.site.bus.items()}
        self.site = replace(self.site, gateway=replace(self.site.gateway, data_dir="data"), bus=buses)
        return self

    def connect(self, bus):
        return DirectClient(self, next(name for name, own in self.site.bus.items() if own == bus))

    def start(self):
        self.gateway = Gateway(self.site, self.clock, self.connect, online=self._online)
        self.gateway.start()
        return self

    def run(self, seconds, each_step=None):
        """Takes the samples from now up to, not including, `seconds` from now."""
        end = self.clock.elapsed_seconds + seconds
        if self.gateway is None:
            self.start()
        while self.clock.elapsed_seconds + max(self.gateway.seconds_until_due(), 0) < end - 1e-4:
            self.clock.sleep(max(self.gateway.seconds_until_due(), 0))
            self.gateway.step()
            if each_step:
                each_step()
        self.clock.sleep(max(end - self.clock.elapsed_seconds, 0))
        return self

    def stop(self):
        self.gateway.stop()
        self.gateway = None
        return self

    def kill(self):
        """Nothing is flushed or switched, as after SIGKILL."""
        if self.gateway and self.gateway.store_writer.store:  # a kill may come before it is built
            self.gateway.store_writer.store.close()
        self.gateway = None
        return self

    def rewrite(self, text):
        self.site = load_site(write_site(self.path.parent, rarely_synced(text)))
        self.devices = SimulatedDevices(self.site, self._value)
        return self.site

    def read(self, reader):
        store = Store.for_reading(self.folder)
        try:
            return reader(store)
        finally:
            store.close()

    def records(self, kind=None):
        rows = self.read(lambda store: list(store.stream()))
        return [json.loads(row.payload) for row in rows if kind in (None, row.kind)]

    def events(self, name):
        return [record for record in self.records("event") if record["event"] == name]

    def samples(self, channel):
        """(UTC seconds, value, quality) of all that is stored."""
        return self.read(
            lambda store: [
                (time_ms / 1000, sample.values[index], Quality(sample.qualities[index]))
                for time_ms, evaluator, sample in stored_samples(store, 0, 2**60)
                for index in [evaluator.names.index(channel)]
            ]
        )

    def faults(self):
        return [
            str(fault) for fault in self.read(lambda store: verify_store(store, self.folder, None)).faults
        ]

    def problems(self):
        return {problem.key: problem.text for problem in self.gateway.problems}

    def _value(self, name, channel):
        value = self.values[name]
        return value(self.true_seconds) if callable(value) else value
