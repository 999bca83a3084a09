"""A stateful property test: the real gateway and central under commands, faults, clock steps, kills and restores.

The model is a few facts about the world. It uses only what people and programs can see from outside.
"""

import json
import math
import shutil
import struct
import tempfile
from pathlib import Path
from types import SimpleNamespace

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from msgspec.structs import replace

from buffer.backup import back_up, restore
from central.alarms.episodes import reported_episodes, reported_until_s
from central.alarms.state import reconcile
from central.collecting.collector import Collector
from central.collecting.gateways import load_gateways
from central.collecting.status import gateway_statuses
from central.store.database import CentralStore
from config.errors import InputError
from config.output import ModbusOutput
from config.times import iso_utc
from drivers.leds import Pattern
from drivers.quality import Quality
from gateway.control import commands
from gateway.output.registers import OutputValues, register_image
from tests.support.rig import AMMONIA, Rig, site_text

SAMPLE, PERIOD, DAY = 10, 300, 86_400
DELAY_SECONDS = 10 + SAMPLE  # as the manual states it
LEVELS = {"warning": 1, "failure": 2}
CHECK_SAMPLES = 9
CHANNELS = ("n2o", "flow", "ammonia_flow")
CHECK = """
[validation.n2o]
s_ams = 2.0
also = []
settle_seconds = 0
measure_seconds = 20
purge_seconds = 10
overdue_hours = 1e6
zero = { coil = 0, reference = 0.0 }
span = { coil = 1, reference = 320.0 }
"""
STATUS_BITS = """
[device.analyser.status]
maintenance = { table = "discrete", register = 0 }
[device.dcs.status]
maintenance = { table = "discrete", register = 0 }
"""
METERS = ("flow", "ammonia_flow")
GATEWAY = f"sample_seconds = {SAMPLE}\nperiod_seconds = {PERIOD}\nmax_gap_days = 0.1"
OUTPUT = ModbusOutput(channels=["n2o"], port="unused")
# Whether a device is silent in the n-th sample.
SILENCES = {
    "none": lambda n: False,
    "dead": lambda n: True,
    "three in four": lambda n: n % 4 > 0,
    "one in three": lambda n: n % 3 == 0,
    "flapping": lambda n: n % 8 < 3,
}
KEYS = ("device.analyser", "device.dcs", "channel.n2o", "coverage.n2o", "qal3.n2o")
samples = st.sampled_from([1, 3, 6, 12, 35])


