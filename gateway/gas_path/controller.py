"""All that happens to the gas path: checks, streams and maintenance, and the qualities they give samples."""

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
_BUSY = (Quality.CHECK, Quality.PURGE)


class GasPathState(NamedTuple):
    """The cabinet at one moment. Faults are by the name of the channel or the rotation."""

    valve_faults: dict[str, str]
    rotation_faults: dict[str, str]
    overdue: list[str]
    is_checking: bool  # or purging
    maintenance: MaintenanceState | None
    shutdown: Declaration | None
    stuck: Sequence[str] = ()  # channels whose analyser has not left its own check
    overdue_points: Mapping[str, list[str]] = {}


class GasPathController:
    """`now` is monotonic, and `time_seconds` is UTC."""

    def __init__(self, settings: FrameSettings, clock: Clock, sampler: Sampler, keeper: StoreWriter) -> None:
        self.checkers: dict[str, CheckRunner] = {}
        self.rotators: dict[str, StreamRotator] = {}
        self.maintenance = MaintenanceMode(keeper)
        self.shutdown = Shutdown(keeper)
        self.last_checks: dict[str, LogbookEntry] = {}
        self.requested: list[str] = []
        self.unmasked_qualities: list[int] = []  # of the last reading, as they would be without maintenance
        self._clock, self._sampler, self._keeper = clock, sampler, keeper
        self._site = settings.site
        self._known: dict[
            str, dict[str, float]
        ] = {}  # by identity: since when it is validated, and references
        self._asked_by: dict[str, str | None] = {}
        self._overdue: dict[str, list[str]] = {}
        self._due: dict[str, float] = {}
        self._due_for: tuple[QaState | None, float] = (None, 0.0)
        self._standing_flags = 0
        self._has_modes = False
        self.configure(settings)

    @property
    def is_checking(self) -> bool:
        return any(checker.is_running for checker in self.checkers.values())

    @property
    def is_at_rest(self) -> bool:
        """No check, nor its purge. A stuck valve is at rest, since new settings may be its cure."""
        now = self._clock.monotonic()
        return all(checker.mask(now) != Quality.CHECK for checker in self.checkers.values())

    @property
    def longest_check_seconds(self) -> float:
        return max((checker.sequence.longest_seconds for checker in self.checkers.values()), default=0.0)

    def declared_channels(self, now: float) -> list[str]:
        """Return the channels that a person has taken out: by a shutdown, maintenance, or a check on command."""
        if self.shutdown.declared:
            return list(self._index)
        names = self._in_maintenance()
        for checker in self.checkers.values():
            if checker.was_commanded and checker.mask(now) == Quality.CHECK:
                names += checker.masked
        return names

    def release_changed(self, settings: FrameSettings) -> None:
        """Before a reload: turns off the switches that the new settings no longer work the same way."""
        old, new = self._site, settings.site
        same_wiring = (old.device, old.bus, old.gateway.sample_seconds) == (
            new.device,
            new.bus,
            new.gateway.sample_seconds,
        )
        same_wiring &= all(new.channel.get(name, c).device == c.device for name, c in old.channel.items())
        for name in list(self.checkers):
            if not same_wiring or new.validation.get(name) != old.validation[name]:
                checker = self.checkers.pop(name)
                checker.sequence.interrupt("the settings were changed")
                checker.valves.close()
                self._log_finished(checker)
        for name in list(self.rotators):
            if not same_wiring or new.rotation.get(name) != old.rotation[name]:
                self.rotators.pop(name).valves.close()

    def configure(self, settings: FrameSettings) -> None:
        site = self._site = settings.site
        self._zone = time_zone(site.gateway.timezone)
        self._index = {name: position for position, name in enumerate(site.channel)}
        for name in site.validation:
            if name not in self.checkers:
                self.checkers[name] = CheckRunner(name, settings, self._clock, self._sampler.poller_of)
            self.checkers[name].configure(settings)
        for name, rotation in site.rotation.items():
            if name not in self.rotators:
                device = site.channel[rotation.streams[0].channel].device
                valves = Valves({s.channel: s for s in rotation.streams}, device, self._sampler.poller_of)
                self.rotators[name] = StreamRotator(rotation, valves, self._clock)
        self.requested = [name for name in self.requested if name in self.checkers]
        self.maintenance.configure(site.maintenance)
        self._due_for = (None, 0.0)

    def resume_modes(self, store: Store) -> None:
        """Take up the last run's maintenance and shutdown, once. A store that can only be read will do."""
        if not self._has_modes:
            self.maintenance.resume(store)
            self.shutdown.resume(store)
            self._has_modes = True

    def resume(self, store: Store, time_seconds: float) -> None:
        """Takes up what the last run left."""
        self._known = store.state("validated", {})
        self.resume_modes(store)
        if cut_short := store.state("check_running"):
            name, started, trigger = cut_short
            if all(abs(when - started) > 0.001 for when, _ in self._keeper.standing_of(name).checks):
                why = "the gateway lost power or was killed"
                self._log(
                    LogbookEntry(
                        time=iso_utc(started),
                        type="check",
                        channel=name,
                        trigger=trigger,
                        outcome="interrupted",
                        why=why,
                    )
                )
        self.note_references(time_seconds)

    def note_references(self, time_seconds: float) -> None:
        """A reference changed in the site file goes into the logbook like any other."""
        known = {}
        for name, validation in self._site.validation.items():
            earlier = self._known.get(self._site.id_of(name), {})
            own = known[self._site.id_of(name)] = {
                "since": min(earlier.get("since", time_seconds), time_seconds)
            }
            for point in ("zero", "span"):
                value = own[point] = validation.points[point].reference
                if earlier.get(point, value) != value:
                    why = f"changed from {earlier[point]:g} in the site file"
                    self._keeper.add_entry(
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
        if known != self._known:
            self._known = known
            self._keeper.set_state("validated", known)
        self._due_for = (None, 0.0)

    def request_check(self, name: str, who: str | None = None) -> None:
        if name not in self.checkers:
            raise InputError(f"there is no [validation.{name}]; {suggest(name, self.checkers)}")
        if not self.checkers[name].can_switch:
            raise InputError(f"validation.{name} has no switches to work; start the check at the analyser")
        if name not in self.requested and not self.checkers[name].is_running:
            self.requested.append(name)
            self._asked_by[name] = who

    def mark(self, now: float, time_seconds: float, reading: ScanResult) -> int:
        """Worsens the reading's qualities where the gas is not the process's. Returns the frame's flags."""
        self.unmasked_qualities = list(reading.unmasked_qualities or reading.qualities)
        for name, quality in list(self._masks(now, time_seconds, reading)):
            index = self._index[name]
            reading.qualities[index] = max(reading.qualities[index], quality)
            self.unmasked_qualities[index] = max(self.unmasked_qualities[index], quality)
        self.maintenance.update(time_seconds)
        for index in map(self._index.__getitem__, self._in_maintenance()):
            reading.qualities[index] = max(reading.qualities[index], Quality.MAINTENANCE)
        self._refresh_schedule(time_seconds)
        return self._standing_flags | (Flag.MAINTENANCE.value if self.maintenance.state else 0)

    def steer(self, time_seconds: float, reading: ScanResult | None, may_schedule: bool) -> None:
        """After a sample: starts what is due, sets the valves for the next one, and logs what has ended."""
        for checker in self.checkers.values():
            self._log_finished(checker)
        if self.checkers and not self.is_checking:
            self._refresh_schedule(time_seconds)
            self._start_due(time_seconds, may_schedule)
        for checker in self.checkers.values():
            checker.steer()
            self._log_finished(checker)
        for rotator in self.rotators.values():
            hold = any(c.is_running and c.name in rotator.channels for c in self.checkers.values())
            answered = (
                reading is None or reading.qualities[self._index[rotator.channels[0]]] < FIRST_WITHOUT_VALUE
            )
            rotator.steer(time_seconds + self._site.gateway.sample_seconds, hold, answered)

    def is_overdue(self, name: str, time_seconds: float) -> bool:
        return bool(self._overdue_points(name, time_seconds))

    def state(self, now: float, time_seconds: float) -> GasPathState:
        checkers = self.checkers.items()
        self._refresh_schedule(time_seconds)
        return GasPathState(
            {name: fault for name, checker in checkers if (fault := checker.valves.fault)},
            {name: fault for name, rotator in self.rotators.items() if (fault := rotator.valves.fault)},
            list(self._overdue),
            any(checker.mask(now) in _BUSY for _, checker in checkers),
            self.maintenance.state,
            self.shutdown.declared,
            [name for name, checker in checkers if checker.sequence.is_stuck],
            self._overdue,
        )

    def progress(self, name: str) -> dict[str, Any]:
        checker = self.checkers.get(name)
        if checker is None:
            raise InputError(f"the settings no longer have [validation.{name}]")
        return {
            "step": checker.sequence.step_name(self._clock.monotonic()) if checker.is_running else None,
            "is_pending": checker.is_running or name in self.requested,
            "entry": self.last_checks.get(name),
            "valve_fault": checker.valves.fault,
        }

    def describe(self, name: str, now: float) -> dict[str, Any]:
        checker, standing = self.checkers[name], self._keeper.standing_of(name)
        last_seconds, steady = standing.checks[-1] if standing.checks else (None, None)
        due_seconds = self._due.get(name, math.inf)
        if checker.is_running:
            due_seconds = math.inf
        return {
            "step": checker.sequence.step_name(now)
            if checker.mask(now) in _BUSY or checker.sequence.is_stuck
            else None,
            "last": last_seconds and iso_utc(last_seconds),
            "last_steady": steady,
            "next": iso_utc(due_seconds) if due_seconds < math.inf else None,
            "signals": standing.signals,
            "unproven": standing.unproven,
        }

    def close(self) -> None:
        for checker in self.checkers.values():
            checker.sequence.interrupt("the gateway was stopped")
            if not checker.valves.close():
                log.error("%s: the cell could not be taken out: %s", checker.name, checker.valves.fault)
            self._log_finished(checker)
        for rotator in self.rotators.values():
            rotator.valves.close()
        self.maintenance.close()

    def _masks(self, now: float, time_seconds: float, reading: ScanResult) -> Iterator[tuple[str, Quality]]:
        for checker in self.checkers.values():
            if quality := checker.observe(now, time_seconds, reading):
                yield from ((name, quality) for name in checker.masked)
        for rotator in self.rotators.values():
            yield from ((name, rotator.mask(name, now)) for name in rotator.channels)

    def _in_maintenance(self) -> list[str]:
        if (state := self.maintenance.state) is None:
            return []
        # Earlier releases stored the name that a channel had at the time, which is now its identity.
        former_names = set(state.channels) - self._index.keys()
        return [
            name
            for name in self._index
            if not state.channels or name in state.channels or self._site.id_of(name) in former_names
        ]

    def _overdue_points(self, name: str, time_seconds: float) -> list[str]:
        standing, since_seconds = self._keeper.standing_of(name), self._since(name, time_seconds)
        return overdue_points(self._site.validation[name], standing, since_seconds, time_seconds)

    def _since(self, name: str, time_seconds: float) -> float:
        return self._known.get(self._site.id_of(name), {}).get("since", time_seconds)

    def _refresh_schedule(self, time_seconds: float) -> None:
        standing = self._keeper.standing
        if self._due_for[0] is standing and 0 <= time_seconds - self._due_for[1] < 30:
            return
        self._due_for, flags = (standing, time_seconds), Flag(0)
        for name, validation in self._site.validation.items():
            since_seconds = self._since(name, time_seconds)
            self._due[name] = next_check_seconds(
                validation, self._zone, standing.of(name), since_seconds, time_seconds
            )
        self._overdue = {
            name: points
            for name in self._site.validation
            if (points := self._overdue_points(name, time_seconds))
        }
        flags |= Flag.CHECK_OVERDUE * bool(self._overdue)
        # Nor does a failed check go away with its [validation] table.
        flags |= Flag.QAL3_OUT_OF_CONTROL * any(standing.of(name).signals for name in self._site.channel)
        flags |= Flag.QAL2_DUE * any(standing.of(name).qal2_due for name in self._site.all_channels)
        self._standing_flags = flags.value

    def _start_due(self, time_seconds: float, may_schedule: bool) -> None:
        """One check at a time, since they may share the gas path."""
        trigger: Trigger = "command"
        name = self.requested.pop(0) if self.requested else None
        if name is None and may_schedule and not self.maintenance.state and not self.shutdown.declared:
            due = (
                n
                for n, checker in self.checkers.items()
                if checker.can_switch and self._due.get(n, math.inf) <= time_seconds
            )
            name, trigger = next(due, None), "schedule"
        if name:
            self._keeper.set_state("check_running", (name, time_seconds, trigger))
            self._keeper.flush(round(time_seconds * 1000))  # stored before any valve moves
            self.checkers[name].start(time_seconds, trigger)

    def _log_finished(self, checker: CheckRunner) -> None:
        if checker.sequence.finished and (
            entry := checker.take_entry(self._keeper.standing_of(checker.name))
        ):
            self._log(replace(entry, who=self._asked_by.pop(checker.name, None)))

    def _log(self, entry: LogbookEntry) -> None:
        self.last_checks[entry.channel or ""] = self._keeper.add_entry(entry)
        self._keeper.set_state("check_running", None)
        log.info("%s", describe_entry(self.last_checks[entry.channel or ""]))
