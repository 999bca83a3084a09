"""Coordinates the validation checks, stream switching and maintenance mode.

The gateway calls the controller twice in each scan cycle. `mark` gives the new samples the quality that
follows from the state of the gas path. `steer` then starts any check that is due, sets the valves for the
next sample, and writes finished checks to the logbook.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from buffer.frames import Flag, FrameSettings
from buffer.store import Store
from config.errors import InputError, suggest
from config.times import iso_utc, time_zone
from drivers.clock import Clock
from drivers.quality import FIRST_WITHOUT_VALUE, Quality
from gateway.gas_path.check_runner import CheckRunner
from gateway.gas_path.maintenance import MaintenanceMode, MaintenanceState
from gateway.gas_path.rotation import StreamRotator
from gateway.gas_path.shutdown import Declaration, Shutdown
from gateway.gas_path.valves import Valves
from gateway.recording.store_writer import StoreWriter
from gateway.sampling.sampler import Sampler, ScanResult
from gateway.validation.entries import LogbookEntry, Trigger
from gateway.validation.entry_text import describe_entry
from gateway.validation.qa_state import QaState
from gateway.validation.schedule import next_check_seconds, overdue_points

log = logging.getLogger(__name__)
_CHECK_OR_PURGE = (Quality.CHECK, Quality.PURGE)


class GasPathState(NamedTuple):
    """The state of the gas path at one moment. Faults are keyed by channel name or rotation name."""

    valve_faults: dict[str, str]
    rotation_faults: dict[str, str]
    overdue: list[str]  # channels whose check is overdue
    is_checking: bool  # also true during the purge after a check
    maintenance: MaintenanceState | None
    shutdown: Declaration | None
    stuck: Sequence[str] = ()  # channels whose analyser does not finish its automatic check
    overdue_points: Mapping[str, list[str]] = {}  # by channel: "zero", "span" or both


class GasPathController:
    """Owns the check runners, the stream rotators, maintenance mode and the declared shutdown.

    In all methods, `now` is monotonic seconds and `time_seconds` is UTC. `keeper` is the store writer.
    """

    def __init__(self, settings: FrameSettings, clock: Clock, sampler: Sampler, keeper: StoreWriter) -> None:
        self.check_runners: dict[str, CheckRunner] = {}
        self.rotators: dict[str, StreamRotator] = {}
        self.maintenance = MaintenanceMode(keeper)
        self.shutdown = Shutdown(keeper)
        self.last_checks: dict[str, LogbookEntry] = {}
        self.requested: list[str] = []  # channels that wait for a check that a person asked for
        self.unmasked_qualities: list[int] = []  # of the last scan, as they would be without maintenance
        self._clock, self._sampler, self._writer = clock, sampler, keeper
        self._site = settings.site
        # By channel identity: when its validation began ("since"), and its "zero" and "span" references.
        self._validated: dict[str, dict[str, float]] = {}
        self._requested_by: dict[str, str | None] = {}
        self._overdue: dict[str, list[str]] = {}
        self._due_seconds: dict[str, float] = {}
        self._schedule_made_for: tuple[QaState | None, float] = (None, 0.0)
        self._qa_flags = 0
        self._modes_resumed = False
        self.configure(settings)

    @property
    def is_checking(self) -> bool:
        """Whether a check is running on any channel."""
        return any(checker.is_running for checker in self.check_runners.values())

    @property
    def is_at_rest(self) -> bool:
        """Whether no check, or purge after a check, is in progress.

        A stuck valve counts as at rest, because new settings may be needed to fix it.
        """
        now = self._clock.monotonic()
        return all(checker.mask(now) != Quality.CHECK for checker in self.check_runners.values())

    @property
    def longest_check_seconds(self) -> float:
        """The longest time that a check of any channel can take."""
        return max((checker.sequence.longest_seconds for checker in self.check_runners.values()), default=0.0)

    def declared_channels(self, now: float) -> list[str]:
        """Return the channels that a person took out of service by shutdown, maintenance or a check."""
        if self.shutdown.declared:
            return list(self._positions)
        names = self._channels_in_maintenance()
        for checker in self.check_runners.values():
            if checker.was_commanded and checker.mask(now) == Quality.CHECK:
                names += checker.masked
        return names

    def release_changed(self, settings: FrameSettings) -> None:
        """Before a reload, stop each check or rotation whose settings change, and turn its valves off."""
        old, new = self._site, settings.site
        same_wiring = (
            old.device == new.device
            and old.bus == new.bus
            and old.gateway.sample_seconds == new.gateway.sample_seconds
            and all(
                new.channel.get(name, channel).device == channel.device
                for name, channel in old.channel.items()
            )
        )
        for name in list(self.check_runners):
            if not same_wiring or new.validation.get(name) != old.validation[name]:
                checker = self.check_runners.pop(name)
                checker.sequence.interrupt("the settings were changed")
                checker.valves.close()
                self._log_finished(checker)
        for name in list(self.rotators):
            if not same_wiring or new.rotation.get(name) != old.rotation[name]:
                self.rotators.pop(name).valves.close()

    def configure(self, settings: FrameSettings) -> None:
        """Apply settings, and create the check runners and rotators that do not exist yet."""
        site = self._site = settings.site
        self._zone = time_zone(site.gateway.timezone)
        self._positions = {name: position for position, name in enumerate(site.channel)}
        for name in site.validation:
            if name not in self.check_runners:
                self.check_runners[name] = CheckRunner(name, settings, self._clock, self._sampler.poller_of)
            self.check_runners[name].configure(settings)
        for name, rotation in site.rotation.items():
            if name not in self.rotators:
                device = site.channel[rotation.streams[0].channel].device
                switches = {stream.channel: stream for stream in rotation.streams}
                valves = Valves(switches, device, self._sampler.poller_of)
                self.rotators[name] = StreamRotator(rotation, valves, self._clock)
        self.requested = [name for name in self.requested if name in self.check_runners]
        self.maintenance.configure(site.maintenance)
        self._schedule_made_for = (None, 0.0)

    def resume_modes(self, store: Store) -> None:
        """Restore the previous run's maintenance mode and shutdown, once. The store may be read-only."""
        if not self._modes_resumed:
            self.maintenance.resume(store)
            self.shutdown.resume(store)
            self._modes_resumed = True

    def resume(self, store: Store, time_seconds: float) -> None:
        """Restore the previous run's state. A check that was running then is logged as interrupted."""
        self._validated = store.state("validated", {})
        self.resume_modes(store)
        if unfinished_check := store.state("check_running"):
            name, started_seconds, trigger = unfinished_check
            if all(
                abs(logged_seconds - started_seconds) > 0.001
                for logged_seconds, _ in self._writer.qa_state_of(name).checks
            ):
                why = "the gateway lost power or was killed"
                self._log_check(
                    LogbookEntry(
                        time=iso_utc(started_seconds),
                        type="check",
                        channel=name,
                        trigger=trigger,
                        outcome="interrupted",
                        why=why,
                    )
                )
        self.log_changed_references(time_seconds)

    def log_changed_references(self, time_seconds: float) -> None:
        """Write a logbook entry for each zero or span reference that has changed in the site file."""
        validated = {}
        for name, validation in self._site.validation.items():
            identity = self._site.id_of(name)
            earlier = self._validated.get(identity, {})
            current = {"since": min(earlier.get("since", time_seconds), time_seconds)}
            validated[identity] = current
            for point in ("zero", "span"):
                value = current[point] = validation.points[point].reference
                if earlier.get(point, value) != value:
                    why = f"changed from {earlier[point]:g} in the site file"
                    self._writer.add_entry(
                        LogbookEntry(
                            time=iso_utc(time_seconds),
                            type="reference",
                            channel=name,
                            who="settings",
                            why=why,
                            point=point,
                            value=value,
                            setting=value,
                        )
                    )
        if validated != self._validated:
            self._validated = validated
            self._writer.set_state("validated", validated)
        self._schedule_made_for = (None, 0.0)

    def request_check(self, name: str, who: str | None = None) -> None:
        """Queue a check of this channel. Raises InputError if the gateway cannot run one."""
        if name not in self.check_runners:
            raise InputError(f"there is no [validation.{name}]; {suggest(name, self.check_runners)}")
        if not self.check_runners[name].can_switch:
            raise InputError(f"validation.{name} has no valves to switch; start the check at the analyser")
        if name not in self.requested and not self.check_runners[name].is_running:
            self.requested.append(name)
            self._requested_by[name] = who

    def mark(self, now: float, time_seconds: float, reading: ScanResult) -> int:
        """Worsen the qualities in `reading` where the gas is not process gas. Return the frame's flags."""
        self.unmasked_qualities = list(reading.unmasked_qualities or reading.qualities)
        for name, quality in list(self._masks(now, time_seconds, reading)):
            index = self._positions[name]
            reading.qualities[index] = max(reading.qualities[index], quality)
            self.unmasked_qualities[index] = max(self.unmasked_qualities[index], quality)
        self.maintenance.update(time_seconds)
        for index in map(self._positions.__getitem__, self._channels_in_maintenance()):
            reading.qualities[index] = max(reading.qualities[index], Quality.MAINTENANCE)
        self._refresh_schedule(time_seconds)
        if self.maintenance.state:
            return self._qa_flags | Flag.MAINTENANCE.value
        return self._qa_flags

    def steer(self, time_seconds: float, reading: ScanResult | None, may_schedule: bool) -> None:
        """Start a check that is due, set the valves for the next sample, and log finished checks.

        `reading` is None at a start or a reload. If `may_schedule` is false, only requested checks start.
        """
        for checker in self.check_runners.values():
            self._log_finished(checker)
        if self.check_runners and not self.is_checking:
            self._refresh_schedule(time_seconds)
            self._start_due_check(time_seconds, may_schedule)
        for checker in self.check_runners.values():
            checker.steer()
            self._log_finished(checker)
        for rotator in self.rotators.values():
            hold = any(
                runner.is_running and runner.name in rotator.channels
                for runner in self.check_runners.values()
            )
            answered = (
                reading is None
                or reading.qualities[self._positions[rotator.channels[0]]] < FIRST_WITHOUT_VALUE
            )
            rotator.steer(time_seconds + self._site.gateway.sample_seconds, hold, answered)

    def is_overdue(self, name: str, time_seconds: float) -> bool:
        """Return whether the zero or span check of this channel is overdue."""
        return bool(self._overdue_points(name, time_seconds))

    def state(self, now: float, time_seconds: float) -> GasPathState:
        """Return the faults and modes of the gas path, for the alarms and `status`."""
        checkers = self.check_runners.items()
        self._refresh_schedule(time_seconds)
        return GasPathState(
            {name: fault for name, checker in checkers if (fault := checker.valves.fault)},
            {name: fault for name, rotator in self.rotators.items() if (fault := rotator.valves.fault)},
            list(self._overdue),
            any(checker.mask(now) in _CHECK_OR_PURGE for _, checker in checkers),
            self.maintenance.state,
            self.shutdown.declared,
            [name for name, checker in checkers if checker.sequence.is_stuck],
            self._overdue,
        )

    def progress(self, name: str) -> dict[str, Any]:
        """Return the progress of this channel's check, which `n2ogw check` polls."""
        checker = self.check_runners.get(name)
        if checker is None:
            raise InputError(f"the settings no longer have [validation.{name}]")
        step = None
        if checker.is_running:
            step = checker.sequence.step_name(self._clock.monotonic())
        return {
            "step": step,
            "is_pending": checker.is_running or name in self.requested,
            "entry": self.last_checks.get(name),
            "valve_fault": checker.valves.fault,
        }

    def describe(self, name: str, now: float) -> dict[str, Any]:
        """Return this channel's current step, last and next check, and chart signals, for `status`."""
        checker = self.check_runners[name]
        qa_state = self._writer.qa_state_of(name)
        last_seconds, was_steady = qa_state.checks[-1] if qa_state.checks else (None, None)
        due_seconds = self._due_seconds.get(name, math.inf)
        next_check = None
        if not checker.is_running and due_seconds < math.inf:
            next_check = iso_utc(due_seconds)
        step = None
        if checker.mask(now) in _CHECK_OR_PURGE or checker.sequence.is_stuck:
            step = checker.sequence.step_name(now)
        return {
            "step": step,
            "last": last_seconds and iso_utc(last_seconds),
            "last_steady": was_steady,
            "next": next_check,
            "signals": qa_state.signals,
            "unproven": qa_state.unproven,
        }

    def close(self) -> None:
        """Interrupt any running check, turn all valves off, and release the key switch."""
        for checker in self.check_runners.values():
            checker.sequence.interrupt("the gateway was stopped")
            if not checker.valves.close():
                log.error("%s: the cell could not be taken out: %s", checker.name, checker.valves.fault)
            self._log_finished(checker)
        for rotator in self.rotators.values():
            rotator.valves.close()
        self.maintenance.close()

    def _masks(self, now: float, time_seconds: float, reading: ScanResult) -> Iterator[tuple[str, Quality]]:
        """Pass the scan to the check runners, and yield each channel's quality from checks and rotations."""
        for checker in self.check_runners.values():
            if quality := checker.observe(now, time_seconds, reading):
                yield from ((name, quality) for name in checker.masked)
        for rotator in self.rotators.values():
            yield from ((name, rotator.mask(name, now)) for name in rotator.channels)

    def _channels_in_maintenance(self) -> list[str]:
        if (state := self.maintenance.state) is None:
            return []
        # Earlier releases stored the name that a channel had at the time, which is now its identity.
        former_names = set(state.channels) - self._positions.keys()
        return [
            name
            for name in self._positions
            if not state.channels or name in state.channels or self._site.id_of(name) in former_names
        ]

    def _overdue_points(self, name: str, time_seconds: float) -> list[str]:
        qa_state, since_seconds = self._writer.qa_state_of(name), self._validated_since(name, time_seconds)
        return overdue_points(self._site.validation[name], qa_state, since_seconds, time_seconds)

    def _validated_since(self, name: str, time_seconds: float) -> float:
        return self._validated.get(self._site.id_of(name), {}).get("since", time_seconds)

    def _refresh_schedule(self, time_seconds: float) -> None:
        """Recalculate the due times and the QA flags, if the logbook has changed or 30 s have passed."""
        qa_state = self._writer.qa_state
        if self._schedule_made_for[0] is qa_state and 0 <= time_seconds - self._schedule_made_for[1] < 30:
            return
        self._schedule_made_for = qa_state, time_seconds
        for name, validation in self._site.validation.items():
            since_seconds = self._validated_since(name, time_seconds)
            self._due_seconds[name] = next_check_seconds(
                validation, self._zone, qa_state.of(name), since_seconds, time_seconds
            )
        self._overdue = {
            name: points
            for name in self._site.validation
            if (points := self._overdue_points(name, time_seconds))
        }
        flags = Flag(0)
        if self._overdue:
            flags |= Flag.CHECK_OVERDUE
        # All channels are included, so that removing a [validation] table does not hide a failed check.
        if any(qa_state.of(name).signals for name in self._site.channel):
            flags |= Flag.QAL3_OUT_OF_CONTROL
        if any(qa_state.of(name).qal2_due for name in self._site.all_channels):
            flags |= Flag.QAL2_DUE
        self._qa_flags = flags.value

    def _start_due_check(self, time_seconds: float, may_schedule: bool) -> None:
        """Start one requested or scheduled check. Only one runs at a time, as they may share the gas path."""
        trigger: Trigger = "command"
        name = self.requested.pop(0) if self.requested else None
        if name is None and may_schedule and not self.maintenance.state and not self.shutdown.declared:
            due_channels = (
                channel
                for channel, checker in self.check_runners.items()
                if checker.can_switch and self._due_seconds.get(channel, math.inf) <= time_seconds
            )
            name, trigger = next(due_channels, None), "schedule"
        if name:
            self._writer.set_state("check_running", (name, time_seconds, trigger))
            self._writer.flush(round(time_seconds * 1000))  # stored before any valve moves
            self.check_runners[name].start(time_seconds, trigger)

    def _log_finished(self, checker: CheckRunner) -> None:
        if not checker.sequence.finished:
            return
        if entry := checker.take_entry(self._writer.qa_state_of(checker.name)):
            self._log_check(replace(entry, who=self._requested_by.pop(checker.name, None)))

    def _log_check(self, entry: LogbookEntry) -> None:
        self.last_checks[entry.channel or ""] = self._writer.add_entry(entry)
        self._writer.set_state("check_running", None)
        log.info("%s", describe_entry(self.last_checks[entry.channel or ""]))
