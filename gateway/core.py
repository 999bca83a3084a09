"""The `Gateway` class, which connects the parts of the gateway and runs one scan cycle at a time.

Time is divided into slots of one sample interval, on a fixed grid. In each slot, `Gateway.step` reads the
instruments, stores the frame, sets the valves for the next sample, passes new records to the uplink, and
updates the alarms. The loop that calls it is in `gateway.daemon`.
"""

import contextlib
import logging
import math
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from buffer.frames import Flag, FrameSettings
from buffer.records import ANCHOR_EVENT
from buffer.scrub import Scrub
from buffer.store import DamageError, Store
from config.bus import Bus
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
from gateway.health.diagnosis import Disk, led_patterns_for
from gateway.health.monitor import HealthMonitor
from gateway.health.plausibility import PlausibilityMonitor
from gateway.health.problems import EventLimit, Problem, is_healthy
from gateway.health.restart import StateRestorer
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

_ANCHOR_SECONDS = 600.0  # receipts are not signed, so whoever can send them must not be able to fill the card
_HOUSEKEEPING_SECONDS = 60.0
_CLOCK_TRUSTED_AFTER_SECONDS = 86_400.0  # of being synchronised, with no large step


class Gateway:
    """A running gateway, without the process around it.

    Use it from one thread: call `start()`, then repeatedly wait `seconds_until_due()` and call `step()`. In
    this class `now` and names that end in `_at` are monotonic seconds. `time_seconds` and `now_ms` are UTC.
    """

    def __init__(
        self, site: Site, clock: Clock, connect: Callable[[Bus], Client] = poller.connect, online: bool = True
    ) -> None:
        """If `online` is false, no broker is contacted, and the caller may empty `outbox` itself."""
        earlier_site = last_site(Path(site.gateway.data_dir))
        site = with_identities(site, earlier_site)
        self.clock, self.settings = clock, FrameSettings.of(site)
        self.gateway_clock = GatewayClock(clock)
        self.store_writer = StoreWriter(self.settings, clock)
        self.sampler = Sampler(self.settings, clock, connect)
        self.gas_path = GasPathController(self.settings, clock, self.sampler, self.store_writer)
        self.evaluator = SampleEvaluator(site, rules=RULES)
        self.plant = PlantObserver(self.evaluator, self.gas_path.shutdown)
        self.health = HealthMonitor(
            self.evaluator, self.store_writer, self.sampler, self.gateway_clock, clock.monotonic()
        )
        self._restorer = StateRestorer(self.gas_path, self.health, self.gateway_clock, earlier_site)
        # Earlier releases had the alarm list and its store under these names.
        self.problem_log, self.known_faults = self.health.alarms, self.health.alarm_store
        self.uplink: Uplink | None = None
        self.outbox: Outbox | None = None
        self.sample: Sample | None = None
        self.slot_ms = -1  # the time of the latest sample
        self.problems: list[Problem] = []
        self.notices: dict[str, Problem] = {}  # problems that the daemon reports, by key
        self.waiting_site: Site | None = None  # new settings that wait for a check to end
        self.started_at = clock.monotonic()
        self._online = online
        self._store: Store | None = None
        self._recorder: Recorder | None = None
        self._journal: str | None = None
        self._resumed = False
        self._last_position = 0
        self._published_alarms: object = None
        self._due_at = self._housekeeping_at = self._anchor_at = -math.inf
        self._live_interval = self._counted_hour = -1
        self._clock_events = EventLimit()
        self._scrub = Scrub()
        self._waiting_remarks: dict[str, Any] = {}  # who changed the settings, and why
        self._waiting_since = 0.0

    @property
    def site(self) -> Site:
        """The settings in force."""
        return self.settings.site

    @property
    def plausibility(self) -> PlausibilityMonitor:
        """The monitor that looks for instruments that contradict one another."""
        return self.health.plausibility

    @property
    def disk(self) -> Disk:
        """The free space and the damaged files, as last checked."""
        return self.health.disk

    @property
    def now_ms(self) -> int:
        """The gateway's time, in milliseconds since 1970 (UTC)."""
        return round(self.gateway_clock.now() * 1000)

    @property
    def backlog(self) -> int:
        """The number of journal records that have not been sent yet."""
        if not self.outbox:
            return 0
        return max(self._last_position - self.outbox.sent, 0)

    def start(self) -> None:
        """Open the store, journal the start, restore the previous run's state, and start the uplink."""
        self.store_writer.flush(self.now_ms)
        last_ms, circumstances = None, {}
        with contextlib.suppress(DamageError, sqlite3.OperationalError):
            if recorder := self.store_writer.recorder:
                last_ms = recorder.last_ms
                circumstances = start_circumstances(recorder.store, last_ms)
        self.gateway_clock.begin(last_ms and last_ms / 1000, self._is_unsealed)
        self.add_event("started", {"version": VERSION, "keeps_alarms": True} | circumstances)
        self._start_uplink()
        self._store_and_forward()
        self._restorer.restore_read_only(self.store_writer.folder, self.site)
        # The previous run may have left check gas or the calibration cell switched in.
        self.gas_path.steer(self.gateway_clock.now(), None, may_schedule=False)
        self.update_alarms()

    def seconds_until_due(self) -> float:
        """Return the time until the next scan cycle. It is negative if the cycle is late."""
        return self._due_at - self.clock.monotonic()

    def step(self) -> bool:
        """Run one scan cycle if one is due, and return whether a sample was taken.

        Slots lie on a fixed grid, so delays do not add up. A slot that is more than half over is skipped.
        """
        clock_step = self.gateway_clock.update()
        if clock_step and self._clock_events.allows(str(clock_step["followed"]), self.clock.monotonic()):
            log.warning("the system clock stepped by %+.1f s", clock_step["seconds"])
            self.add_event("clock_step", clock_step)
        if self.waiting_site and self._may_reconfigure():
            self._apply_settings(self.waiting_site)
        for bus in self.sampler.pollers.values():
            bus.await_listening()  # before the slot is chosen, so that listening takes none of its time
        sample_ms, now_ms = self.site.gateway.sample_ms, self.now_ms
        slot_ms = now_ms - now_ms % sample_ms
        slot_at = slot_ms / 1000 - self.gateway_clock.offset_seconds
        max_delay_ms = sample_ms / 2
        if self._due_at == -math.inf:  # a start in mid-slot must not raise a false alarm of a crowded bus
            max_delay_ms = min(max_delay_ms, 1000 * spare_seconds(self.site))
        self._due_at = slot_at + sample_ms / 1000
        if slot_ms == self.slot_ms or now_ms - slot_ms > max_delay_ms:
            return False
        self._take_sample(slot_ms, slot_at + POLLING_SHARE * sample_ms / 1000)
        if self.clock.monotonic() >= self._housekeeping_at:
            self._do_housekeeping()
        self._store_and_forward()
        self.update_alarms()
        return True

    def reconfigure(self, site: Site, who: str | None = None, why: str | None = None) -> bool:
        """Apply new settings. Return False if they must wait for a running check to end.

        Raises InputError if the change needs a restart.
        """
        refuse_changes_that_need_a_restart(self.site, site)
        if self.waiting_site is None:
            self._waiting_since = self.clock.monotonic()
        self.waiting_site = site
        self._waiting_remarks = {key: text for key, text in (("who", who), ("why", why)) if text}
        if self.gas_path.is_at_rest:
            self._apply_settings(site)
        return self.waiting_site is None

    def accept_clock(self, who: str | None = None) -> None:
        """Set the gateway's time to the system clock, because a person has confirmed that it is right."""
        details = self.gateway_clock.accept() | {"by": "command"}
        if who:
            details["who"] = who
        self.add_event("clock_step", details)
        self._due_at = -math.inf
        self.store_writer.add_task(lambda recorder: recorder.fill_skipped(self.now_ms))

    def add_event(self, name: str, details: dict[str, Any]) -> None:
        """Write an event to the journal, with the current time."""
        self.store_writer.add_event(self.now_ms, name, details)

    def live_values(self) -> dict[str, dict[str, Any]]:
        """Return each channel's value, unit and quality in the latest sample. A missing value is None."""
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
        """Return the gateway's current state, from which the alarms and LED patterns are derived."""
        now, gateway_clock, writer = self.clock.monotonic(), self.gateway_clock, self.store_writer
        time_seconds = gateway_clock.now()
        uplink = self._uplink_state(now)  # before the certificate, which is known once it is connected
        broker_certificate = self.uplink.broker_certificate if self.uplink else None
        monitored_problems = self.health.monitored_problems(now, time_seconds, broker_certificate)
        is_behind = self.sample is not None and writer.has_skipped_frame(self.slot_ms)
        unsynced_seconds = None if gateway_clock.synchronised else now - gateway_clock.synchronised_at
        return Condition(
            self.site,
            time_seconds,
            self.sample,
            writer.fault,
            writer.is_full,
            {name: text for bus in self.sampler.pollers.values() for name, text in bus.faults().items()},
            {name: text for name, bus in self.sampler.pollers.items() if (text := bus.second_master())},
            self.gas_path.state(now, time_seconds),
            ClockState(
                gateway_clock.is_guess, gateway_clock.suspect_step_seconds, is_behind, unsynced_seconds
            ),
            uplink,
            [*monitored_problems, *self.notices.values()],
        )

    def details(self) -> StatusDetails:
        """Return what `n2ogw status` shows in addition to `condition()`."""
        period, now = self.store_writer.open_period, self.clock.monotonic()
        coverage: dict[str, float | None] = {}
        period_start_ms = None
        if period:
            coverage = period.coverage_so_far()
            period_start_ms = period.start_ms
        broker_terms = self.uplink.broker_limits if self.uplink else []
        return StatusDetails(
            self.live_values(),
            coverage,
            period_start_ms,
            {name: self.gas_path.describe(name, now) for name in self.site.validation},
            self.store_writer.store,
            broker_terms,
            self.plant.state,
            self.health.alarms.suppressed(),
        )

    def led_patterns(self) -> dict[str, Pattern]:
        """Return the blink pattern of each LED, as of the last scan cycle."""
        return led_patterns_for(self._condition, self.problems)

    def stop(self, crash: str | None = None) -> None:
        """Switch the valves off, journal the stop, and close everything.

        `crash` describes the exception that ended the run, if there was one.
        """
        self.gas_path.close()
        self.sampler.close()
        self.health.alarm_store.save(self.gateway_clock.now())
        details = {"crash": crash} if crash else {}
        self.add_event("stopped", details)
        self._store_and_forward()
        if self.uplink:
            self.uplink.stop()
        self.store_writer.close(self.now_ms)

    def _take_sample(self, slot_ms: int, deadline: float) -> None:
        """Read all channels by the monotonic `deadline`, store the frame, and set the valves."""
        now = self.clock.monotonic()
        scan = self.sampler.read(now, deadline)
        flags = self.gas_path.mark(now, slot_ms / 1000, scan) | self.gateway_clock.take_flags(slot_ms / 1000)
        qualities = scan.qualities
        if self.gateway_clock.is_guess:
            qualities = [max(quality, Quality.CLOCK) for quality in qualities]
        raw_values = self.settings.raw_values(scan.values)
        declared_channels = self.gas_path.declared_channels(now)
        self.store_writer.flush(slot_ms)  # the open period must be complete before its coverage is checked
        if self.health.close_period(slot_ms, declared_channels):
            self.update_alarms()  # so that the period's record includes any new alarm
        sample = self.plant.evaluate(slot_ms, raw_values, qualities, self.gas_path.unmasked_qualities)
        if self.plant.is_shut_down:
            flags |= Flag.DECLARED_SHUTDOWN.value
        self.store_writer.add_frame(self.settings.pack(slot_ms, scan.values, qualities, flags), self.settings)
        self.store_writer.flush(slot_ms)
        self.slot_ms, self.sample = slot_ms, sample
        running_by = self.plant.running_evidence if sample.stopped else None
        self.health.observe(now, sample, (raw_values, qualities), running_by, declared_channels)
        self.gas_path.steer(
            slot_ms / 1000, scan, may_schedule=self._resumed and not self.gateway_clock.is_guess
        )
        mqtt = self.site.mqtt
        if self.uplink and mqtt and mqtt.live_seconds and self.uplink.connected:
            live_interval = slot_ms // max(round(mqtt.live_seconds * 1000), 1)
            if live_interval != self._live_interval:
                self._live_interval = live_interval
                header = {"v": 1, "gateway": self.site.gateway.id, "time": iso_utc(slot_ms / 1000)}
                live = {"operating": not self.sample.stopped, "channels": self.live_values()}
                self.uplink.publish_live(msgspec.json.encode(header | live))

    def _store_and_forward(self) -> None:
        """Write all that is waiting to the store, and wake the uplink if there are new records."""
        self.store_writer.flush(self.now_ms)
        store = self.store_writer.store
        if store is None:
            return
        try:
            if not self._resumed and self.store_writer.recorder:
                self._restorer.restore(store, self.site)
                self.gas_path.resume(store, self.gateway_clock.now())
                self._resumed = True
                self.store_writer.flush(self.now_ms)
            if store is not self._store:
                self._attach_outbox(store)
            if self.store_writer.recorder not in (None, self._recorder):
                self._check_for_new_journal(store)
            position = store.last_position()
        except DamageError as error:
            self.store_writer.report_damage(str(error))
        except sqlite3.OperationalError:
            pass  # the store writer gets the same error, and raises the alarm
        else:
            if position != self._last_position and self.uplink:
                self.uplink.wake()
            self._last_position = position

    def _check_for_new_journal(self, store: Store) -> None:
        """Journal the raised alarms again if a salvage has begun a new journal, so that central gets them."""
        earlier_journal = self._journal
        self._journal = store.journals()[-1].id
        self._recorder = self.store_writer.recorder
        if earlier_journal not in (None, self._journal):
            self.health.alarms.announce()

    def _may_reconfigure(self) -> bool:
        """Return whether the waiting settings may be applied now.

        The wait is limited, because an analyser may run one check after another without a pause.
        """
        waited_seconds = self.clock.monotonic() - self._waiting_since
        return self.gas_path.is_at_rest or waited_seconds > self.gas_path.longest_check_seconds

    def _attach_outbox(self, store: Store) -> None:
        """Create the outbox for a newly opened store. Without a broker in the settings there is none."""
        mqtt = self.site.mqtt
        outbox = Outbox(store, mqtt, self.site.gateway.id) if mqtt else None

        def save_outbox(synced_store: Store) -> None:
            if outbox and synced_store is store:
                outbox.save()

        self.outbox = outbox
        self._store = store
        self._last_position = -1
        self._published_alarms = None
        self.store_writer.with_each_sync = save_outbox
        if self.uplink:
            self.uplink.outbox = outbox

    def _start_uplink(self) -> None:
        self.uplink, self._store = None, None
        if self.site.mqtt and self._online:
            self.uplink = Uplink(self.site.mqtt, self.site.gateway.id, self.store_writer.report_damage)
            self.uplink.start()

    def _apply_settings(self, site: Site) -> None:
        site = with_identities(site, self.site)
        self.waiting_site = None
        settings = FrameSettings.of(site)
        settings.remarks = self._waiting_remarks
        if settings.digest == self.settings.digest:
            return
        self.gas_path.release_changed(settings)
        self.gas_path.maintenance.rename(renamed_channels(self.site, site), self.gateway_clock.now())
        mqtt_changed = site.mqtt != self.site.mqtt
        self.settings = settings
        self.evaluator = SampleEvaluator(site, rules=RULES)
        self.sample = None
        self.plant = PlantObserver(self.evaluator, self.gas_path.shutdown)
        self.sampler.configure(settings)
        self.store_writer.put_in_force(settings)
        self.health.configure(self.evaluator, self.clock.monotonic())
        self.gas_path.configure(settings)
        self.gas_path.log_changed_references(self.gateway_clock.now())
        self.gas_path.steer(self.gateway_clock.now(), None, may_schedule=False)
        if mqtt_changed:
            if self.uplink:
                self.uplink.stop(wait_seconds=0.0)
            self._start_uplink()
        log.info("new settings are in force")

    def _uplink_state(self, now: float) -> UplinkState | None:
        uplink, outbox = self.uplink, self.outbox
        if not (uplink or outbox):
            return None
        connected = bool(uplink and uplink.connected)
        receipt = outbox.receipt if outbox else None
        fault = None
        if uplink:
            fault = uplink.fault or None
            if not fault and not connected:
                fault = "not connected to the broker yet"
        silent_seconds = 0.0
        if connected and receipt:
            silent_seconds = min(self.clock.wall() - receipt["seconds"], now - self.started_at)
        rejected_count, is_ahead = 0, False
        if outbox:
            rejected_count = len(outbox.rejected)
            is_ahead = outbox.central_is_ahead
        return UplinkState(connected, fault, self.backlog, rejected_count, is_ahead, receipt, silent_seconds)

    def update_alarms(self) -> None:
        """Update the alarms from the current state, and publish them if they have changed."""
        if self.sample is None:
            self.health.check_disk()
        self._condition = self.condition()
        self.problems = self.health.update(self._condition, self.clock.monotonic())
        if self.store_writer.recorder and not self.store_writer.is_up_to_date:
            self._store_and_forward()  # an alarm must be in the journal before the relay shows it
        raised = list(self.health.alarms.raised.values())
        if self.uplink and raised != self._published_alarms:
            self._published_alarms = raised
            header = {"v": 1, "gateway": self.site.gateway.id, "online": True, "version": VERSION}
            health = {"time": iso_utc(self.now_ms // 1000), "healthy": is_healthy(raised), "problems": raised}
            self.uplink.status = msgspec.json.encode(header | health)
            self.uplink.wake()

    def _do_housekeeping(self) -> None:
        """Do the work that is due once a minute: check the disk, save the alarms, and scrub the store."""
        now, now_ms = self.clock.monotonic(), self.now_ms
        self._housekeeping_at = now + _HOUSEKEEPING_SECONDS
        self.health.check_disk()
        self.health.alarm_store.save(self.gateway_clock.now())
        # Doing this every hour costs little, and counts each week soon after it ends at local midnight.
        if self.store_writer.is_up_to_date and now_ms // 3_600_000 != self._counted_hour:
            self._counted_hour = now_ms // 3_600_000
            self.store_writer.add_task(self._count_qal2_weeks)
            if now - self.gateway_clock.steady_since > _CLOCK_TRUSTED_AFTER_SECONDS:
                self.store_writer.add_task(lambda recorder: recorder.fill_skipped(now_ms))
        if self.store_writer.is_up_to_date and self.store_writer.store:
            self._scrub.step(self.store_writer.store, now, self.store_writer.report_damage)
        if self.outbox and self.outbox.corrections_hash and now >= self._anchor_at:
            self.store_writer.add_task(self._anchor_corrections_log)

    def _anchor_corrections_log(self, recorder: Recorder) -> None:
        """Journal the hash of central's corrections log if it has changed, so that the log cannot be rewritten."""
        latest = self.outbox and self.outbox.corrections_hash
        now = self.clock.monotonic()
        if latest and now >= self._anchor_at and latest != recorder.store.state(ANCHOR_EVENT):
            with recorder.store.transaction():
                recorder.journal.event(self.now_ms, ANCHOR_EVENT, {"hash": latest})
                recorder.store.set_state(ANCHOR_EVENT, latest)
            self._anchor_at = now + _ANCHOR_SECONDS

    def _count_qal2_weeks(self, recorder: Recorder) -> None:
        """Log how many hours of each finished week were outside the calibration range (EN 14181)."""
        zone = time_zone(self.site.gateway.timezone)
        for name, qa_state in self.store_writer.qa_state.channels.items():
            if qa_state.calibrations and recorder.period:
                for entry in uncounted_weeks(
                    recorder.store, name, qa_state, zone, recorder.period.start_ms / 1000
                ):
                    self.store_writer.add_entry(entry)

    def _is_unsealed(self, time_seconds: float) -> bool:
        """Return whether this time is after the start of the first journal, and in no sealed period."""
        with contextlib.suppress(DamageError, sqlite3.OperationalError):
            if recorder := self.store_writer.recorder:
                time_ms = round(time_seconds * 1000)
                return recorder.store.journals()[0].began_ms <= time_ms and recorder.is_free(time_ms)
        return False