class AlarmModel(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp(dir="/dev/shm" if Path("/dev/shm").is_dir() else None))
        text = site_text(AMMONIA + CHECK + STATUS_BITS, GATEWAY)
        self.rig = Rig(self.folder / "site", text, ammonia_flow=4.0).start()
        self.count = self.modbus_level = self.wrong_days = 0
        # The world.
        self.is_running, self.gives_nan = True, False
        self.are_meters_isolated = self.needs_a_passed_check = False
        self.silence = {"analyser": "none", "dcs": "none"}
        self.dead_samples = {"analyser": 0, "dcs": 0}
        # What people have done, and what must follow.
        self.in_maintenance, self.has_shutdown, self.has_failed_check = set(), False, False
        self.must_last, self.acknowledged = set(), set()
        self.backup = None
        # What a subscriber to the journal, and central, have made of it.
        self.position, self.outbox, self.journalled, self.is_explained = 0, [], {}, True
        self.shown_since, self.notified, self.ended = {}, [], set()
        self.central = self.last_raised = None
        self.pass_time(3)

    @property
    def gateway(self):
        return self.rig.gateway

    # The plant and its instruments

    @rule(device=st.sampled_from(["analyser", "dcs"]), how=st.sampled_from(sorted(SILENCES)), then=samples)
    def device_fault(self, device, how, then):
        self.silence[device] = how
        if device == "analyser":
            self._fault_is_gone("coverage.n2o")
        if how != "dead":
            self.dead_samples[device] = 0
            self._fault_is_gone(f"device.{device}")
        self.pass_time(then)

    @rule(then=samples)
    def analyser_breaks_or_is_repaired(self, then):
        self.gives_nan = not self.gives_nan
        self.rig.values["n2o"] = math.nan if self.gives_nan else 300.0
        if not self.gives_nan:
            self._fault_is_gone("channel.n2o")
        self.pass_time(then)

    @rule(then=samples)
    def plant_starts_or_stops(self, then):
        self.is_running = not self.is_running
        self.pass_time(then)

    @rule(device=st.sampled_from(["analyser", "dcs"]), then=samples)
    def maintenance_bit_goes_on_or_off(self, device, then):
        self.rig.devices.status ^= {(device, "maintenance")}
        if (
            device == "analyser"
            and (device, "maintenance") not in self.rig.devices.status
            and not self.gives_nan
        ):
            self._fault_is_gone("channel.n2o")
        self.pass_time(then)

    # The technician

    @rule(channels=st.sampled_from([[], *([name] for name in CHANNELS)]), then=samples)
    def maintenance_on(self, channels, then):
        commands.maintenance(self.gateway, True, "Kim", "work", channels)
        self.in_maintenance |= set(channels or CHANNELS)
        self.pass_time(then)

    @rule(then=samples)
    def isolate_the_meters(self, then):
        """They read 0 until their maintenance ends."""
        commands.maintenance(self.gateway, True, "Kim", "zeroing", list(METERS))
        self.in_maintenance |= set(METERS)
        self.are_meters_isolated = True
        self.pass_time(then)

    @precondition(lambda self: self.in_maintenance)
    @rule(then=samples)
    def maintenance_off(self, then):
        commands.maintenance(self.gateway, False, "Kim", "done", [])
        self.in_maintenance = set()
        self.pass_time(then)

    @rule(stops_first=st.booleans(), then=samples)
    def declare_shutdown(self, stops_first, then):
        if stops_first and self.is_running:
            self.plant_starts_or_stops(1)
        is_seen_running = self.is_running and self._was_read("ammonia_flow")
        try:
            commands.shutdown(self.gateway, True, "Kim", "gauzes")
        except InputError:
            assert self.gateway.sample is not None, "a shutdown was refused with nothing measured"
        else:
            assert not is_seen_running, "a shutdown was accepted for a running plant"
            self.acknowledged.clear()
        self.pass_time(then)

    @rule(drift=st.sampled_from([0, 50]), adjusts=st.booleans())
    def check(self, drift, adjusts):
        self.rig.devices.drift["span"] = drift
        commands.check(self.gateway, "n2o", "Kim")
        self.is_explained = True
        self.pass_time(CHECK_SAMPLES)
        if adjusts:
            entry = {"time": iso_utc(self.rig.clock.wall()), "type": "adjustment", "channel": "n2o"}
            commands.log(self.gateway, entry)
            self.pass_time(1)

    @precondition(lambda self: self.journalled)
    @rule(choice=st.integers(0, 3), then=samples)
    def acknowledge(self, choice, then):
        shown = sorted(self._shown())
        if shown:
            key = shown[choice % len(shown)]
            commands.know_alarm(self.gateway, key, "Kim", "ordered", None)
            self.acknowledged |= {key} & self.must_last
        self.pass_time(then)

    @rule(key=st.sampled_from(KEYS), then=samples)
    def shelve(self, key, then):
        commands.know_alarm(self.gateway, key, "Kim", "planned", self.gateway.timeline.now() + 200)
        self.acknowledged.discard(key)
        self.pass_time(then)

    # The machine

    @rule(then=samples)
    def reload(self, then):
        site = self.rig.site
        self.rig.site = replace(
            site, gateway=replace(site.gateway, retention_days=site.gateway.retention_days + 1)
        )
        self.gateway.reconfigure(self.rig.site)
        self.pass_time(then)

    @rule(how=st.sampled_from(["kill", "stop"]), off_seconds=st.sampled_from([0, 40, 200, 700]), then=samples)
    def restart(self, how, off_seconds, then):
        getattr(self.rig, how)()
        self.rig.clock.sleep(off_seconds)
        self.shown_since = {}
        self.rig.start()
        self.pass_time(then)

    @precondition(lambda self: not self.is_running)
    @rule(off_seconds=st.sampled_from([40, 280]), then=samples)
    def plant_starts_while_the_gateway_is_off(self, off_seconds, then):
        self.is_running = True
        self.restart("kill", off_seconds, then)

    @rule(then=samples)
    def boot_with_the_clock_ahead_or_right_again(self, then):
        step_days = -self.wrong_days or 400
        self.wrong_days += step_days
        self.rig.clock.offset_seconds += step_days * DAY
        self.restart("kill", 0, then)

    @rule(seconds=st.sampled_from([-45, 45]), then=samples)
    def clock_step(self, seconds, then):
        self.rig.clock.offset_seconds += seconds
        self.pass_time(then)

    @rule(off_seconds=st.sampled_from([0, 3000]), then=samples)
    def back_up_or_restore(self, off_seconds, then):
        file = self.folder / "backup.zip"
        if self.backup is None:
            back_up(self.rig.folder, self.rig.path, file)
            self.backup = self.position, self.has_failed_check
            return
        self.rig.kill().clock.sleep(off_seconds)
        shutil.rmtree(self.rig.folder)
        restore(file, self.rig.folder)
        file.unlink()
        (self.position, self.has_failed_check), self.backup = self.backup, None
        self.in_maintenance, self.has_shutdown, self.is_explained = set(), False, True
        self.journalled, self.shown_since = {}, {}
        self.must_last, self.acknowledged = set(), set()
        self.dead_samples = dict.fromkeys(self.dead_samples, 0)
        self.rig.start()
        assert commands.status(self.gateway)["shutdown"] is None, "a restore brought a shutdown back"
        self.pass_time(then)

    # Central

    @rule(loses_events=st.booleans(), loses_database=st.booleans())
    def central_catches_up(self, loses_events, loses_database):
        """Whatever was lost before it, central is right from the next hourly record on."""
        if self.central is None or loses_database:
            self._restore_central()
        self._run_to_an_hourly_record()
        last_hour = max(n for n, record in enumerate(self.outbox) if record[0] == "hourly")
        messages = [
            (f"n2o/plant1/{kind}", payload)
            for n, (kind, name, payload) in enumerate(self.outbox)
            if not (loses_events and n < last_hour and name in ("problem", "cleared", "suppressed"))
        ]
        self.outbox = [record for record in self.outbox if record[1] == "journal_started"]
        self.central.take(messages, self.rig.true_seconds)
        [status] = gateway_statuses(self.central.store, None, self.rig.true_seconds)
        assert {alarm.key: alarm.level for alarm in status.alarms} == self.journalled
        self._notify()

    @precondition(lambda self: self.backup and not self.backup[1] and not self.wrong_days)
    @rule()
    def restore_loses_a_failed_check(self):
        self.check(50, adjusts=False)
        self.central_catches_up(loses_events=False, loses_database=False)
        self.back_up_or_restore(0, then=5 * PERIOD // SAMPLE)
        self.central_catches_up(loses_events=False, loses_database=False)

    def teardown(self):
        if self.central:
            self.central.store.close()
        self.rig.kill()
        shutil.rmtree(self.folder)

    @precondition(lambda self: self.count > 100 and self.journalled)
    @rule()
    def all_is_repaired(self):
        """No alarm outlives its fault."""
        self.device_fault("analyser", "none", 0)
        self.device_fault("dcs", "none", 0)
        for device, _ in sorted(self.rig.devices.status):
            self.maintenance_bit_goes_on_or_off(device, 0)
        if self.gives_nan:
            self.analyser_breaks_or_is_repaired(0)
        if not self.is_running:
            self.plant_starts_or_stops(0)
        self.maintenance_off(35)
        self.check(0, adjusts=True)
        self.check(0, adjusts=False)
        self.pass_time(62)  # an alarm that has chattered is held for ten minutes
        assert not self.has_shutdown
        assert self.journalled.keys() - {"clock.behind"} == set()

    # After every sample

    def pass_time(self, count):
        for _ in range(count):
            self.count += 1
            self.are_meters_isolated &= self.in_maintenance >= set(METERS)
            load = float(self.is_running and not self.are_meters_isolated)
            self.rig.values |= {"flow": 45_000 * load, "ammonia_flow": 4 * load}
            self.rig.silent = {name for name, how in self.silence.items() if SILENCES[how](self.count)}
            self.rig.clock.sleep(max(self.gateway.seconds_until_due(), 0))
            if not self.gateway.step():
                continue
            self._read_journal()
            self._modes_hold()
            self._faults_have_their_alarms()
            self._all_outputs_agree()

    def _read_journal(self):
        for row in self.gateway.store_writer.store.rows_after(self.position, 1000):
            self.position, record = row.position, json.loads(row.payload)
            self.outbox.append((row.kind, record.get("event"), row.payload))
            if row.kind == "hourly":
                self._judge_hour(record)
            elif record.get("outcome") == "steady":
                self.has_failed_check = abs(record["span"]["measured"] - 320) > 6
                self.needs_a_passed_check = self.has_failed_check
                self.ended |= set() if self.has_failed_check else {"qal3.n2o"}
            elif record.get("event") == "shutdown":
                self.has_shutdown, self.is_explained = record["on"], True
            elif record.get("event") == "problem":
                self.journalled[record["key"]], self.is_explained = record["level"], True
            elif record.get("event") in ("cleared", "suppressed"):
                assert record["event"] == "suppressed" or record["key"] not in self.must_last, (
                    f"{record['key']} was cleared, although its fault goes on"
                )
                self.journalled.pop(record["key"], None)

    def _judge_hour(self, record):
        stated = [alarm for alarm in record.get("alarms", ()) if alarm["state"] != "suppressed"]
        if any(channel["expected"] and not channel["valid"] for channel in record["channels"].values()):
            was_seen_running = any(channel["count"] for channel in record["channels"].values())
            is_short_gap = record["operating"] <= 0.2 and not was_seen_running
            assert self.is_explained or is_short_gap, (
                f"the hour from {record['start']} is invalid, with no alarm or declaration"
            )
        assert {alarm["key"]: alarm["level"] for alarm in stated} == self.journalled
        is_checking = self.gateway.gas_path.is_checking or not self.gateway.gas_path.is_at_rest
        self.is_explained = bool(self.journalled or self.in_maintenance or self.has_shutdown or is_checking)

    def _modes_hold(self):
        sample = self.gateway.sample
        self.is_explained |= bool(self.in_maintenance)
        for name, quality in zip(CHANNELS, sample.qualities, strict=True):
            if name in self.in_maintenance:
                assert quality >= Quality.MAINTENANCE, f"{name} counts, although it is in maintenance"
            else:
                assert quality != Quality.MAINTENANCE
        only_n2o_shows = self.are_meters_isolated and sample.qualities[0] == Quality.GOOD
        if self.is_running and (self._was_read("ammonia_flow") or only_n2o_shows or not self.has_shutdown):
            assert not sample.stopped, "a running plant is recorded as stopped"

    def _faults_have_their_alarms(self):
        shown = self._shown()
        for device, how in self.silence.items():
            self.dead_samples[device] += how == "dead"
            if self.dead_samples[device] and f"device.{device}" in self.journalled:
                self.must_last.add(f"device.{device}")
            assert self.has_shutdown or not self.dead_samples[device] or f"device.{device}" in shown
        if self.gives_nan and self.gateway.sample.qualities[0] == Quality.NOT_A_NUMBER:
            assert self.has_shutdown or "channel.n2o" in shown
            self.must_last |= {"channel.n2o"} & self.journalled.keys()
        if self.silence["analyser"] == "one in three" and self.journalled.get("coverage.n2o") == "failure":
            self.must_last.add("coverage.n2o")
        assert self.has_shutdown or self.must_last <= self.journalled.keys()
        assert not self.has_failed_check or "qal3.n2o" in shown, "a failed check has no alarm"
        for key in self.acknowledged:
            assert shown[key].known, f"{key} has lost its acknowledgement"

    def _all_outputs_agree(self):
        gateway, shown = self.gateway, self._shown()
        now = self.rig.clock.elapsed_seconds
        self.shown_since = {key: self.shown_since.get(key, now) for key in shown}
        settled = {key for key, since in self.shown_since.items() if now - since > DELAY_SECONDS}
        assert settled <= self.journalled.keys() <= shown.keys()
        assert {key: shown[key].level for key in self.journalled} == self.journalled
        is_dropped = any(
            level == "failure" and not shown[key].known for key, level in self.journalled.items()
        )
        assert gateway.problem_log.has_failure == is_dropped
        if (raised := list(gateway.problem_log.raised.values())) != self.last_raised:
            self.last_raised, state = (
                raised,
                OutputValues(0, 0, CHANNELS, gateway.sample, raised, True, {}, 0),
            )
            [self.modbus_level] = struct.unpack_from(">H", register_image(OUTPUT, state), 6)
        assert self.modbus_level == max((LEVELS[level] for level in self.journalled.values()), default=0)
        leds = gateway.led_patterns()
        is_blinking = any(pattern in (Pattern.SLOW, Pattern.FAST) for pattern in leds.values())
        has_news = any(not problem.known for problem in shown.values())
        assert leds["qal3"] == Pattern.DOUBLE or is_blinking == (has_news or bool(self.in_maintenance))

    def _shown(self):
        return {problem.key: problem for problem in self.gateway.problems if problem.level != "notice"}

    def _was_read(self, name):
        sample = self.gateway.sample
        return sample is not None and sample.values[CHANNELS.index(name)] > 0

    def _fault_is_gone(self, key):
        self.must_last.discard(key)
        self.acknowledged.discard(key)
        self.ended.add(key)

    def _run_to_an_hourly_record(self):
        for _ in range(4 * PERIOD // SAMPLE):
            if any(record[0] == "hourly" for record in self.outbox):
                return
            self.pass_time(1)
        raise AssertionError("no period is sealed")

    def _restore_central(self):
        """To a copy that knows only the journals. People have been sent more than that."""
        if self.central:
            self.central.store.close()
            self.needs_a_passed_check = False  # the record of its failure is lost for good
        for path in self.folder.glob("central.db*"):
            path.unlink()
        self.central = Collector(CentralStore(str(self.folder / "central.db")), True)
        starts = [("n2o/plant1/event", record[2]) for record in self.outbox if record[1] == "journal_started"]
        self.central.take(starts, self.rig.true_seconds)
        self._notify()

    def _notify(self):
        with self.central.store.reading() as db:
            gateway = SimpleNamespace(store=self.central.store, known=load_gateways(db)["plant1"])
        now = self.rig.true_seconds
        found = list(reported_episodes(gateway, now))
        self.notified, news = reconcile(self.notified, found, now, (), reported_until_s(gateway))
        lasting = {episode.key.partition(":")[2] for episode in self.notified if episode.end_s is None}
        ends = [episode for episode in news if episode.end_s is not None and not episode.next_level]
        over = {episode.key.partition(":")[2] for episode in ends}
        going_on = self.must_last | ({"qal3.n2o"} if self.needs_a_passed_check else set())
        assert not (over & going_on) - self.ended, "central said OVER of a fault that goes on"
        if found:
            assert self.journalled.keys() <= lasting
            self.ended -= going_on


def try_histories(count, first_seed):
    options = settings(
        max_examples=count,
        stateful_step_count=14,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # shrinking takes minutes, and a history is short enough to read
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(first_seed)(AlarmModel), settings=options)
