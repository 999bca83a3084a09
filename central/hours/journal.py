"""A gateway's signed records, settings and logbook, read into measured hours."""

from collections.abc import Iterator

import msgspec
from sqlalchemy import Connection

from buffer.records import sha256_hex
from central.collecting.gateways import KnownGateway
from central.collecting.journal_reading import latest_site, logbook, settings_tables, sites_of, stored_block
from central.corrections.entries import Correction
from central.hours.reprocessing.logbook import LogbookIntervals
from central.hours.reprocessing.reprocessor import RecordReprocessor
from central.hours.scenarios import CorrectionScenarios, PackedScenarios
from central.hours.stored.cache import Cache, fingerprint
from central.hours.stored.records import RecordProblems, RecordReader, StoredRecord
from central.hours.stored.signatures import SEGMENT_S, breaks_in_history, chain_breaks, fingerprints_of
from central.hours.values import Qal3Check
from central.methodologies import Method, methodology
from central.plant.model import Plant
from central.plant.names import ALWAYS, UNITS, Span
from gateway.validation.qa_state import charted

_BlockUsed = tuple[str, int, str | None]  # journal, seq, and the block's hash; None where it was absent


class _Segment(msgspec.Struct, array_like=True):
    """What 30 days of records gave."""

    scenarios: PackedScenarios
    doubts: RecordProblems
    blocks: list[_BlockUsed]


class GatewayJournal:
    """All journals of one gateway, checked. With `use_cache`, hours outside `reported_s` may come from the cache."""

    def __init__(
        self, db: Connection, gateway: str, known: KnownGateway, reported_s: Span, use_cache: bool
    ) -> None:
        self._db, self._gateway, self._known, self._reported_s = db, gateway, known, reported_s
        self._identity = gateway, min((state.id for state in known.journals.values()), default="")
        self._fingerprints = fingerprints_of(db, known) if use_cache else None
        if self._fingerprints:
            breaks = breaks_in_history(db, known, reported_s, self._fingerprints, Cache(*self._identity))
        else:
            breaks = chain_breaks(db, known)
        self.reader = RecordReader(db, gateway, known, *reported_s, breaks=breaks)
        self._tables = settings_tables(db, known, self.reader.altered)
        self._sites = sites_of(self._tables)
        self.entries = logbook(db, known, self.reader.altered)
        self.logbook = LogbookIntervals(self.entries)
        self._blocks_used: list[_BlockUsed] = []

    def measured_hours(self, plant: Plant, method: Method, entries: list[Correction]) -> CorrectionScenarios:
        """Return the hours of the whole history, reprocessed by the logbook and these corrections."""
        wanted = {plant.source_name(name) for name in UNITS}
        keep_samples = getattr(plant.method_settings().get(method), "short_periods", False)
        reprocessor = RecordReprocessor(
            self._tables, self._sites, self.logbook, wanted, self._block, keep_samples
        )

        def read(span_s: Span) -> CorrectionScenarios:
            scenarios = CorrectionScenarios(self._gateway, plant, method, self._sites, reprocessor, entries)
            scenarios.corrected.strict_s = self._reported_s
            for start_s, periods in self.reader.hours(span_s):
                scenarios.add_hour(start_s, periods)
            return scenarios

        if not self._fingerprints:
            return read(ALWAYS)
        whole = CorrectionScenarios(self._gateway, plant, method, self._sites, reprocessor, entries)
        doubts = RecordProblems(unusable=len(self._fingerprints.undated - self.reader.altered))
        cache = Cache(
            *self._identity, method, plant.columns, methodology(method).multiplied(plant), keep_samples
        )
        shared_key = fingerprint(list(self._tables.items()), sorted(self.reader.altered))
        for start_s, pages in sorted(self._fingerprints.segments.items()):
            span_s = start_s, start_s + SEGMENT_S
            near = [entry for entry in entries if entry.start_s < span_s[1] and start_s < entry.end_s]
            key = fingerprint(shared_key, pages, near, self.logbook.facts_between(*span_s))
            segment = self._cached(cache, span_s, key)
            if segment is None:
                self.reader.doubts, self._blocks_used = RecordProblems(), []
                segment = _Segment(read(span_s).packed(), self.reader.doubts, self._blocks_used)
                cache.save(str(start_s), key, segment)
            whole.add_packed(segment.scenarios)
            doubts.add_all(segment.doubts)
        self.reader.doubts = doubts
        return whole

    def checks(self) -> Iterator[Qal3Check]:
        """Yield each point of the reported period's zero and span checks, with its control charts' verdict."""
        start_s, end_s = self._reported_s
        due = {
            entry.entry
            for entry in self.entries
            if entry.type == "check" and start_s <= entry.seconds < end_s
        }
        for entry, charts in charted(self.entries, latest_site(self._sites)) if due else ():
            if entry.entry in due and entry.outcome == "steady":
                for point, result in entry.results.items():
                    figures = result.reference, result.measured, charts[point].verdict
                    yield Qal3Check(
                        entry.seconds, entry.channel or "", point, *figures, entry.unit or "", result.s_ams
                    )

    def _cached(self, cache: Cache, span_s: Span, key: bytes) -> _Segment | None:
        """Return a segment from the cache, unless it is reported on or one of its raw blocks has changed."""
        if span_s[0] < self._reported_s[1] and self._reported_s[0] < span_s[1]:
            return None
        segment = cache.load(str(span_s[0]), key, _Segment)
        for journal, seq, digest in segment.blocks if segment else ():
            if _digest(stored_block(self._db, self._known.journals[journal], seq)) != digest:
                return None
        return segment

    def _block(self, period: StoredRecord) -> bytes | None:
        block = stored_block(self._db, self._known.journals[period.journal], period.seq)
        if self._fingerprints:
            self._blocks_used.append((period.journal, period.seq, _digest(block)))
        return block


def _digest(block: bytes | None) -> str | None:
    return None if block is None else sha256_hex(block)
