"""Reads the gateway's store back: its raw samples in order of time, and a verification of all its records.

Samples come from the raw blocks of the sealed periods, and from the frames of the period that is still open.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import msgspec

from buffer.blocks import BlockError, decode_block
from buffer.frames import Frame, FrameSettings
from buffer.logbook import Logbook
from buffer.records import RecordError, parse_record, sha256_hex
from buffer.store import END_OF_TIME_MS, DamageError, JournalRow, Store
from config.times import epoch_seconds, iso_utc
from gateway.averaging.derived import SuspectReadings
from gateway.averaging.period import PeriodAccumulator
from gateway.averaging.samples import RULES, Sample, SampleEvaluator
from gateway.evidence.verify import Verdict, Verifier
from gateway.recording.recorder import lead_frames
from gateway.validation.entries import LogbookEntry
from gateway.validation.logbook_sync import logbook_entries

_LONGEST_PERIOD_MS = 3_600_000


class _Block(NamedTuple):
    """The frames of one period."""

    start_ms: int
    rules: int  # the version of the averaging rules
    frames: list[Frame]  # including the lead frames from before `start_ms`, which totalisers need


def stored_frames(store: Store, from_ms: int, to_ms: int) -> Iterator[Frame]:
    """Yield the frames of every period that overlaps the range. Some frames may lie outside the range."""
    for block in _stored_blocks(store, from_ms, to_ms):
        yield from (frame for frame in block.frames if frame.time_ms >= block.start_ms)


def _stored_blocks(store: Store, from_ms: int, to_ms: int) -> Iterator[_Block]:
    """Yield the sealed periods that overlap the range, and the open period, in order of time."""
    # The open frames are read first. If the daemon seals their period meanwhile, it appears twice, and the
    # open copy is dropped below. In the other order, that period could be missed.
    open_block = None
    if open_frames := store.open_frames():
        first_ms = open_frames[0].time_ms
        open_block = _Block(first_ms, RULES, lead_frames(store, first_ms) + open_frames)
    for row in store.periods(from_ms - _LONGEST_PERIOD_MS, to_ms):
        end_ms = row.end_ms or 0
        if open_block and open_block.start_ms < end_ms:
            if open_block.start_ms < row.time_ms:
                yield open_block
            open_block = None
        if end_ms > from_ms and (block := store.block(row.position)):
            frames = _unpack(row, block)
            yield _Block(row.time_ms, parse_record(row.payload).members.get("rules", 1), frames)
    if open_block and open_block.start_ms < to_ms:
        yield open_block


def stored_channels(store: Store, from_ms: int, to_ms: int) -> dict[str, list[str]]:
    """Return every channel that the settings had within the range, with all the units that it had."""
    digests: dict[str, None] = {}  # an ordered set
    for row in store.periods(from_ms - _LONGEST_PERIOD_MS, to_ms):
        with contextlib.suppress(RecordError):  # the damage is reported when the samples are read
            members = parse_record(row.payload).members
            if "settings_changed" in members["flags"] and (block := store.block(row.position)):
                digests |= dict.fromkeys(frame.config for frame in _unpack(row, block))
            digests[members["config"]] = None
    digests |= dict.fromkeys(frame.config for frame in store.open_frames() if frame.time_ms < to_ms)
    units: dict[str, list[str]] = {}
    for digest in digests:
        evaluator = SampleEvaluator(store.settings(digest).site)
        for name in evaluator.names:
            if evaluator.units[name] not in units.setdefault(name, []):
                units[name].append(evaluator.units[name])
    return units


def stored_samples(store: Store, from_ms: int, to_ms: int) -> Iterator[tuple[int, SampleEvaluator, Sample]]:
    """Yield the time, the evaluator and the sample of each frame within [from_ms, to_ms)."""
    for block in _stored_blocks(store, from_ms, to_ms):
        try:
            for timed_sample in _samples(block, store.settings):
                if from_ms <= timed_sample[0] < to_ms:
                    yield timed_sample
        except ValueError as error:
            raise DamageError(
                f"the frames from {iso_utc(block.start_ms / 1000)} are damaged: {error}"
            ) from None


def _samples(
    block: _Block, settings_for: Callable[[str], FrameSettings]
) -> Iterator[tuple[int, SampleEvaluator, Sample]]:
    """Evaluate a period's frames, with the same totaliser readings rejected as in its record."""
    for digest, group in groupby(block.frames, key=lambda frame: frame.config):
        settings = settings_for(digest)
        frames = list(group)
        suspect_readings: SuspectReadings = {}
        if settings.site.has_totaliser:
            period = PeriodAccumulator(block.start_ms, END_OF_TIME_MS, settings, rules=block.rules)
            for frame in frames:
                period.add_frame(frame, settings)
            suspect_readings = period.suspect_readings()
        evaluator = SampleEvaluator(settings.site, rules=block.rules, doubts=suspect_readings)
        for frame in frames:
            sample = evaluator.evaluate(frame.time_ms, *settings.unpack(frame))
            if frame.time_ms >= block.start_ms:
                yield frame.time_ms, evaluator, sample


