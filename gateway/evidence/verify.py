"""Verifies a gateway's records in the order of their journal.

Each record must be well formed, correctly signed, and linked by its hash to the record before it. An hourly
record must also match the hash of its raw block, and every value in it is recalculated from that block.
"""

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
_MALFORMED_RECORD_ERRORS = (ValueError, KeyError, TypeError, OverflowError, msgspec.DecodeError)


@dataclass
class VerificationFault:
    """One problem, with the journal and the number of the record in which it was found."""

    journal: str
    seq: int
    text: str

    def __str__(self) -> str:
        return f"record {self.seq} of journal {self.journal[:8]}: {self.text}"


@dataclass
class Verdict:
    """The result of a verification. `faults` holds only the first hundred faults, the earliest first."""

    records: int = 0
    periods_recomputed: int = 0
    periods_without_raw: int = 0
    fault_count: int = 0
    faults: list[VerificationFault] = field(default_factory=list)


class Verifier:
    """Verifies the records of one gateway.

    Pass all of them to `check`, each journal in order of `seq`, and then call `finish`.
    """

    def __init__(self, raw_required: bool = True) -> None:
        """With `raw_required`, a missing raw block is a fault unless the journal records its deletion."""
        self._raw_required = raw_required
        self._verdict = Verdict()
        # By journal: the number of the last record seen, and its hash if its signature was valid.
        self._last_records: dict[str, tuple[int, str | None]] = {}
        self._settings: dict[str, FrameSettings] = {}  # by digest
        self._period_starts: dict[str, set[str]] = {}  # by journal
        self._without_raw: list[tuple[str, int]] = []  # journal and record number
        self._dropped_through: dict[
            str, int
        ] = {}  # by journal: the last record whose block retention deleted

    def check(
        self, journal: str, seq: int, payload: bytes, public_key: str, get_block: Callable[[], bytes | None]
    ) -> Record | None:
        """Verify the record that is stored as number `seq` of `journal`. Return it if it is genuine."""
        self._verdict.records += 1
        last_seq, last_hash = self._last_records.get(journal, (0, None))
        if seq != last_seq + 1:
            self.fault(journal, last_seq + 1, f"removed or out of order: the next record is {seq}")
        self._last_records[journal] = seq, None
        try:
            record = parse_record(payload)
        except RecordError as error:
            self.fault(journal, seq, f"altered: {error}")
            return None
        if not record.is_signed_by(public_key):
            self.fault(journal, seq, "altered, or signed with another key: its signature is not valid")
            return None
        self._last_records[journal] = seq, sha256_hex(payload)
        if (record.envelope.journal, record.envelope.seq) != (journal, seq):
            self.fault(journal, seq, f"replaced: record {record.envelope.seq} is stored in its place")
            return None
        if seq == last_seq + 1 and (last_hash or seq == 1) and record.envelope.prev != last_hash:
            self.fault(journal, seq, "does not follow the record before it: one of the two was replaced")
        try:
            self._check_content(record, get_block)
        except _MALFORMED_RECORD_ERRORS as error:
            self.fault(journal, seq, f"cannot be recalculated: {error}")
        return record

    def check_figures(self, record: Record, block: bytes) -> None:
        """Recalculate a genuine hourly record from its raw block, and report any difference."""
        journal, seq = record.envelope.journal, record.envelope.seq
        try:
            if difference := difference_from_raw(record.members, block, self._settings_for):
                self.fault(journal, seq, f"does not match its raw samples: {difference}")
            else:
                self._verdict.periods_recomputed += 1
        except _MALFORMED_RECORD_ERRORS as error:
            self.fault(journal, seq, f"cannot be recalculated: {error}")

    def expect_end(self, journal: str, last_seq: int) -> None:
        """Report a fault if a journal's records ended before number `last_seq`."""
        seen = self._last_records.get(journal, (0, None))[0]
        if seen < last_seq:
            self.fault(journal, seen + 1, f"removed: the journal should run to {last_seq}")

    def fault(self, journal: str, seq: int, text: str) -> None:
        """Report a fault. Only the earliest are kept, so that memory stays limited."""
        self._verdict.fault_count += 1
        self._verdict.faults.append(VerificationFault(journal, seq, text))
        if len(self._verdict.faults) > 2 * _MAX_FAULTS:
            self._keep_earliest()

    def finish(self) -> Verdict:
        """Report the missing raw blocks, and return the result."""
        for journal, seq in self._without_raw:
            if self._raw_required and seq > self._dropped_through.get(journal, 0):
                self.fault(journal, seq, "its raw block was removed")
        self._verdict.periods_without_raw = len(self._without_raw)
        self._keep_earliest()
        return self._verdict

    def _keep_earliest(self) -> None:
        order = {journal: position for position, journal in enumerate(self._last_records)}
        self._verdict.faults.sort(key=lambda fault: (order.get(fault.journal, len(order)), fault.seq))
        del self._verdict.faults[_MAX_FAULTS:]

    def _check_content(self, record: Record, get_block: Callable[[], bytes | None]) -> None:
        """Check an hourly record against its block, or remember what an event says about later checks."""
        members, journal, seq = record.members, record.envelope.journal, record.envelope.seq
        if members.get("event") == "settings":
            settings = FrameSettings(members["settings"])
            self._settings[settings.digest] = settings
        elif members.get("event") == "raw_dropped":
            self._dropped_through |= members["through"]
        elif record.envelope.kind == "hourly":
            starts = self._period_starts.setdefault(journal, set())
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
    """Describe the first value of an hourly record that its raw block does not give, or return None.

    The record is recalculated by the version of the averaging rules under which it was sealed.
    """
    start_ms, end_ms = (round(epoch_seconds(members[key]) * 1000) for key in ("start", "end"))
    settings = settings_for(members["config"])
    stated = msgspec.convert(members.get("calibrations", {}), dict[str, Calibration])
    calibrations = {settings.site.id_of(name): function for name, function in stated.items()}
    period = PeriodAccumulator(start_ms, end_ms, settings, calibrations, rules=members.get("rules", 1))
    for frame in decode_block(block):
        period.add_frame(frame, settings_for(frame.config))
    return _first_difference(members, {"shares": None} | period.record(), "")


def _first_difference(stated: Any, computed: Any, path: str) -> str | None:
    """Describe the first difference between two nested values, or return None. `path` is their position."""
    if isinstance(stated, dict) and isinstance(computed, dict):
        keys = set(computed)
        if path:  # at the top level the record also has members, such as `seq`, that are not recalculated
            keys.update(stated)
        for key in sorted(keys):
            if difference := _first_difference(stated.get(key), computed.get(key), f"{path}.{key}"):
                return difference
        return None
    are_floats = isinstance(stated, float) and isinstance(computed, float)
    if stated == computed or (are_floats and math.isclose(stated, computed, rel_tol=1e-12)):
        return None
    return f"{path[1:]} is {stated}, but the frames give {computed}"
