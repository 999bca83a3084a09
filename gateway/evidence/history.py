"""Reads a store back: raw samples in order of time, and the verification of all that it holds."""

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
from gateway.averaging.derived import Doubts
from gateway.averaging.period import PeriodAccumulator
from gateway.averaging.samples import RULES, Sample, SampleEvaluator
from gateway.evidence.verify import Verdict, Verifier
from gateway.recording.recorder import lead_frames
from gateway.validation.entries import LogbookEntry
from gateway.validation.logbook_sync import logbook_entries

_LONGEST_PERIOD_MS = 3_600_000


class _Block(NamedTuple):
    start_ms: int
    rules: int
    frames: list[Frame]  # with the lead


def stored_frames(store: Store, from_ms: int, to_ms: int) -> Iterator[Frame]:
    """Whole periods, so some frames may lie outside the range."""
    for block in _stored_blocks(store, from_ms, to_ms):
        yield from (frame for frame in block.frames if frame.time_ms >= block.start_ms)


def _stored_blocks(store: Store, from_ms: int, to_ms: int) -> Iterator[_Block]:
    # Read first: a period sealed meanwhile then shows twice, which is mended here, and never not at all.
    frames = store.open_frames()
    still_open = [_Block(f.time_ms, RULES, lead_frames(store, f.time_ms) + frames) for f in frames[:1]]
    for row in store.periods(from_ms - _LONGEST_PERIOD_MS, to_ms):
        if still_open and still_open[0].start_ms < (row.end_ms or 0):
            if still_open[0].start_ms < row.time_ms:
                yield from still_open
            still_open = []
        if (row.end_ms or 0) > from_ms and (block := store.block(row.position)):
            frames = _unpack(row, block)
            yield _Block(row.time_ms, parse_record(row.payload).members.get("rules", 1), frames)
    yield from (block for block in still_open if block.start_ms < to_ms)


def stored_channels(store: Store, from_ms: int, to_ms: int) -> dict[str, list[str]]:
    """Each channel that any settings in the range had, with its units."""
    digests: dict[str, None] = {}
    for row in store.periods(from_ms - _LONGEST_PERIOD_MS, to_ms):
        with contextlib.suppress(RecordError):  # whoever reads on will meet it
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
    for block in _stored_blocks(store, from_ms, to_ms):
        try:
            yield from (found for found in _samples(block, store.settings) if from_ms <= found[0] < to_ms)
        except ValueError as error:
            raise DamageError(
                f"the frames from {iso_utc(block.start_ms / 1000)} are damaged: {error}"
            ) from None


def _samples(
    block: _Block, settings_for: Callable[[str], FrameSettings]
) -> Iterator[tuple[int, SampleEvaluator, Sample]]:
    for digest, run in groupby(block.frames, key=lambda frame: frame.config):
        settings, frames = settings_for(digest), list(run)
        doubts: Doubts = {}
        if settings.site.has_totaliser:
            period = PeriodAccumulator(block.start_ms, END_OF_TIME_MS, settings, rules=block.rules)
            for frame in frames:
                period.add_frame(frame, settings)
            doubts = period.doubts()
        evaluator = SampleEvaluator(settings.site, rules=block.rules, doubts=doubts)
        for frame in frames:
            sample = evaluator.evaluate(frame.time_ms, *settings.unpack(frame))
            if frame.time_ms >= block.start_ms:
                yield frame.time_ms, evaluator, sample


def verify_store(store: Store, folder: Path, public_key: str | None) -> Verdict:
    """With no `public_key`, each journal is checked against the key that it names itself."""
    verifier, heads = Verifier(), store.journals()
    keys = {head.id: public_key or head.public_key for head in heads}
    entries: dict[int, tuple[JournalRow, LogbookEntry]] = {}
    last: JournalRow | None = None
    try:
        for row in store.stream():
            get_block = partial(store.block, row.position)
            record = verifier.check(
                row.journal, row.seq, row.payload, keys.get(row.journal, public_key or ""), get_block
            )
            last = row
            if record and record.envelope.kind == "qal3":
                entries[record.members["entry"]] = row, msgspec.convert(record.members, LogbookEntry)
            if record and _index_of(record.members) != (row.kind, row.time_ms, row.end_ms):
                verifier.fault(
                    row.journal, row.seq, "its index entry was altered, so exports would misplace it"
                )
    except DamageError as error:
        verifier.fault(last.journal if last else "", last.seq + 1 if last else 1, f"cannot be read: {error}")
    for head in heads:
        verifier.expect_end(head.id, head.last_seq)
    in_logbook: dict[int, LogbookEntry] = {}
    with contextlib.suppress(DamageError):
        in_logbook = {entry.entry: entry for entry in logbook_entries(Logbook(folder))}
    for number, (row, entry) in entries.items():
        if in_logbook.get(number) != entry:
            verifier.fault(row.journal, row.seq, f"entry {number} of the logbook was altered or removed")
    return verifier.finish()


def _index_of(members: dict[str, str]) -> tuple[str, int, int | None]:
    def milliseconds(key: str) -> int:
        return round(epoch_seconds(members[key]) * 1000)

    if members["kind"] == "hourly":
        return "hourly", milliseconds("start"), milliseconds("end")
    return members["kind"], milliseconds("time"), None


def _unpack(row: JournalRow, block: bytes) -> list[Frame]:
    try:
        if sha256_hex(block) != parse_record(row.payload).members.get("raw"):
            raise BlockError("it is not the one that its record names")
        return decode_block(block)
    except ValueError as error:
        raise DamageError(f"the block from {iso_utc(row.time_ms / 1000)} is damaged: {error}") from None
