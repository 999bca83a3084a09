"""A channel over a span of time, in equal steps: from raw samples where the span is short, else from records."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from msgspec import Struct

from buffer.records import RecordError, parse_record
from buffer.store import Store
from config.identity import meanings
from config.site import Permitted, Site
from config.times import iso_utc
from drivers.quality import FIRST_EXCLUDED, LABELS
from gateway.averaging.samples import SampleEvaluator
from gateway.evidence.history import stored_samples

STOPPED, NO_DATA, OTHER_MEANING = "stopped", "missing", "other_meaning"
_MOST_RAW_PERIODS = 6


class TrendStep(Struct):
    start: str
    mean: float | None = None
    min: float | None = None
    max: float | None = None
    count: int = 0
    left_out: dict[str, int] = {}  # samples, by reason

    @property
    def reason(self) -> str | None:
        """The commonest for leaving samples out."""
        return max(self.left_out, key=self.left_out.__getitem__, default=None if self.count else NO_DATA)


class ExcludedPeriod(Struct):
    start: str
    end: str
    reason: str
    samples: int


class Trend(Struct):
    channel: str
    unit: str
    permitted: Permitted | None
    measuring_range: tuple[float, float] | None
    start: str
    end: str
    steps: list[TrendStep]
    spells: list[ExcludedPeriod]


class _Piece(NamedTuple):
    """One sample, or one record's worth."""

    start_ms: int
    end_ms: int
    count: int  # type: ignore[assignment]
    figures: tuple[float, float, float]  # mean, least and most
    left_out: dict[str, int]


def trends(
    store: Store, site: Site, names: list[str], span_ms: tuple[int, int], most_steps: int
) -> list[Trend]:
    gateway, (from_ms, to_ms) = site.gateway, span_ms
    is_short = to_ms - from_ms <= _MOST_RAW_PERIODS * gateway.period_ms
    grain_ms = gateway.sample_ms if is_short else gateway.period_ms
    from_ms -= from_ms % grain_ms
    step_ms = math.ceil((to_ms - from_ms) / most_steps / grain_ms) * grain_ms
    pieces: dict[str, list[_Piece]] = {name: [] for name in names}
    raw_from_ms = from_ms
    if not is_short:
        for name, piece in _from_records(store, site, names, from_ms, to_ms):
            pieces[name].append(piece)
            raw_from_ms = piece.end_ms
    for name, piece in _from_samples(store, site, names, raw_from_ms, to_ms):
        pieces[name].append(piece)
    units, found = SampleEvaluator(site).units, []
    for name in names:
        channel = site.channel.get(name)
        found.append(
            Trend(
                name,
                units[name],
                site.all_channels[name].permitted,
                (channel.measuring_range or channel.loop_range) if channel else None,
                iso_utc(from_ms / 1000),
                iso_utc(to_ms / 1000),
                _steps(pieces[name], range(from_ms, to_ms, step_ms)),
                _spells(pieces[name]),
            )
        )
    return found


def _names_then(site: Site, names: list[str], then: Site) -> dict[str, str | None]:
    """None for a channel that did not exist, or meant something else."""
    now, earlier = meanings(site), meanings(then)
    by_identity = {then.id_of(name): name for name in earlier}
    found = {name: by_identity.get(site.id_of(name)) for name in names}
    return {name: old if old and earlier[old] == now[name] else None for name, old in found.items()}


def _from_records(
    store: Store, site: Site, names: list[str], from_ms: int, to_ms: int
) -> Iterator[tuple[str, _Piece]]:
    known: dict[str, dict[str, str | None]] = {}
    for row in store.periods(from_ms, to_ms):
        with contextlib.suppress(RecordError):  # `verify` names it
            record = parse_record(row.payload).members
            then = store.settings(record["config"]).site
            if record["config"] not in known:
                known[record["config"]] = _names_then(site, names, then)
            span = row.time_ms, row.end_ms or 0
            slots = (span[1] - span[0]) // then.gateway.sample_ms
            for name, old in known[record["config"]].items():
                if old is None:
                    yield name, _Piece(*span, 0, (0, 0, 0), {OTHER_MEANING: slots})
                    continue
                own = record["channels"][old]
                left_out = own["excluded"] | (
                    {STOPPED: slots - own["expected"]} if record["operating"] < 1 else {}
                )
                yield name, _Piece(*span, own["count"], (own["mean"], own["min"], own["max"]), left_out)


def _from_samples(
    store: Store, site: Site, names: list[str], from_ms: int, to_ms: int
) -> Iterator[tuple[str, _Piece]]:
    last_ms = None
    for evaluator, run in groupby(stored_samples(store, from_ms, to_ms), key=lambda found: found[1]):
        sample_ms = evaluator.site.gateway.sample_ms
        places = {
            n: old and evaluator.names.index(old)
            for n, old in _names_then(site, names, evaluator.site).items()
        }
        for time_ms, _, sample in run:
            for name, place in places.items():
                if last_ms and time_ms - last_ms >= sample_ms:
                    yield (
                        name,
                        _Piece(last_ms, time_ms, 0, (0, 0, 0), {NO_DATA: (time_ms - last_ms) // sample_ms}),
                    )
                value, reason = 0.0, STOPPED if sample.stopped else None
                if not isinstance(place, int):
                    reason = OTHER_MEANING
                elif sample.qualities[place] >= FIRST_EXCLUDED:
                    reason = reason or LABELS.get(sample.qualities[place], "unknown")
                else:
                    value = sample.values[place]
                left_out = {reason: 1} if reason else {}
                yield (
                    name,
                    _Piece(time_ms, time_ms + sample_ms, int(not reason), (value, value, value), left_out),
                )
            last_ms = time_ms + sample_ms


def _steps(pieces: list[_Piece], starts_ms: range) -> list[TrendStep]:
    own: list[list[_Piece]] = [[] for _ in starts_ms]
    for piece in pieces:
        own[(piece.start_ms - starts_ms.start) // starts_ms.step].append(piece)
    steps = []
    for start_ms, members in zip(starts_ms, own, strict=True):
        step = TrendStep(
            iso_utc(start_ms / 1000),
            left_out=dict(sum((Counter(p.left_out) for p in members), Counter[str]())),
        )
        if counted := [piece for piece in members if piece.count]:
            step.count = sum(piece.count for piece in counted)
            step.mean = math.fsum(piece.figures[0] * piece.count for piece in counted) / step.count
            step.min, step.max = min(p.figures[1] for p in counted), max(p.figures[2] for p in counted)
        steps.append(step)
    return steps


def _spells(pieces: list[_Piece]) -> list[ExcludedPeriod]:
    """From records, a spell is known only to the period."""
    spells: list[ExcludedPeriod] = []
    latest: dict[str, ExcludedPeriod] = {}
    for piece in pieces:
        for reason, samples in piece.left_out.items():
            start = iso_utc(piece.start_ms / 1000)
            if reason not in latest or latest[reason].end != start:
                latest[reason] = ExcludedPeriod(start, start, reason, 0)
                spells.append(latest[reason])
            latest[reason].end = iso_utc(piece.end_ms / 1000)
            latest[reason].samples += samples
    return spells
