"""The gateway: one step takes a sample and does all that follows from it."""

import contextlib
import logging
import math
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from buffer.frames import Flag, FrameSettings
from buffer.scrub import Scrub
from buffer.store import DamageError, Store
from config.bus import Bus
from config.errors import InputError
from config.identity import renamed_channels, with_identities
from config.site import Site
from config.times import iso_utc, time_zone
from config.version import VERSION
from drivers.clock import Clock
from drivers.leds import Pattern
from drivers.modbus import poller
from drivers.modbus.protocol import Client
from drivers.quality import LABELS, Quality
from gateway.averaging.samples import RULES, Sample, SampleEvaluator
from gateway.gas_path.controller import GasPathController
from gateway.gas_path.plant_observer import PlantObserver
from gateway.health.condition import ClockState, Condition, StatusDetails, UplinkState
from gateway.health.diagnosis import Disk, lamps_for
from gateway.health.monitor import HealthMonitor
from gateway.health.plausibility import PlausibilityMonitor
from gateway.health.problems import EventLimit, Problem, is_healthy
from gateway.recording.last_settings import last_site
from gateway.recording.recorder import Recorder
from gateway.recording.starts import start_circumstances
from gateway.recording.store_writer import StoreWriter
from gateway.sampling.gateway_clock import GatewayClock
from gateway.sampling.sampler import Sampler
from gateway.sampling.settings_check import POLLING_SHARE, refuse_changes_that_need_a_restart, spare_seconds
from gateway.uplink.link import Uplink
from gateway.uplink.outbox import Outbox
from gateway.validation.qal2 import uncounted_weeks

log = logging.getLogger(__name__)

_CHORE_SECONDS = 60.0
_CLOCK_PROVEN_SECONDS = 86_400.0


