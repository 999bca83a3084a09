"""Keeps the logbook and the journal consistent, and holds the QA state that follows from their entries.

Every entry is stored in both, so either can be rebuilt from the other. If they differ, the signed journal is
right. The QA state is saved together with the logbook's fingerprint, so that the entries have to be read
again only after a change.
"""

import contextlib
import logging
import sqlite3
from pathlib import Path

import msgspec
from msgspec.structs import replace

from buffer.frames import FrameSettings
from buffer.journal import Journal
from buffer.logbook import Logbook
from buffer.store import DamageError, Store
from gateway.averaging.samples import Calibration
from gateway.validation.entries import LogbookEntry
from gateway.validation.qa_state import QA_STATE_VERSION, QaState, entries_with_charts, qa_state_of

log = logging.getLogger(__name__)


def logbook_entries(logbook: Logbook) -> list[LogbookEntry]:
    """Return all the entries of the logbook. Raise DamageError if one cannot be read."""
    try:
        return msgspec.convert(logbook.entries(), list[LogbookEntry])
    except msgspec.ValidationError as error:
        raise DamageError(f"{logbook.path.name} is damaged: {error}") from None


def journalled_entries(store: Store) -> list[LogbookEntry]:
    """Return the logbook entries that the journal holds, without those that cannot be read."""
    entries = []
    for row in store.latest("qal3", -1):  # -1 means no limit
        with contextlib.suppress(msgspec.DecodeError, ValueError):  # `n2ogw verify` reports the damage
            entries.append(msgspec.json.decode(row.payload, type=LogbookEntry))
    return entries


class LogbookSync:
    """Adds entries to the logbook and the journal, and keeps the QA state up to date."""

    def __init__(self, folder: Path) -> None:
        self.logbook = Logbook(folder)
        self.qa_state = QaState()
        self.qa_state_digest: str | None = None  # the digest of the settings on which the QA state is based
        self._unwritten: list[LogbookEntry] = []
        self._fingerprint: int | None = None  # of the logbook when it last agreed with the journal

    def calibrations_at(self, time_ms: int) -> dict[str, Calibration]:
        """Return the calibration functions that are in force at a time, by channel identity."""
        in_force = {}
        for name, channel in self.qa_state.channels.items():
            for from_seconds, calibration in channel.calibrations:
                if from_seconds * 1000 <= time_ms:
                    in_force[channel.id or name] = calibration
        return in_force

    def add(self, entry: LogbookEntry, settings: FrameSettings, store: Store | None) -> LogbookEntry:
        """Give an entry its number, its channel's identity and its control charts, and return it.

        The entry takes effect at once. The next call of `write` stores it.
        """
        existing = self.entries(store)
        last_number = max([self.qa_state.last_entry, *(other.entry for other in existing)])
        entry = replace(entry, entry=last_number + 1)
        if entry.channel and not entry.id:
            identity = settings.site.id_of(entry.channel)
            if identity != entry.channel:
                entry = replace(entry, id=identity)
        if entry.outcome == "steady":
            all_charts = entries_with_charts([*existing, entry], settings.site)
            charts = next(charts for other, charts in all_charts if other is entry)
            results = {point: replace(result, chart=charts[point]) for point, result in entry.results.items()}
            entry = replace(entry, **results)
        self._unwritten.append(entry)
        self.qa_state = qa_state_of([*existing, entry], settings.site)
        return entry

    def entries(self, store: Store | None) -> list[LogbookEntry]:
        """Return every entry that can be read now: from the logbook, from the journal and from memory."""
        stored: list[LogbookEntry] = []
        is_in_sync = False
        with contextlib.suppress(DamageError, OSError):
            # One statement, so that neither is set if the logbook fails while it is read.
            stored, is_in_sync = (
                logbook_entries(self.logbook),
                self.logbook.fingerprint() == self._fingerprint,
            )
        if store and not is_in_sync:
            with contextlib.suppress(DamageError, sqlite3.OperationalError):
                stored += journalled_entries(store)
        return list({entry.entry: entry for entry in stored + self._unwritten}.values())

    def write(self, journal: Journal, settings: FrameSettings) -> None:
        """Add the missing entries to the logbook, then to the journal. It is safe to retry after an error."""
        store = journal.store
        saved = store.state("standing") or {}  # the stored name of the QA state
        is_in_sync = saved.get("fingerprint") == self.logbook.fingerprint()
        calculated_with = {"config": settings.digest, "rules": QA_STATE_VERSION}
        if is_in_sync and calculated_with.items() <= saved.items() and not self._unwritten:
            # Use the saved QA state, because parsing years of entries would slow every start.
            self.qa_state = msgspec.convert(saved["standing"], QaState)
            self._fingerprint = saved["fingerprint"]
            self.qa_state_digest = settings.digest
            return
        in_logbook, in_journal = self._read_both(journal, is_in_sync)
        all_entries = {entry.entry: entry for entry in self._unwritten} | in_logbook | in_journal
        self.qa_state = qa_state_of(list(all_entries.values()), settings.site)
        self.qa_state_digest = settings.digest
        if missing := sorted(all_entries.keys() - in_logbook.keys()):
            self.logbook.add([all_entries[number].members() for number in missing])
        fingerprint = self.logbook.fingerprint()
        with store.transaction():
            for number in sorted(all_entries.keys() - in_journal.keys()):
                entry = all_entries[number]
                journal.append("qal3", round(entry.seconds * 1000), None, entry.members())
            store.set_state(
                "standing", {"fingerprint": fingerprint, **calculated_with, "standing": self.qa_state}
            )
        self._unwritten = []
        self._fingerprint = fingerprint

    def _read_both(
        self, journal: Journal, is_in_sync: bool
    ) -> tuple[dict[int, LogbookEntry], dict[int, LogbookEntry]]:
        """Return the entries of the logbook and of the journal, by number.

        A damaged or edited logbook is renamed and counts as empty. The journal is consulted only when the
        two are not in sync.
        """
        in_journal = {}
        if not is_in_sync:
            in_journal = {entry.entry: entry for entry in journalled_entries(journal.store)}
        try:
            in_logbook = {entry.entry: entry for entry in logbook_entries(self.logbook)}
            if any(in_journal.get(number, entry) != entry for number, entry in in_logbook.items()):
                raise DamageError(f"{self.logbook.path.name} was edited")
        except DamageError as error:
            log.error(
                "%s; it is kept as %s and rebuilt from the journal", error, self.logbook.rename_damaged()
            )
            return {}, in_journal
        if is_in_sync:
            return in_logbook, in_logbook
        return in_logbook, in_journal
