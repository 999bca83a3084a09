"""Checks records in journal order: form, signature, chain, block, and every figure from the raw frames."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import msgspec

from buffer.blocks import decode_block
from buffer.frames import FrameSettings
from buffer.records import Record, RecordError, parse_record, sha256_hex
from config.times import epoch_seconds
from gateway.averaging.period import PeriodAccumulator
from gateway.averaging.samples import Calibration

_MAX_FAULTS = 100
_MALFORMED = (ValueError, KeyError, TypeError, OverflowError, msgspec.DecodeError)


@dataclass
class VerificationFault:
    journal: str
    seq: int
    text: str

    def __str__(self) -> str:
        return f"record {self.seq} of journal {self.journal[:8]}: {self.text}"


@dataclass
class Verdict:
    """`faults` holds the first hundred, the earliest first."""

    records: int = 0
    periods_recomputed: int = 0
    periods_without_raw: int = 0
    fault_count: int = 0
    faults: list[VerificationFault] = field(default_factory=list)


class Verifier:
    """Feed it all of one gateway's records, each journal in order of `seq`; then call `finish`."""

    def __init__(self, raw_required: bool = True) -> None:
        """`raw_required`: a missing block is a fault, unless the journal says that retention dropped it."""
        self._raw_required = raw_required
        self._verdict = Verdict()
        self._heads: dict[str, tuple[int, str | None]] = {}
        self._settings: dict[str, FrameSettings] = {}
        self._starts: dict[str, set[str]] = {}
        self._without_raw: list[tuple[str, int]] = []
        self._dropped_through: dict[str, int] = {}

    def check(
        self, journal: str, seq: int, payload: bytes, public_key: str, get_block: Callable[[], bytes | None]
    ) -> Record | None:
        """`journal` and `seq` are where the record was filed. Returns it if it is genuine."""
        self._verdict.records += 1
        last_seq, last_hash = self._heads.get(journal, (0, None))
        if seq != last_seq + 1:
            self.fault(journal, last_seq + 1, f"removed or out of order: the next record is {seq}")
        self._heads[journal] = seq, None
        try:
            record = parse_record(payload)
        except RecordError as error:
            self.fault(journal, seq, f"altered: {error}")
            return None
        if not record.is_signed_by(public_key):
            self.fault(journal, seq, "altered, or signed with another key: its signature does not fit")
            return None
        self._heads[journal] = seq, sha256_hex(payload)
        if (record.envelope.journal, record.envelope.seq) != (journal, seq):
            self.fault(journal, seq, f"replaced: record {record.envelope.seq} stands in its place")
            return None
        if seq == last_seq + 1 and (last_hash or seq == 1) and record.envelope.prev != last_hash:
            self.fault(journal, seq, "does not follow the record before it: one of the two was replaced")
        try:
            self._check_content(record, get_block)
        except _MALFORMED as error:
            self.fault(journal, seq, f"cannot be worked out again: {error}")
        return record

    def check_figures(self, record: Record, block: bytes) -> None:
        """Of a genuine hourly record, with the block that it names."""
        journal, seq = record.envelope.journal, record.envelope.seq
        try:
            if difference := difference_from_raw(record.members, block, self._settings_for):
                self.fault(journal, seq, f"does not follow from its raw data: {difference}")
            else:
                self._verdict.periods_recomputed += 1
        except _MALFORMED as error:
            self.fault(journal, seq, f"cannot be worked out again: {error}")

    def expect_end(self, journal: str, last_seq: int) -> None:
        seen = self._heads.get(journal, (0, None))[0]
        if seen < last_seq:
            self.fault(journal, seen + 1, f"removed: the journal should run to {last_seq}")

    def fault(self, journal: str, seq: int, text: str) -> None:
        self._verdict.fault_count += 1
        self._verdict.faults.append(VerificationFault(journal, seq, text))
        if len(self._verdict.faults) > 2 * _MAX_FAULTS:
            self._keep_earliest()

    def finish(self) -> Verdict:
        for journal, seq in self._without_raw:
            if self._raw_required and seq > self._dropped_through.get(journal, 0):
                self.fault(journal, seq, "its raw block was removed")
        self._verdict.periods_without_raw = len(self._without_raw)
        self._keep_earliest()
        return self._verdict

    def _keep_earliest(self) -> None:
        order = {journal: place for place, journal in enumerate(self._heads)}
        self._verdict.faults.sort(key=lambda fault: (order.get(fault.journal, len(order)), fault.seq))
        del self._verdict.faults[_MAX_FAULTS:]

    def _check_content(self, record: Record, get_block: Callable[[], bytes | None]) -> None:
        members, journal, seq = record.members, record.envelope.journal, record.envelope.seq
        if members.get("event") == "settings":
            settings = FrameSettings(members["settings"])
            self._settings[settings.digest] = settings
        elif members.get("event") == "raw_dropped":
            self._dropped_through |= members["through"]
        elif record.envelope.kind == "hourly":
            starts = self._starts.setdefault(journal, set())
            if members["start"] in starts:
                self.fault(journal, seq, f"the period from {members['start']} has a record already")
            starts.add(members["start"])
            block = get_block()
            if block is None:
                self._without_raw.append((journal, seq))
            elif sha256_hex(block) != members["raw"]:
                self.fault(journal, seq, f"its raw block (from {members['start']}) was altered")
            else:
                self.check_figures(record, block)

    def _settings_for(self, digest: str) -> FrameSettings:
        if digest not in self._settings:
            raise ValueError(f"its settings ({digest[:12]}) are not in the journal")
        return self._settings[digest]


def difference_from_raw(
    members: dict[str, Any], block: bytes, settings_for: Callable[[str], FrameSettings]
) -> str | None:
    """Where an hourly record does not follow from its block, by the rules that it was sealed under."""
    start_ms, end_ms = (round(epoch_seconds(members[key]) * 1000) for key in ("start", "end"))
    settings = settings_for(members["config"])
    stated = msgspec.convert(members.get("calibrations", {}), dict[str, Calibration])
    calibrations = {settings.site.id_of(name): function for name, function in stated.items()}
    period = PeriodAccumulator(start_ms, end_ms, settings, calibrations, rules=members.get("rules", 1))
    for frame in decode_block(block):
        period.add_frame(frame, settings_for(frame.config))
    return _first_difference(members, {"shares": None} | period.record(), "")


def _first_difference(stated: Any, computed: Any, path: str) -> str | None:
    if isinstance(stated, dict) and isinstance(computed, dict):
        # At the top, the record has its envelope besides.
        keys = computed.keys() | stated.keys() if path else computed.keys()
        found = (_first_difference(stated.get(k), computed.get(k), f"{path}.{k}") for k in sorted(keys))
        return next(filter(None, found), None)
    if (
        isinstance(stated, float)
        and isinstance(computed, float)
        and math.isclose(stated, computed, rel_tol=1e-12)
    ):
        return None
    return None if stated == computed else f"{path[1:]} is {stated}, but the frames give {computed}"