class Gateway:
    """Used from one thread. The caller waits `seconds_until_due()`, then calls `step()`."""

    def __init__(
        self, site: Site, clock: Clock, connect: Callable[[Bus], Client] = poller.connect, online: bool = True
    ) -> None:
        """With `online` false no broker is contacted, and the caller may empty `outbox` itself."""
        self._earlier_site = last_site(Path(site.gateway.data_dir))
        site = with_identities(site, self._earlier_site)
        self.clock, self.settings = clock, FrameSettings.of(site)
        self.timeline = GatewayClock(clock)
        self.keeper = StoreWriter(self.settings, clock)
        self.sampler = Sampler(self.settings, clock, connect)
        self.cabinet = GasPathController(self.settings, clock, self.sampler, self.keeper)
        self.evaluator = SampleEvaluator(site, rules=RULES)
        self.plant = PlantObserver(self.evaluator, self.cabinet.shutdown)
        self.health = HealthMonitor(
            self.evaluator, self.keeper, self.sampler, self.timeline, clock.monotonic()
        )
        # Their names in earlier releases.
        self.problem_log, self.known_faults = self.health.alarms, self.health.alarm_store
        self.uplink: Uplink | None = None
        self.outbox: Outbox | None = None
        self.sample: Sample | None = None
        self.slot_ms = -1
        self.problems: list[Problem] = []
        self.notices: dict[str, Problem] = {}
        self.waiting_site: Site | None = None
        self.started_at = clock.monotonic()
        self._online = online
        self._store: Store | None = None
        self._recorder: Recorder | None = None
        self._journal: str | None = None
        self._has_states = self._resumed = False
        self._last_position = 0
        self._announced: object = None
        self._due_at = self._chores_at = -math.inf
        self._live_turn = self._counted_hour = -1
        self._clock_events = EventLimit()
        self._scrub = Scrub()
        self._waiting_remarks: dict[str, Any] = {}
        self._waiting_since = 0.0

    @property
    def site(self) -> Site:
        return self.settings.site

    @property
    def watch(self) -> PlausibilityMonitor:
        return self.health.watch

    @property
    def disk(self) -> Disk:
        return self.health.disk

    @property
    def now_ms(self) -> int:
        return round(self.timeline.now() * 1000)

    @property
    def backlog(self) -> int:
        return max(self._last_position - self.outbox.sent, 0) if self.outbox else 0

    def start(self) -> None:
        self.keeper.flush(self.now_ms)
        last_ms, circumstances = None, {}
        with contextlib.suppress(DamageError, sqlite3.OperationalError):
            if recorder := self.keeper.recorder:
                last_ms = recorder.last_ms
                circumstances = start_circumstances(recorder.store, last_ms)
        self.timeline.begin(last_ms and last_ms / 1000, self._is_free)
        self.add_event("started", {"version": VERSION, "keeps_alarms": True} | circumstances)
        self._start_uplink()
        self._store_and_forward()
        if not self._has_states:
            self._resume_from_unwritable_store()
        self.cabinet.steer(self.timeline.now(), None, may_schedule=False)  # takes the cell out
        self.look_over()

    def seconds_until_due(self) -> float:
        return self._due_at - self.clock.monotonic()

    def step(self) -> bool:
        """Returns whether a sample was taken. Slots lie on a fixed grid, so lateness never adds up."""
        if (stepped := self.timeline.update()) and self._clock_events.allows(
            str(stepped["followed"]), self.clock.monotonic()
        ):
            log.warning("the system clock stepped by %+.1f s", stepped["seconds"])
            self.add_event("clock_step", stepped)
        if self.waiting_site and self._may_reconfigure():
            self._apply(self.waiting_site)
        for bus in self.sampler.pollers.values():
            bus.await_listening()  # before the slot is chosen, so that listening takes none of its time
        sample_ms, now_ms = self.site.gateway.sample_ms, self.now_ms
        slot_ms = now_ms - now_ms % sample_ms
        slot_at = slot_ms / 1000 - self.timeline.offset_seconds
        latest_ms = sample_ms / 2
        if self._due_at == -math.inf:  # a start in mid-slot must not raise a false alarm of a crowded bus
            latest_ms = min(latest_ms, 1000 * spare_seconds(self.site))
        self._due_at = slot_at + sample_ms / 1000
        if slot_ms == self.slot_ms or now_ms - slot_ms > latest_ms:
            return False
        self._take_sample(slot_ms, slot_at + POLLING_SHARE * sample_ms / 1000)
        if self.clock.monotonic() >= self._chores_at:
            self._do_chores()
        self._store_and_forward()
        self.look_over()
        return True

    def reconfigure(self, site: Site, who: str | None = None, why: str | None = None) -> bool:
        """False if the settings must wait for a running check to end."""
        refuse_changes_that_need_a_restart(self.site, site)
        if self.waiting_site is None:
            self._waiting_since = self.clock.monotonic()
        self.waiting_site = site
        self._waiting_remarks = {key: text for key, text in (("who", who), ("why", why)) if text}
        if self.cabinet.is_at_rest:
            self._apply(site)
        return self.waiting_site is None

    def accept_clock(self, who: str | None = None) -> None:
        self.add_event(
            "clock_step", self.timeline.accept() | {"by": "command"} | ({"who": who} if who else {})
        )
        self._due_at = -math.inf
        self.keeper.add_task(lambda recorder: recorder.fill_skipped(self.now_ms))

    def add_event(self, name: str, details: dict[str, Any]) -> None:
        self.keeper.add_event(self.now_ms, name, details)

    def live_values(self) -> dict[str, dict[str, Any]]:
        if self.sample is None:
            return {}
        units = self.evaluator.units
        return {
            name: {
                "value": None if math.isnan(value) else value,
                "unit": units[name],
                "quality": LABELS[quality],
            }
            for name, value, quality in zip(
                self.evaluator.names, self.sample.values, self.sample.qualities, strict=True
            )
        }

    def condition(self) -> Condition:
        now, timeline, keeper = self.clock.monotonic(), self.timeline, self.keeper
        time_seconds = timeline.now()
        uplink = self._uplink_state(now)  # before the certificate, which is known once it is connected
        found = self.health.found(now, time_seconds, self.uplink.broker_certificate if self.uplink else None)
        is_behind = self.sample is not None and keeper.has_passed_over(self.slot_ms)
        unsynced_seconds = None if timeline.synchronised else now - timeline.synchronised_at
        return Condition(
            self.site,
            time_seconds,
            self.sample,
            keeper.fault,
            keeper.is_full,
            {name: text for bus in self.sampler.pollers.values() for name, text in bus.faults().items()},
            {name: text for name, bus in self.sampler.pollers.items() if (text := bus.second_master())},
            self.cabinet.state(now, time_seconds),
            ClockState(timeline.is_guess, timeline.doubt_seconds, is_behind, unsynced_seconds),
            uplink,
            [*found, *self.notices.values()],
        )

    def details(self) -> StatusDetails:
        period, now = self.keeper.open_period, self.clock.monotonic()
        return StatusDetails(
            self.live_values(),
            period.coverage_so_far() if period else {},
            period.start_ms if period else None,
            {name: self.cabinet.describe(name, now) for name in self.site.validation},
            self.keeper.store,
            self.uplink.terms if self.uplink else [],
            self.plant.state,
            self.health.alarms.suppressed(),
        )

    def lamps(self) -> dict[str, Pattern]:
        """As of the last step."""
        return lamps_for(self._condition, self.problems)

    def stop(self, crash: str | None = None) -> None:
        self.cabinet.close()
        self.sampler.close()
        self.health.alarm_store.save(self.timeline.now())
        self.add_event("stopped", {"crash": crash} if crash else {})
        self._store_and_forward()
        if self.uplink:
            self.uplink.stop()
        self.keeper.close(self.now_ms)

    def _take_sample(self, slot_ms: int, deadline: float) -> None:
        now = self.clock.monotonic()
        reading = self.sampler.read(now, deadline)
        flags = self.cabinet.mark(now, slot_ms / 1000, reading) | self.timeline.take_flags(slot_ms / 1000)
        qualities = reading.qualities
        if self.timeline.is_guess:
            qualities = [max(quality, Quality.CLOCK) for quality in qualities]
        raw_values, declared = self.settings.raw_values(reading.values), self.cabinet.declared_channels(now)
        self.keeper.flush(slot_ms)  # the open period must be whole before it is judged
        if self.health.close_period(slot_ms, declared):
            self.look_over()  # so that the period's record states what was found
        sample = self.plant.evaluate(slot_ms, raw_values, qualities, self.cabinet.unmasked_qualities)
        if self.plant.is_shut_down:
            flags |= Flag.DECLARED_SHUTDOWN.value
        self.keeper.add_frame(self.settings.pack(slot_ms, reading.values, qualities, flags), self.settings)
        self.keeper.flush(slot_ms)
        self.slot_ms, self.sample = slot_ms, sample
        running_by = self.plant.running_by if sample.stopped else None
        self.health.observe(now, sample, (raw_values, qualities), running_by, declared)
        self.cabinet.steer(slot_ms / 1000, reading, may_schedule=self._resumed and not self.timeline.is_guess)
        mqtt = self.site.mqtt
        if self.uplink and mqtt and mqtt.live_seconds and self.uplink.connected:
            turn = slot_ms // max(round(mqtt.live_seconds * 1000), 1)
            if turn != self._live_turn:
                self._live_turn = turn
                members = {"v": 1, "gateway": self.site.gateway.id, "time": iso_utc(slot_ms / 1000)}
                live = {"operating": not self.sample.stopped, "channels": self.live_values()}
                self.uplink.publish_live(msgspec.json.encode(members | live))

    def _store_and_forward(self) -> None:
        self.keeper.flush(self.now_ms)
        store = self.keeper.store
        if store is None:
            return
        try:
            if not self._resumed and self.keeper.recorder:
                self._resume_states(store)
                self.cabinet.resume(store, self.timeline.now())
                self._resumed = True
                self.keeper.flush(self.now_ms)
            if store is not self._store:
                self._attach_outbox(store)
            if self.keeper.recorder not in (None, self._recorder):
                self._note_journal(store)
            position = store.last_position()
        except DamageError as error:
            self.keeper.report_damage(str(error))
        except sqlite3.OperationalError:
            pass  # the keeper meets the same fault, and raises the alarm
        else:
            if position != self._last_position and self.uplink:
                self.uplink.wake()
            self._last_position = position

    def _resume_states(self, store: Store) -> None:
        """Take up the modes and alarms of the last run, once."""
        if self._has_states:
            return
        time_seconds, earlier = self.timeline.now(), self._earlier_site
        self.cabinet.resume_modes(store)
        self.health.resume(store, earlier)
        self.cabinet.maintenance.rename(renamed_channels(earlier or self.site, self.site), time_seconds)
        self._has_states = True
        self.health.alarm_store.save(time_seconds)

    def _resume_from_unwritable_store(self) -> None:
        """A full or read-only card must not end maintenance, or an acknowledgement."""
        with (
            contextlib.suppress(InputError, DamageError, sqlite3.Error, OSError),
            contextlib.closing(Store.for_reading(self.keeper.folder)) as store,
        ):
            self._resume_states(store)

    def _note_journal(self, store: Store) -> None:
        """A salvage begins a new journal in mid-run, and central knows none of its alarms yet."""
        earlier, self._journal, self._recorder = self._journal, store.journals()[-1].id, self.keeper.recorder
        if earlier not in (None, self._journal):
            self.health.alarms.announce()

    def _may_reconfigure(self) -> bool:
        """An analyser that runs one check after another must not hold new settings up for ever."""
        waited_seconds = self.clock.monotonic() - self._waiting_since
        return self.cabinet.is_at_rest or waited_seconds > self.cabinet.longest_check_seconds

    def _attach_outbox(self, store: Store) -> None:
        mqtt = self.site.mqtt
        outbox = self.outbox = Outbox(store, mqtt, self.site.gateway.id) if mqtt else None
        self._store, self._last_position, self._announced = store, -1, None
        self.keeper.with_each_sync = lambda current: outbox.save() if outbox and current is store else None
        if self.uplink:
            self.uplink.outbox = outbox

    def _start_uplink(self) -> None:
        self.uplink, self._store = None, None
        if self.site.mqtt and self._online:
            self.uplink = Uplink(self.site.mqtt, self.site.gateway.id, self.keeper.report_damage)
            self.uplink.start()

    def _apply(self, site: Site) -> None:
        site, self.waiting_site = with_identities(site, self.site), None
        settings = FrameSettings.of(site)
        settings.remarks = self._waiting_remarks
        if settings.digest == self.settings.digest:
            return
        self.cabinet.release_changed(settings)
        self.cabinet.maintenance.rename(renamed_channels(self.site, site), self.timeline.now())
        mqtt_changed, self.settings = site.mqtt != self.site.mqtt, settings
        self.evaluator, self.sample = SampleEvaluator(site, rules=RULES), None
        self.plant = PlantObserver(self.evaluator, self.cabinet.shutdown)
        self.sampler.configure(settings)
        self.keeper.put_in_force(settings)
        self.health.configure(self.evaluator, self.clock.monotonic())
        self.cabinet.configure(settings)
        self.cabinet.note_references(self.timeline.now())
        self.cabinet.steer(self.timeline.now(), None, may_schedule=False)
        if mqtt_changed:
            if self.uplink:
                self.uplink.stop(wait_seconds=0.0)
            self._start_uplink()
        log.info("new settings are in force")

    def _uplink_state(self, now: float) -> UplinkState | None:
        uplink, outbox = self.uplink, self.outbox
        if not (uplink or outbox):
            return None
        connected, receipt = bool(uplink and uplink.connected), outbox.receipt if outbox else None
        fault = (
            (uplink.fault or (None if connected else "not connected to the broker yet")) if uplink else None
        )
        silent_seconds = 0.0
        if connected and receipt:
            silent_seconds = min(self.clock.wall() - receipt["seconds"], now - self.started_at)
        set_aside, is_ahead = (len(outbox.aside), outbox.central_is_ahead) if outbox else (0, False)
        return UplinkState(connected, fault, self.backlog, set_aside, is_ahead, receipt, silent_seconds)

    def look_over(self) -> None:
        if self.sample is None:
            self.health.look_at_disk()
        self._condition, now = self.condition(), self.clock.monotonic()
        self.problems = self.health.update(self._condition, now)
        if self.keeper.recorder and not self.keeper.is_up_to_date:
            self._store_and_forward()  # the journal has an alarm before the relay shows it
        raised = list(self.health.alarms.raised.values())
        if self.uplink and raised != self._announced:
            self._announced = raised
            members = {"v": 1, "gateway": self.site.gateway.id, "online": True, "version": VERSION}
            health = {"time": iso_utc(self.now_ms // 1000), "healthy": is_healthy(raised), "problems": raised}
            self.uplink.status = msgspec.json.encode(members | health)
            self.uplink.wake()

    def _do_chores(self) -> None:
        now, now_ms = self.clock.monotonic(), self.now_ms
        self._chores_at = now + _CHORE_SECONDS
        self.health.look_at_disk()
        self.health.alarm_store.save(self.timeline.now())
        # Each hour is cheap, and lets a week be counted soon after its local midnight.
        if self.keeper.is_up_to_date and now_ms // 3_600_000 != self._counted_hour:
            self._counted_hour = now_ms // 3_600_000
            self.keeper.add_task(self._count_weeks)
            if now - self.timeline.steady_since > _CLOCK_PROVEN_SECONDS:
                self.keeper.add_task(lambda recorder: recorder.fill_skipped(now_ms))
        if self.keeper.is_up_to_date and self.keeper.store:
            self._scrub.step(self.keeper.store, now, self.keeper.report_damage)

    def _count_weeks(self, recorder: Recorder) -> None:
        zone = time_zone(self.site.gateway.timezone)
        for name, standing in self.keeper.standing.channels.items():
            if standing.calibrations and recorder.period:
                for entry in uncounted_weeks(
                    recorder.store, name, standing, zone, recorder.period.start_ms / 1000
                ):
                    self.keeper.add_entry(entry)

    def _is_free(self, time_seconds: float) -> bool:
        with contextlib.suppress(DamageError, sqlite3.OperationalError):
            if recorder := self.keeper.recorder:
                time_ms = round(time_seconds * 1000)
                return recorder.store.journals()[0].began_ms <= time_ms and recorder.is_free(time_ms)
        return False
