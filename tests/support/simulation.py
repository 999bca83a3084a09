"""The real gateway and collector on a virtual clock, under random faults, judged by what the devices sent."""

import contextlib
import heapq
import json
import random
import shutil
import statistics
import struct
from collections import defaultdict
from types import SimpleNamespace
from unittest import mock

from sqlalchemy import text

from buffer.blocks import decode_block
from buffer.store import Store
from central.collecting.collector import Collector
from central.collecting.verification import verify_gateways
from central.store.database import CentralStore
from config.times import epoch_seconds
from drivers.modbus.protocol import BusError
from drivers.modbus.rtu import RtuClient
from drivers.quality import Quality
from tests.support.modbus_peers import with_crc
from tests.support.rig import VALIDATION, Rig, site_text

SAMPLE_SECONDS, PURGE_SECONDS, HOUR, DAY = 60, 120, 3600, 86_400
# `twin` is asked for with a request of the same shape as `n2o`, so a late reply could swap them.
TWIN = """
[channel.twin]
device = "analyser"
table = "input"
register = 10
type = "float32"
order = "ABCD"
unit = "ppm"
"""
SITE = site_text(
    f'{TWIN}\n{VALIDATION}measure_seconds = 120\npurge_seconds = {PURGE_SECONDS}\n[mqtt]\nhost = "127.0.0.1"',
    gateway=f"sample_seconds = {SAMPLE_SECONDS}",
    bus="late_reply_seconds = 600",
).replace("CDAB", "ABCD")
CHANNELS = {(1, 0): "n2o", (2, 0): "flow", (1, 10): "twin"}  # by address and register, in the frame's order


class Killed(BaseException):
    pass


class Wire:
    """Two devices behind a link. Each answers in order, but perhaps late, damaged or not at all."""

    def __init__(self, world):
        self.world, self.bus = world, world.site.bus["rs485"]
        self.coils, self.gas_until = [0, 0], 0
        self.arrivals, self.busy_until = [], defaultdict(float)

    def ensure_open(self, wait_seconds):
        if self.world.is_in("unplugged"):
            self.world.bus_trouble_at = self.world.now
            raise BusError(Quality.NO_PORT, "unplugged")

    def close(self):
        pass

    def send(self, request):
        world, chance = self.world, self.world.chance
        world.maybe_die()
        address, function = request[:2]
        stormy = chance.random() < (0.3 if world.is_in("noise") else 0.002)
        fault = (
            "lost"
            if world.is_in(f"dead {address}")
            else chance.choice(["lost", "late", "damaged", "refused"])
            if stormy
            else None
        )
        if fault:
            world.bus_trouble_at = world.now
        if fault == "lost":
            return
        reply = bytearray(
            with_crc(bytes([address, function | 0x80, 4]) if fault == "refused" else self._answer(request))
        )
        if fault == "damaged":
            reply[chance.randrange(len(reply))] ^= 1 << chance.randrange(8)
        delay = (
            chance.choice([0.35, 0.5, SAMPLE_SECONDS - 0.02, SAMPLE_SECONDS + 0.01])
            if fault == "late"
            else 0.02
        )
        self.busy_until[address] = max(self.busy_until[address], world.now) + delay
        heapq.heappush(self.arrivals, (self.busy_until[address], bytes(reply)))

    def receive(self, wait_seconds):
        world, wait_seconds = self.world, max(wait_seconds, 0)
        if self.arrivals and self.arrivals[0][0] <= world.now + wait_seconds:
            world.clock.sleep(max(self.arrivals[0][0] - world.now, 0))
            return heapq.heappop(self.arrivals)[1]
        world.clock.sleep(wait_seconds)
        return b""

    def _answer(self, request):
        address, function, register, argument = struct.unpack(">BBHH", request[:6])
        if any(self.coils):
            self.gas_until = self.world.now + PURGE_SECONDS - 1
        if function == 5:
            self.coils[register] = argument
            return request[:6]
        name, chance = CHANNELS[address, register], self.world.chance
        is_process = name != "n2o" or self.world.now > self.gas_until
        data = struct.pack(">f", chance.uniform(100, 200) if is_process else 320 * bool(self.coils[1]))
        if argument == 2 and is_process:
            self.world.sent[name] = struct.unpack(">f", data)[0]
        return bytes([address, function, 2 * argument]) + (data * 2)[: 2 * argument]


