"""Reads a gateway's signed records, settings and logbook from the store, and returns its measured hours.

Calculations use the whole history, which is slow to read. So the history is divided into segments of 30 days.
A segment outside the reported period comes from the cache if nothing that it depends on has changed.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
from sqlalchemy import Connection

from buffer.records import sha256_hex
from central.collecting.gateways import KnownGateway
from central.collecting.journal_reading import (
    events,
    latest_site,
    logbook,
    settings_history,
    settings_tables,
    sites_of,
    stored_block,
)
from central.corrections.entries import Correction
from central.hours.reprocessing.logbook import LogbookIntervals
from central.hours.reprocessing.logbook_steps import logbook_steps
from central.hours.reprocessing.reprocessor import RecordReprocessor
from central.hours.scenarios import CorrectionScenarios, PackedScenarios
from central.hours.stored.cache import Cache, fingerprint
from central.hours.stored.records import RecordProblems, RecordReader, StoredRecord
from central.hours.stored.signatures import SEGMENT_S, breaks_in_history, chain_breaks, fingerprints_of
from central.hours.trail import Declaration
from central.hours.values import Qal3Check
from central.methodologies import Method, methodology
from central.plant.model import Plant
from central.plant.names import ALWAYS, HOUR_S, UNITS, Span
from gateway.validation.qa_state import entries_with_charts

_BlockUsed = tuple[str, int, str | None]  # journal, seq, and the block's hash; None where it was absent


class _Segment(msgspec.Struct, array_like=True):
    """The cached result of reading 30 days of records."""

    scenarios: PackedScenarios
    problems: RecordProblems
    blocks: list[_BlockUsed]


class GatewayJournal:
    """All journals of one gateway, with their signatures and hash chains checked.

    `reported_s` is the reported period. With `use_cache`, hours outside it may come from the cache.
    """

    def __init__(
        self, db: Connection, gateway: str, known: KnownGateway, reported_s: Span, use_cache: bool
    ) -> None:
        self._db = db
        self._gateway = gateway
        self._known = known
        self._reported_s = reported_s
        self._cache_subject = gateway, min((state.id for state in known.journals.values()), default="")
        self._fingerprints = fingerprints_of(db, known) if use_cache else None
        if self._fingerprints:
            breaks = breaks_in_history(db, known, reported_s, self._fingerprints, Cache(*self._cache_subject))
        else:
            breaks = chain_breaks(db, known)
        self.reader = RecordReader(db, gateway, known, *reported_s, breaks=breaks)
        self._settings_tables = settings_tables(db, known, self.reader.altered)
        self._sites = sites_of(self._settings_tables)
        self.entries = logbook(db, known, self.reader.altered)
        self.site_history = settings_history(db, known, self._sites, self.reader.altered)
        self.logbook = LogbookIntervals(self.entries)
        self.logbook_steps = logbook_steps(self.entries)
        self._breaks = breaks
        self._blocks_used: list[_BlockUsed] = []
        # The journal and number of each record whose raw block was read. A pack must hold these blocks.
        self.blocks_read: set[tuple[str, int]] = set()

    def measured_hours(
        self, plant: Plant, method: Method, entries: list[Correction], withdrawn: Sequence[Correction] = ()
    ) -> CorrectionScenarios:
        """Return the hours of the whole history, reprocessed by the logbook and the corrections `entries`."""
        wanted = {plant.source_name(name) for name in UNITS}
        keep_samples = getattr(plant.method_settings().get(method), "short_periods", False)
        reprocessor = RecordReprocessor(
            self._settings_tables, self._sites, self.logbook, wanted, self._fetch_block, keep_samples
        )

        remapped = self.remapped_names(plant)
        default_plant = plant.without_columns(remapped) if remapped else None

        def no_hours() -> CorrectionScenarios:
            changes = entries, withdrawn, self.logbook_steps, default_plant
            return CorrectionScenarios(self._gateway, plant, method, self._sites, reprocessor, *changes)

        def read(span_s: Span) -> CorrectionScenarios:
            scenarios = no_hours()
            scenarios.corrected.strict_s = self._reported_s
            for start_s, periods in self.reader.hours(span_s):
                scenarios.add_hour(start_s, periods)
            return scenarios

        if not self._fingerprints:
            return read(ALWAYS)
        history = no_hours()
        problems = RecordProblems(unusable=len(self._fingerprints.undated - self.reader.altered))
        cache = Cache(
            *self._cache_subject, method, plant.columns, methodology(method).multiplied(plant), keep_samples
        )
        steps = [(step.entry, step.span_s) for step, _ in self.logbook_steps]
        shared_key = fingerprint(list(self._settings_tables.items()), sorted(self.reader.altered), steps)
        for start_s, page_hashes in sorted(self._fingerprints.segments.items()):
            span_s = start_s, start_s + SEGMENT_S
            overlapping = [
                [entry for entry in group if entry.start_s < span_s[1] and start_s < entry.end_s]
                for group in (entries, withdrawn)
            ]
            logbooks = [self.logbook, *(before for _, before in self.logbook_steps)]
            facts = [logbook.facts_between(*span_s) for logbook in logbooks]
            key = fingerprint(shared_key, page_hashes, overlapping, facts)
            segment = self._load_segment(cache, span_s, key)
            if segment is None:
                # Reading the segment fills these two.
                self.reader.problems = RecordProblems()
                self._blocks_used = []
                segment = _Segment(read(span_s).packed(), self.reader.problems, self._blocks_used)
                cache.save(str(start_s), key, segment)
            history.add_packed(segment.scenarios)
            problems.add_all(segment.problems)
        self.reader.problems = problems
        return history

    def remapped_names(self, plant: Plant) -> list[str]:
        """Return the names that the plant file reads from another channel, although one has that very name."""
        channels = {channel for site in self._sites.values() for channel in site.all_channels}
        return [name for name in UNITS if name in channels and plant.source_name(name) != name]

    def events(self, *names: str) -> list[dict[str, Any]]:
        """Return the gateway's events that have one of these names."""
        return [event for name in names for event in events(self._db, self._known, name, self.reader.altered)]

    def blocks_while_running(self, start_s: int) -> Iterator[tuple[StoredRecord, bytes, dict[str, Any]]]:
        """Yield an hour's records of a running plant, each with its raw block and its settings."""
        reader = RecordReader(self._db, self._gateway, self._known, breaks=self._breaks)
        for _, periods in list(reader.hours((start_s, start_s + HOUR_S))):
            for period in periods:
                settings = self._settings_tables.get(period.record.config)
                if settings and period.record.operating and (block := self._fetch_block(period)):
                    yield period, block, settings

    def failed_checks(self) -> Iterator[Declaration]:
        """Yield the start of each time out of control, with the person who last changed the check's reference."""
        references = [entry for entry in self.entries if entry.value is not None]
        for failure in sorted(self.logbook.failures, key=lambda failure: failure.start_ms):
            since_last_pass = [
                entry
                for entry in references
                if entry.identity == failure.identity
                and failure.last_good_ms <= 1000 * entry.seconds <= failure.start_ms
            ]
            declaration = Declaration("out_of_control", failure.start_ms / 1000, "a failed check", "", False)
            for entry in since_last_pass[-1:]:
                why = f"logbook entry {entry.entry} had set the reference to {entry.value:g} ({entry.why})"
                declaration = declaration._replace(who=entry.who or "unnamed", why=why, is_by_person=True)
            yield declaration

    def checks(self) -> Iterator[Qal3Check]:
        """Yield each point of the reported period's zero and span checks, with its control chart verdict."""
        start_s, end_s = self._reported_s
        reported_checks = {
            entry.entry
            for entry in self.entries
            if entry.type == "check" and start_s <= entry.seconds < end_s
        }
        if not reported_checks:
            return
        for entry, charts in entries_with_charts(self.entries, latest_site(self._sites)):
            if entry.entry not in reported_checks or entry.outcome != "steady":
                continue
            for point, result in entry.results.items():
                yield Qal3Check(
                    time=entry.seconds,
                    channel=entry.channel or "",
                    point=point,
                    reference=result.reference,
                    measured=result.measured,
                    verdict=charts[point].verdict,
                    unit=entry.unit or "",
                    s_ams=result.s_ams,
                )

    def _load_segment(self, cache: Cache, span_s: Span, key: bytes) -> _Segment | None:
        """Return a segment from the cache, unless it is reported on or one of its raw blocks has changed."""
        if span_s[0] < self._reported_s[1] and self._reported_s[0] < span_s[1]:
            return None
        segment = cache.load(str(span_s[0]), key, _Segment)
        if segment is None:
            return None
        for journal, seq, digest in segment.blocks:
            if _block_hash(stored_block(self._db, self._known.journals[journal], seq)) != digest:
                return None
        return segment

    def _fetch_block(self, period: StoredRecord) -> bytes | None:
        """Return a record's raw block, or None. Note its hash, so that the cache can detect a change."""
        block = stored_block(self._db, self._known.journals[period.journal], period.seq)
        self.blocks_read.add((period.journal, period.seq))
        if self._fingerprints:
            self._blocks_used.append((period.journal, period.seq, _block_hash(block)))
        return block


def _block_hash(block: bytes | None) -> str | None:
    return None if block is None else sha256_hex(block)