def verify_store(store: Store, folder: Path, public_key: str | None) -> Verdict:
    """Verify every record of the store, and compare the logbook in `folder` with the journal.

    Without a `public_key`, each journal is checked against the key that it states itself.
    """
    verifier = Verifier()
    heads = store.journals()
    keys = {head.id: public_key or head.public_key for head in heads}
    journalled: dict[int, tuple[JournalRow, LogbookEntry]] = {}
    last_row: JournalRow | None = None
    try:
        for row in store.stream():
            get_block = partial(store.block, row.position)
            record = verifier.check(
                row.journal, row.seq, row.payload, keys.get(row.journal, public_key or ""), get_block
            )
            last_row = row
            if record and record.envelope.kind == "qal3":
                journalled[record.members["entry"]] = row, msgspec.convert(record.members, LogbookEntry)
            if record and _index_of(record.members) != (row.kind, row.time_ms, row.end_ms):
                verifier.fault(
                    row.journal, row.seq, "its index entry was altered, so exports would misplace it"
                )
    except DamageError as error:
        if last_row:
            verifier.fault(last_row.journal, last_row.seq + 1, f"cannot be read: {error}")
        else:
            verifier.fault("", 1, f"cannot be read: {error}")
    for head in heads:
        verifier.expect_end(head.id, head.last_seq)
    _compare_logbook(folder, journalled, verifier)
    return verifier.finish()


def _compare_logbook(
    folder: Path, journalled: dict[int, tuple[JournalRow, LogbookEntry]], verifier: Verifier
) -> None:
    """Report each logbook entry that differs from its signed copy in the journal."""
    in_logbook: dict[int, LogbookEntry] = {}
    with contextlib.suppress(DamageError):
        in_logbook = {entry.entry: entry for entry in logbook_entries(Logbook(folder))}
    for number, (row, entry) in journalled.items():
        if in_logbook.get(number) != entry:
            verifier.fault(row.journal, row.seq, f"entry {number} of the logbook was altered or removed")


def _index_of(members: dict[str, str]) -> tuple[str, int, int | None]:
    """Return the kind, start and end under which the store should have indexed a record."""

    def milliseconds(key: str) -> int:
        return round(epoch_seconds(members[key]) * 1000)

    if members["kind"] == "hourly":
        return "hourly", milliseconds("start"), milliseconds("end")
    return members["kind"], milliseconds("time"), None


def _unpack(row: JournalRow, block: bytes) -> list[Frame]:
    """Return a block's frames. Raise DamageError if the block does not match its record's hash."""
    try:
        if sha256_hex(block) != parse_record(row.payload).members.get("raw"):
            raise BlockError("it is not the one that its record names")
        return decode_block(block)
    except ValueError as error:
        raise DamageError(f"the block from {iso_utc(row.time_ms / 1000)} is damaged: {error}") from None
