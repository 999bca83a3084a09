"""Writes everything to the store in order, and keeps disk errors away from sampling.

Frames and tasks are put into one queue, and `flush` works through it. If the disk fails, they stay in the
queue, up to `MAX_WAITING_BYTES`, and writing is retried. If the database is damaged, a background thread
salvages it: the readable data is copied into a new database, and the damaged file is renamed.
"""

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
Task = Callable[[Recorder], bool | None]  # a task returns False if it must be called again
Event = tuple[str, dict[str, Any]]  # its name and details

MAX_WAITING_BYTES = 16 << 20
_ITEM_OVERHEAD_BYTES = 230  # the memory that Python needs for each queued frame, besides its data
_MAX_ITEMS_PER_FLUSH = 2000
_RETRY_SECONDS = 5.0
_SALVAGE_EVERY_SECONDS = 3600.0  # at most, because each salvage leaves a full copy on the disk


class StoreWriter:
    """The daemon's queue of writes to the store. While the disk fails, the writes wait in memory."""

    def __init__(self, settings: FrameSettings, clock: Clock) -> None:
        self.folder = Path(settings.site.gateway.data_dir)
        self.settings = settings
        self.logbook_sync = LogbookSync(self.folder)
        self.store: Store | None = None
        self.recorder: Recorder | None = None
        self.fault: str | None = None  # why nothing can be written at present
        # Called inside each transaction that syncs to the disk, to save other state along with it.
        self.with_each_sync: Callable[[Store], None] = lambda store: None
        self._clock = clock
        self._logbook_settings: FrameSettings | None = None  # the channel definitions in the logbook
        self._queue: deque[tuple[Frame, FrameSettings] | Task] = deque()
        self._queued_bytes = 0
        self._retry_at = self._synced_at = self._salvaged_at = -math.inf
        self._damage: str | None = None  # describes damage that still needs a salvage
        self._salvage_thread: threading.Thread | None = None

    @property
    def is_up_to_date(self) -> bool:
        """Whether the store is open and nothing is waiting to be written."""
        return self.recorder is not None and not self._queue

    @property
    def is_full(self) -> bool:
        """Whether the queue has reached its limit, so that new frames are dropped."""
        return self._queued_bytes > MAX_WAITING_BYTES

    @property
    def qa_state(self) -> QaState:
        """The QA state of all channels, as calculated from the logbook."""
        return self.logbook_sync.qa_state

    @property
    def open_period(self) -> PeriodAccumulator | None:
        return self.recorder.period if self.recorder else None

    def qa_state_of(self, channel: str) -> ChannelQaState:
        """Return one channel's QA state."""
        return self.qa_state.of(channel)

    def has_skipped_frame(self, time_ms: int) -> bool:
        """Return whether the newest frame, which has this time, was skipped as already recorded."""
        return self.recorder is not None and not self._queue and self.recorder.last_ms != time_ms

    def add_frame(self, frame: Frame, settings: FrameSettings) -> None:
        self._enqueue((frame, settings))

    def add_event(self, time_ms: int, name: str, details: dict[str, Any]) -> None:
        self._in_transaction(lambda recorder: recorder.journal.event(time_ms, name, details))

    def add_entry(self, entry: LogbookEntry) -> LogbookEntry:
        """Add a logbook entry. Return it with its number and, for a check, its control chart results."""
        if not entry.is_automatic_check:
            entry = replace(entry, logged=iso_utc(self._clock.wall()))
        numbered = self.logbook_sync.add(entry, self.settings, self.store)
        self.add_task(self._write_entries)
        return numbered

    def set_state(self, key: str, value: object) -> None:
        self._in_transaction(lambda recorder: recorder.store.set_state(key, value))

    def change_state(self, time_ms: int, events: list[Event], states: Mapping[str, object]) -> None:
        """Store new states and their events in one transaction, so that a crash cannot separate them."""

        def write(recorder: Recorder) -> None:
            for name, details in events:
                recorder.journal.event(time_ms, name, details)
            for key, value in states.items():
                recorder.store.set_state(key, value)

        self._in_transaction(write)

    def add_task(self, task: Task) -> None:
        """Queue a function, which is called with the recorder after all earlier items have been written."""
        self._enqueue(task)

    def put_in_force(self, settings: FrameSettings) -> None:
        """Use new settings from now on. They reach the journal with the next frame."""
        self.settings = settings
        self.add_task(self._write_entries)  # the charts depend on the settings

    def journal_settings(self, time_ms: int) -> None:
        """Write the current settings to the journal now, without waiting for the next frame.

        A manual logbook entry must come after any change to the definition of its channel.
        """
        settings = self.settings

        def task(recorder: Recorder) -> None:
            recorder.put_in_force(settings, time_ms)
            self._log_redefinitions(settings, time_ms)

        self.add_task(task)
        self.flush(time_ms)

    def report_damage(self, why: str) -> None:
        """Request a salvage of the store at the next flush. Any thread may call this."""
        self._damage = why

    def flush(self, time_ms: int) -> None:
        """Write the queued items, opening the store if necessary. An error sets `fault` and is not raised."""
        if self._clock.monotonic() < self._retry_at or (self.is_up_to_date and not self._damage):
            return
        try:
            if self._advance_salvage():
                self._write_queue(self.recorder or self._open(time_ms))
                self.fault = None
        except (DamageError, RecordError) as error:
            self.recorder = None
            self._damage = self.fault = str(error)
        except (sqlite3.OperationalError, OSError) as error:
            self.fault = f"cannot write to {self.folder} ({getattr(error, 'strerror', None) or error})"
            self.recorder = None
            self._retry_at = self._clock.monotonic() + _RETRY_SECONDS
            if getattr(error, "sqlite_errorcode", 0) != sqlite3.SQLITE_FULL:
                self._close_store()  # only a new connection sees a disk that was mounted again

    def close(self, time_ms: int) -> None:
        """Write everything that is queued, and close the store. If the disk fails, log how much is lost."""
        self._retry_at = -math.inf
        self._in_transaction(lambda recorder: self.with_each_sync(recorder.store))
        self.flush(time_ms)
        while self._queue and not self.fault:
            self.flush(time_ms)
        if self.fault:
            log.error("%d frames and events are lost: %s", len(self._queue), self.fault)
        self._close_store()

    def _in_transaction(self, write: Callable[[Recorder], None]) -> None:
        def task(recorder: Recorder) -> None:
            with recorder.store.transaction():
                write(recorder)

        self.add_task(task)

    def _enqueue(self, item: tuple[Frame, FrameSettings] | Task) -> None:
        # The margin leaves space for events and logbook entries when frames no longer fit.
        limit_bytes = MAX_WAITING_BYTES if isinstance(item, tuple) else MAX_WAITING_BYTES * 1.1
        if self._queued_bytes <= limit_bytes:
            self._queue.append(item)
            self._queued_bytes += _memory_bytes(item)

    def _write_entries(self, recorder: Recorder) -> None:
        """Write new logbook entries, and recalculate the open period if a calibration function changed."""
        self.logbook_sync.write(recorder.journal, self.settings)
        period = recorder.period
        if period and period.calibrations != self.logbook_sync.calibrations_at(period.start_ms):
            recorder.resume()

    def _log_redefinitions(self, settings: FrameSettings, time_ms: int) -> None:
        """Add a logbook entry for each channel under QA whose definition these settings change."""
        previous_settings = self._logbook_settings
        self._logbook_settings = settings
        if not previous_settings:
            return
        site = settings.site
        for name, change in redefinitions(previous_settings.site, site).items():
            if name in self.qa_state.channels or name in site.validation:
                when = iso_utc(time_ms / 1000)
                who = settings.remarks.get("who", "settings")
                self.add_entry(
                    LogbookEntry(time=when, type="redefinition", channel=name, who=who, why=change)
                )

    def _open(self, time_ms: int) -> Recorder:
        """Open the store if it is closed, and return a new recorder that continues the open period."""
        if self.store is None:
            finish_interrupted_salvage(self.folder)
            self.store = Store(self.folder / DATABASE, writable=True)
        if self._logbook_settings is None and (digest := self.store.state("settings")):
            self._logbook_settings = self.store.settings(digest)
        journal = Journal(self.store, read_or_make_key(self.folder))
        recorder = Recorder(journal, self.settings, time_ms, self.logbook_sync.calibrations_at)
        self.logbook_sync.write(journal, self.settings)
        recorder.resume()
        self.recorder = recorder
        return recorder

    def _write_queue(self, recorder: Recorder) -> None:
        """Write the oldest queued items. An item is removed from the queue only after it has been written."""
        for items_left in reversed(range(min(len(self._queue), _MAX_ITEMS_PER_FLUSH))):
            item = self._queue[0]
            done: bool | None
            if isinstance(item, tuple):
                frame, settings = item
                done = self._store_frame(recorder, frame, settings, is_last=items_left == 0)
            else:
                done = item(recorder)
            if done is False:
                return
            self._queued_bytes -= _memory_bytes(self._queue.popleft())

    def _store_frame(self, recorder: Recorder, frame: Frame, settings: FrameSettings, is_last: bool) -> bool:
        """Store one frame. Return False if earlier periods must still be sealed first.

        Only the last item of a flush (`is_last`) can cause the regular sync to the disk.
        """
        synchronised = not frame.data[-1] & _CLOCK_UNSYNCED  # a frame's last byte holds its flags
        if not recorder.prepare(frame.time_ms, settings, synchronised):
            return False
        if settings is not self._logbook_settings:
            self._log_redefinitions(settings, frame.time_ms)
        gateway = settings.site.gateway
        now = self._clock.monotonic()
        # Sync now if waiting for the next frame would exceed `sync_seconds`.
        if is_last and now - self._synced_at > gateway.sync_seconds - 0.75 * gateway.sample_seconds:
            with recorder.store.transaction():
                recorder.add(frame, settings)
                self.with_each_sync(recorder.store)
            self._synced_at = now
        else:
            recorder.add(frame, settings)
        return True

    def _advance_salvage(self) -> bool:
        """Start a salvage if damage has been reported, and return whether the store may be written now."""
        if self._damage and not self._salvage_thread:
            if self._clock.monotonic() - self._salvaged_at < _SALVAGE_EVERY_SECONDS:
                # It is too soon for another salvage, so continue with the store as it is.
                self._damage = None
                self._retry_at = self._clock.monotonic()
                if self.fault:
                    self._retry_at += _RETRY_SECONDS
                return not self.fault
            self.fault = f"{self._damage}; the readable data is being copied to a new file"
            log.error("%s", self.fault)
            self._close_store()
            # Years of blocks take minutes to copy.
            self._salvage_thread = threading.Thread(target=self._salvage, args=(self._damage,), daemon=True)
            self._salvage_thread.start()
            self._salvage_thread.join(1.0)
        if self._salvage_thread:
            if self._salvage_thread.is_alive():
                return False
            self._salvage_thread = self._damage = None
        return True

    def _salvage(self, why: str) -> None:
        try:
            salvage(self.folder, why)
            self._salvaged_at = self._clock.monotonic()
        except (sqlite3.Error, DamageError, OSError) as error:
            log.error("the damaged buffer could not be salvaged: %s", error)
            self._retry_at = self._clock.monotonic() + 12 * _RETRY_SECONDS

    def _close_store(self) -> None:
        store = self.store
        self.store = None
        self.recorder = None
        if store:
            with contextlib.suppress(sqlite3.Error):
                store.close()


def _memory_bytes(item: tuple[Frame, FrameSettings] | Task) -> int:
    """Return an estimate of the memory that a queued item uses."""
    if isinstance(item, tuple):
        return _ITEM_OVERHEAD_BYTES + len(item[0].data)
    return 4 * _ITEM_OVERHEAD_BYTES