class World(Rig):
    def __init__(self, folder, seed):
        super().__init__(folder / "site", SITE)
        self.chance, self.wire = random.Random(seed), Wire(self)
        self.database, self.backup = folder / "central.db", folder / "backup.db"
        self.collector = Collector(CentralStore(str(self.database)), True)
        self.until, self.tally = {}, defaultdict(int)
        self.sent, self.cycles = {}, defaultdict(list)
        self.bus_trouble_at = self.clock_trouble_at = self.started_at = -DAY
        self.receipts_at, self.fuse, self.wild_seconds = 0, None, 0

    @property
    def now(self):
        return self.clock.elapsed_seconds

    def connect(self, bus):
        return RtuClient(self.wire)

    def is_in(self, trouble):
        return self.now < self.until.get(trouble, 0)

    def maybe_die(self):
        """Called at each request and each SQL statement, so a kill can land inside a transaction."""
        if self.fuse is not None:
            self.fuse -= 1
            if self.fuse < 0:
                self.fuse = None
                raise Killed

    def live(self, days):
        real_query = Store.query

        def query(store, *arguments):
            self.maybe_die()
            return real_query(store, *arguments)

        virtual_time = SimpleNamespace(monotonic=self.clock.monotonic, sleep=self.clock.sleep)
        with (
            mock.patch("drivers.modbus.rtu.time", virtual_time),
            mock.patch("minimalmodbus.time", virtual_time),
            mock.patch.dict("minimalmodbus._latest_read_times", clear=True),
            mock.patch.object(Store, "query", query),
        ):
            self._cycle(stormy=False)
            while self.now < days * DAY:
                self._cycle(stormy=True)
            self.until, self.fuse = {}, None
            while self.now < days * DAY + 6 * HOUR:
                self._cycle(stormy=False)
        self.gateway.store_writer.close(self.gateway.now_ms)

    def _cycle(self, stormy):
        if stormy:
            self._start_trouble()
        if self.wild_seconds and not self.is_in("wild date"):
            self._step_clock(-self.wild_seconds, True)
            self.wild_seconds = 0
        try:
            if self.gateway is None:
                self.started_at = self.now
                self.start()
            self.clock.sleep(max(self.gateway.seconds_until_due(), 0))
            self._sample()
            self._carry_messages(stormy)
        except Killed:
            self.tally["kills"] += 1
            self.kill()
            self.clock.sleep(self.chance.choice([1, 30, 200, 2 * HOUR]))
            if not self.wild_seconds and self.chance.random() < 0.2:
                self._go_wild(-self.chance.choice([5 * HOUR, 20_000 * DAY]))

    def _sample(self):
        self.sent = {}
        cycle = SimpleNamespace(sent=self.sent, true_seconds=self.true_seconds, owed=set())
        try:
            self.gateway.step()
        finally:
            slot = round((self.gateway.timeline.now() + 0.001) // SAMPLE_SECONDS) * SAMPLE_SECONDS
            self.cycles[slot].append(cycle)
        calm = (
            self.now - self.bus_trouble_at > 10 * SAMPLE_SECONDS
            and self.now - self.clock_trouble_at > 2 * HOUR
        )
        if calm and self.sent:
            purged = self.now - max(self.wire.gas_until, self.started_at + PURGE_SECONDS) > 2 * SAMPLE_SECONDS
            # A relay that could not be confirmed off is tried again only every 30 cycles.
            cycle.owed = {"flow", "twin"} | (
                {"n2o"} if purged and self.now - self.bus_trouble_at > HOUR else set()
            )

    def _start_trouble(self):
        chance = self.chance
        seconds_to_hour = -self.true_seconds % HOUR
        if chance.random() < (0.1 if seconds_to_hour < SAMPLE_SECONDS or any(self.wire.coils) else 0.002):
            self.fuse = chance.randrange(25)
        if chance.random() > 0.012:
            return
        kind = chance.choice(
            ["noise", "dead 1", "dead 2", "unplugged", "broker", "collector", "wild date", "step", "backup"]
        )
        self.tally[kind] += 1
        if kind == "backup":
            self.collector.store.close()
            shutil.copy(
                *(self.backup, self.database)
                if self.backup.exists() and chance.random() < 0.5
                else (self.database, self.backup)
            )
            self.collector = Collector(CentralStore(str(self.database)), True)
        elif kind == "step" and not self.wild_seconds:
            self._step_clock(chance.uniform(-25, 25) - (self.clock.wall() - self.true_seconds), True)
        elif kind == "wild date":
            if not self.wild_seconds:
                self._go_wild(chance.choice([-5 * HOUR, 400 * DAY, -900 * DAY, 9000 * DAY]))
        else:
            self.until[kind] = self.now + chance.choice(
                [100, 900, 3 * HOUR if kind in ("broker", "collector") else 1800]
            )

    def _go_wild(self, seconds):
        self.wild_seconds, self.until["wild date"] = seconds, self.now + self.chance.choice([100, 1500])
        self._step_clock(seconds, False)

    def _step_clock(self, seconds, synchronised):
        self.clock.offset_seconds += seconds
        self.clock.is_synchronised = synchronised
        self.clock_trouble_at = self.now + (0 if synchronised else HOUR)

    def _carry_messages(self, stormy):
        outbox, chance = self.gateway.outbox, self.chance
        if self.is_in("broker"):
            return

        def through_broker(messages):
            copies = [chance.choices([0, 1, 2], [1, 18, 1])[0] if stormy else 1 for _ in messages]
            self.tally["lost"] += copies.count(0)
            self.tally["doubled"] += copies.count(2)
            return [message for message, count in zip(messages, copies, strict=True) for _ in range(count)]

        messages, receipts = outbox.take(self.now), []
        for message in messages:
            if stormy and chance.random() < 0.02:
                outbox.failed(self.now, blame=True)
                break
            outbox.accepted(message, self.now)
        if not self.is_in("collector"):
            receipts = self.collector.take(
                through_broker([(m.topic, m.payload) for m in messages]), self.true_seconds
            )
            if self.now >= self.receipts_at:
                self.receipts_at = self.now + 600
                receipts += self.collector.receipts(self.true_seconds)
        for _, receipt in through_broker(receipts):
            outbox.take_receipt(receipt, self.now, self.true_seconds)

    def judge(self):
        with contextlib.closing(self.collector.store) as store:
            assert verify_gateways(store, "plant1")["plant1"].faults == []
            with store.reading() as db:
                stored = db.execute(
                    text(
                        "SELECT payload, data FROM records LEFT JOIN blocks USING (journal, seq) ORDER BY seq"
                    )
                ).all()
        assert [payload for payload, _ in stored] == self.read(
            lambda own: [row.payload for row in own.stream()]
        )
        hours = [(json.loads(payload), block) for payload, block in stored if b'"kind":"hourly"' in payload]
        first, starts = self._start_seconds, sorted(epoch_seconds(hour["start"]) for hour, _ in hours)
        assert len(set(starts)) == len(starts)
        true_starts = [
            start for start in starts if first <= start < self.true_seconds - HOUR - 2 * SAMPLE_SECONDS
        ]
        assert true_starts == list(
            range(int(first), int(self.true_seconds - HOUR - 2 * SAMPLE_SECONDS), HOUR)
        )
        assert len(starts) - len(true_starts) < 5 + len(starts) / 50  # wild dates did not flood it
        for hour, block in hours:
            self._judge_hour(hour, decode_block(block))

    def _judge_hour(self, hour, frames):
        start = int(epoch_seconds(hour["start"]))
        doubted = any(flag.startswith("clock") for flag in hour["flags"])
        for index, name in enumerate(CHANNELS.values()):
            good = {
                f.time_ms // 1000: struct.unpack_from(">f", f.data, 4 * index)[0]
                for f in frames
                if f.data[12 + index] == 0
            }
            sent = []
            for slot in range(start, start + HOUR, SAMPLE_SECONDS):
                cycles = self.cycles.get(slot, [])
                if slot in good:
                    matching = [cycle for cycle in cycles if cycle.sent.get(name) == good[slot]]
                    assert matching, (
                        f"{name} at {slot} is marked good, but the device sent no such process value"
                    )
                    assert doubted or abs(matching[0].true_seconds - slot) < 60
                    sent.append(matching[0].sent[name])
                else:
                    assert not any(name in cycle.owed for cycle in cycles), (
                        f"{name} at {slot} was lost for no reason"
                    )
            channel = hour["channels"][name]
            assert (channel["count"], channel["valid"]) == (len(sent), len(sent) >= 48)
            assert (
                channel["mean"] is None if not sent else abs(channel["mean"] - statistics.fmean(sent)) < 1e-9
            )
            self.tally["good samples"] += len(sent)


def simulate(folder, seed, days):
    """Returns how often each thing happened."""
    world = World(folder, seed)
    try:
        world.live(days)
        world.judge()
    except BaseException as error:
        error.add_note(f"To repeat it: simulate(folder, seed={seed}, days={days})")
        raise
    return dict(world.tally)
