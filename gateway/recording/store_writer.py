"""Gets everything into the store, in order, whatever the disk does. Sampling never sees its errors."""

import contextlib
import logging
import math
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from buffer.data_folder import DATABASE, read_or_make_key
from buffer.frames import Flag, Frame, FrameSettings
from buffer.journal import Journal
from buffer.records import RecordError
from buffer.salvage import finish_interrupted_salvage, salvage
from buffer.store import DamageError, Store
from config.identity import redefinitions
from config.times import iso_utc
from drivers.clock import Clock
from gateway.averaging.period import PeriodAccumulator
from gateway.recording.recorder import Recorder
from gateway.validation.entries import LogbookEntry
from gateway.validation.logbook_sync import LogbookSync
from gateway.validation.qa_state import ChannelQaState, QaState

log = logging.getLogger(__name__)
_CLOCK_UNSYNCED = Flag.CLOCK_UNSYNCED.value
Task = Callable[[Recorder], bool | None]  # False: call me again
Event = tuple[str, dict[str, Any]]  # its name and details

MAX_WAITING_BYTES = 16 << 20
_ITEM_BYTES = 230  # what Python adds to each
_ITEMS_A_FLUSH = 2000
_RETRY_SECONDS = 5.0
_SALVAGE_EVERY_SECONDS = 3600.0  # each one keeps a whole copy


