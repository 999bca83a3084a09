"""Keeps the logbook and the journal in step. Each can rebuild the other."""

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
from gateway.validation.qa_state import STANDING_RULES, QaState, charted, standing_of

log = logging.getLogger(__name__)


def logbook_entries(logbook: Logbook) -> list[LogbookEntry]:
    try:
        return msgspec.convert(logbook.entries(), list[LogbookEntry])
    except msgspec.ValidationError as error:
        raise DamageError(f"{logbook.path.name} is damaged: {error}") from None


def journalled_entries(store: Store) -> list[LogbookEntry]:
    entries = []
    for row in store.latest("qal3", -1):
        with contextlib.suppress(msgspec.DecodeError, ValueError):  # `verify` names it
            entries.append(msgspec.json.decode(row.payload, type=LogbookEntry))
    return entries


class LogbookSync:
    def __init__(self, folder: Path) -> None:
        self.logbook = Logbook(folder)
        self.standing = QaState()
        self.standing_for: str | None = None  # the digest of the settings that `standing` follows from
        self._unwritten: list[LogbookEntry] = []
        self._fingerprint: int | None = None  # of the logbook when it last agreed with the journal

    def calibrations_at(self, time_ms: int) -> dict[str, Calibration]:
        """By identity."""
        return {
            channel.id or name: calibration
            for name, channel in self.standing.channels.items()
            for from_seconds, calibration in channel.calibrations
            if from_seconds * 1000 <= time_ms
        }

    def add(self, entry: LogbookEntry, settings: FrameSettings, store: Store | None) -> LogbookEntry:
        """It counts at once, and is stored by the next `write`."""
        known = self.entries(store)
        entry = replace(entry, entry=max([self.standing.last_entry, *(e.entry for e in known)]) + 1)
        if (
            entry.channel
            and not entry.id
            and (identity := settings.site.id_of(entry.channel)) != entry.channel
        ):
            entry = replace(entry, id=identity)
        if entry.outcome == "steady":
            charts = next(c for e, c in charted([*known, entry], settings.site) if e is entry)
            entry = replace(entry, **{p: replace(r, chart=charts[p]) for p, r in entry.results.items()})
        self._unwritten.append(entry)
        self.standing = standing_of([*known, entry], settings.site)
        return entry

    def entries(self, store: Store | None) -> list[LogbookEntry]:
        """All that can be read now, from wherever."""
        found: list[LogbookEntry] = []
        agreed = False
        with contextlib.suppress(DamageError, OSError):
            found, agreed = logbook_entries(self.logbook), self.logbook.fingerprint() == self._fingerprint
        if store and not agreed:
            with contextlib.suppress(DamageError, sqlite3.OperationalError):
                found += journalled_entries(store)
        return list({entry.entry: entry for entry in found + self._unwritten}.values())

    def write(self, journal: Journal, settings: FrameSettings) -> None:
        """The logbook first, then the journal; whatever either lacks. Safe to repeat after an error."""
        store = journal.store
        saved = store.state("standing") or {}
        agreed = saved.get("fingerprint") == self.logbook.fingerprint()
        made_under = {"config": settings.digest, "rules": STANDING_RULES}
        if agreed and made_under.items() <= saved.items() and not self._unwritten:
            # Parsing years of entries would slow every start.
            self.standing, self._fingerprint = (
                msgspec.convert(saved["standing"], QaState),
                saved["fingerprint"],
            )
            self.standing_for = settings.digest
            return
        in_logbook, in_journal = self._read_both(journal, agreed)
        everything = {entry.entry: entry for entry in self._unwritten} | in_logbook | in_journal
        self.standing = standing_of(list(everything.values()), settings.site)
        self.standing_for = settings.digest
        if missing := sorted(everything.keys() - in_logbook.keys()):
            self.logbook.add([everything[number].members() for number in missing])
        fingerprint = self.logbook.fingerprint()
        with store.transaction():
            for number in sorted(everything.keys() - in_journal.keys()):
                journal.append(
                    "qal3", round(everything[number].seconds * 1000), None, everything[number].members()
                )
            store.set_state("standing", {"fingerprint": fingerprint, **made_under, "standing": self.standing})
        self._unwritten, self._fingerprint = [], fingerprint

    def _read_both(
        self, journal: Journal, agreed: bool
    ) -> tuple[dict[int, LogbookEntry], dict[int, LogbookEntry]]:
        in_journal = {} if agreed else {entry.entry: entry for entry in journalled_entries(journal.store)}
        try:
            in_logbook = {entry.entry: entry for entry in logbook_entries(self.logbook)}
            if any(in_journal.get(number, entry) != entry for number, entry in in_logbook.items()):
                raise DamageError(f"{self.logbook.path.name} was edited")
        except DamageError as error:
            log.error("%s; it is kept as %s and rebuilt from the journal", error, self.logbook.set_aside())
            return {}, in_journal
        return in_logbook, in_logbook if agreed else in_journal