class StoreWriter:
    """While the disk fails, work waits in memory, and is done when the disk is back."""

    def __init__(self, settings: FrameSettings, clock: Clock) -> None:
        self.folder = Path(settings.site.gateway.data_dir)
        self.settings = settings
        self.registry = LogbookSync(self.folder)
        self.store: Store | None = None
        self.recorder: Recorder | None = None
        self.fault: str | None = None
        self.with_each_sync: Callable[[Store], None] = lambda store: None
        self._clock = clock
        self._logged: FrameSettings | None = None  # the settings whose meanings the logbook has
        self._waiting: deque[tuple[Frame, FrameSettings] | Task] = deque()
        self._waiting_bytes = 0
        self._retry_at = self._synced_at = self._salvaged_at = -math.inf
        self._damage: str | None = None
        self._salvaging: threading.Thread | None = None

    @property
    def is_up_to_date(self) -> bool:
        return self.recorder is not None and not self._waiting

    @property
    def is_full(self) -> bool:
        return self._waiting_bytes > MAX_WAITING_BYTES

    @property
    def standing(self) -> QaState:
        return self.registry.standing

    @property
    def open_period(self) -> PeriodAccumulator | None:
        return self.recorder.period if self.recorder else None

    def standing_of(self, channel: str) -> ChannelQaState:
        return self.standing.of(channel)

    def has_passed_over(self, time_ms: int) -> bool:
        """Whether the newest frame, which has this time, was not recorded because its time is taken."""
        return self.recorder is not None and not self._waiting and self.recorder.last_ms != time_ms

    def add_frame(self, frame: Frame, settings: FrameSettings) -> None:
        self._enqueue((frame, settings))

    def add_event(self, time_ms: int, name: str, details: dict[str, Any]) -> None:
        self._in_transaction(lambda recorder: recorder.journal.event(time_ms, name, details))

    def add_entry(self, entry: LogbookEntry) -> LogbookEntry:
        """Returns it with its number and, for a check, its place on the charts."""
        if not entry.is_automatic_check:
            entry = replace(entry, logged=iso_utc(self._clock.wall()))
        numbered = self.registry.add(entry, self.settings, self.store)
        self.add_task(self._write_entries)
        return numbered

    def set_state(self, key: str, value: object) -> None:
        self._in_transaction(lambda recorder: recorder.store.set_state(key, value))

    def change_state(self, time_ms: int, events: list[Event], states: Mapping[str, object]) -> None:
        """Store new states with the events that report them, so that no kill can part the two."""

        def write(recorder: Recorder) -> None:
            for name, details in events:
                recorder.journal.event(time_ms, name, details)
            for key, value in states.items():
                recorder.store.set_state(key, value)

        self._in_transaction(write)

    def add_task(self, task: Task) -> None:
        self._enqueue(task)

    def put_in_force(self, settings: FrameSettings) -> None:
        self.settings = settings
        self.add_task(self._write_entries)  # the charts depend on the settings

    def journal_settings(self, time_ms: int) -> None:
        """Now, and not with the next frame: an entry made by hand must follow any change of meaning."""
        settings = self.settings

        def task(recorder: Recorder) -> None:
            recorder.put_in_force(settings, time_ms)
            self._log_redefinitions(settings, time_ms)

        self.add_task(task)
        self.flush(time_ms)

    def report_damage(self, why: str) -> None:
        """From any thread."""
        self._damage = why

    def flush(self, time_ms: int) -> None:
        if self._clock.monotonic() < self._retry_at or (self.is_up_to_date and not self._damage):
            return
        try:
            if self._salvage_is_over():
                self._do_waiting(self.recorder or self._open(time_ms))
                self.fault = None
        except (DamageError, RecordError) as error:
            self.recorder, self._damage, self.fault = None, str(error), str(error)
        except (sqlite3.OperationalError, OSError) as error:
            self.fault = f"cannot write to {self.folder} ({getattr(error, 'strerror', None) or error})"
            self.recorder, self._retry_at = None, self._clock.monotonic() + _RETRY_SECONDS
            if getattr(error, "sqlite_errorcode", 0) != sqlite3.SQLITE_FULL:
                self._close_store()  # only a new connection sees a disk that was mounted again

    def close(self, time_ms: int) -> None:
        self._retry_at = -math.inf
        self._in_transaction(lambda recorder: self.with_each_sync(recorder.store))
        self.flush(time_ms)
        while self._waiting and not self.fault:
            self.flush(time_ms)
        if self.fault:
            log.error("%d frames and events are lost: %s", len(self._waiting), self.fault)
        self._close_store()

    def _in_transaction(self, write: Callable[[Recorder], None]) -> None:
        def task(recorder: Recorder) -> None:
            with recorder.store.transaction():
                write(recorder)

        self.add_task(task)

    def _enqueue(self, item: tuple[Frame, FrameSettings] | Task) -> None:
        # The margin keeps room for events and logbook entries after frames no longer fit.
        if self._waiting_bytes <= MAX_WAITING_BYTES * (1 if isinstance(item, tuple) else 1.1):
            self._waiting.append(item)
            self._waiting_bytes += _size(item)

    def _write_entries(self, recorder: Recorder) -> None:
        self.registry.write(recorder.journal, self.settings)
        period = recorder.period
        if period and period.calibrations != self.registry.calibrations_at(period.start_ms):
            recorder.resume()

    def _log_redefinitions(self, settings: FrameSettings, time_ms: int) -> None:
        earlier, self._logged, site = self._logged, settings, settings.site
        for name, how in redefinitions(earlier.site, site).items() if earlier else ():
            if name in self.standing.channels or name in site.validation:
                when, who = iso_utc(time_ms / 1000), settings.remarks.get("who", "settings")
                self.add_entry(LogbookEntry(time=when, type="redefinition", channel=name, who=who, why=how))

    def _open(self, time_ms: int) -> Recorder:
        if self.store is None:
            finish_interrupted_salvage(self.folder)
            self.store = Store(self.folder / DATABASE, writable=True)
        if self._logged is None and (digest := self.store.state("settings")):
            self._logged = self.store.settings(digest)
        journal = Journal(self.store, read_or_make_key(self.folder))
        recorder = Recorder(journal, self.settings, time_ms, self.registry.calibrations_at)
        self.registry.write(journal, self.settings)
        recorder.resume()
        self.recorder = recorder
        return recorder

    def _do_waiting(self, recorder: Recorder) -> None:
        for left in reversed(range(min(len(self._waiting), _ITEMS_A_FLUSH))):
            item = self._waiting[0]
            done = (
                self._store_frame(recorder, *item, left == 0) if isinstance(item, tuple) else item(recorder)
            )
            if done is False:
                return
            self._waiting_bytes -= _size(self._waiting.popleft())

    def _store_frame(self, recorder: Recorder, frame: Frame, settings: FrameSettings, is_last: bool) -> bool:
        if not recorder.prepare(frame.time_ms, settings, not frame.data[-1] & _CLOCK_UNSYNCED):
            return False
        if settings is not self._logged:
            self._log_redefinitions(settings, frame.time_ms)
        gateway, now = settings.site.gateway, self._clock.monotonic()
        # Sync now, if waiting for the next frame would pass the limit.
        if is_last and now - self._synced_at > gateway.sync_seconds - 0.75 * gateway.sample_seconds:
            with recorder.store.transaction():
                recorder.add(frame, settings)
                self.with_each_sync(recorder.store)
            self._synced_at = now
        else:
            recorder.add(frame, settings)
        return True

    def _salvage_is_over(self) -> bool:
        if self._damage and not self._salvaging:
            if self._clock.monotonic() - self._salvaged_at < _SALVAGE_EVERY_SECONDS:
                self._damage, self._retry_at = (
                    None,
                    self._clock.monotonic() + _RETRY_SECONDS * bool(self.fault),
                )
                return not self.fault
            self.fault = f"{self._damage}; what still reads is being copied"
            log.error("%s", self.fault)
            self._close_store()
            # Years of blocks take minutes to copy.
            self._salvaging = threading.Thread(target=self._salvage, args=(self._damage,), daemon=True)
            self._salvaging.start()
            self._salvaging.join(1.0)
        if self._salvaging:
            if self._salvaging.is_alive():
                return False
            self._salvaging = self._damage = None
        return True

    def _salvage(self, why: str) -> None:
        try:
            salvage(self.folder, why)
            self._salvaged_at = self._clock.monotonic()
        except (sqlite3.Error, DamageError, OSError) as error:
            log.error("the damaged buffer could not be set aside: %s", error)
            self._retry_at = self._clock.monotonic() + 12 * _RETRY_SECONDS

    def _close_store(self) -> None:
        store, self.store, self.recorder = self.store, None, None
        if store:
            with contextlib.suppress(sqlite3.Error):
                store.close()


def _size(item: tuple[Frame, FrameSettings] | Task) -> int:
    return _ITEM_BYTES + len(item[0].data) if isinstance(item, tuple) else 4 * _ITEM_BYTES
