"""Builds the trend of a channel: its mean, minimum and maximum in equal time steps.

A short span of time is read from the raw samples. A longer one is read from the sealed records, and from raw
samples only after the last record. Channels are followed through changes of name. Data from a time when a
channel did not exist, or measured something else, is excluded.
"""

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

# Reasons for excluding a sample, in addition to the names of the qualities.
STOPPED, NO_DATA, OTHER_MEANING = "stopped", "missing", "other_meaning"
_MAX_RAW_PERIODS = 6  # a span of more averaging periods is read from records


class TrendStep(Struct):
    """The statistics of one time step. They are None if the step has no valid sample."""

    start: str
    mean: float | None = None
    min: float | None = None
    max: float | None = None
    count: int = 0
    left_out: dict[str, int] = {}  # the number of excluded samples, by reason

    @property
    def reason(self) -> str | None:
        """The most common reason for exclusion: None if all samples count, and NO_DATA if there are none."""
        if self.left_out:
            return max(self.left_out, key=self.left_out.__getitem__)
        return None if self.count else NO_DATA


class ExcludedPeriod(Struct):
    """A period of time in which samples were excluded for one reason."""

    start: str
    end: str
    reason: str
    samples: int


class Trend(Struct):
    """The trend of one channel. Times are ISO 8601 in UTC."""

    channel: str
    unit: str
    permitted: Permitted | None
    measuring_range: tuple[float, float] | None
    start: str
    end: str
    steps: list[TrendStep]
    spells: list[ExcludedPeriod]  # the periods with excluded samples


class _Segment(NamedTuple):
    """One channel's data from one sample or one record, or a gap between samples."""

    start_ms: int
    end_ms: int
    count: int  # type: ignore[assignment]
    statistics: tuple[float, float, float]  # mean, minimum and maximum; unused if `count` is 0
    left_out: dict[str, int]  # the number of excluded samples, by reason


def trends(
    store: Store, site: Site, names: list[str], span_ms: tuple[int, int], most_steps: int
) -> list[Trend]:
    """Return each named channel's trend over `span_ms` (start and end), in at most `most_steps` steps."""
    gateway = site.gateway
    from_ms, to_ms = span_ms
    is_short = to_ms - from_ms <= _MAX_RAW_PERIODS * gateway.period_ms
    resolution_ms = gateway.sample_ms if is_short else gateway.period_ms
    from_ms -= from_ms % resolution_ms
    step_ms = math.ceil((to_ms - from_ms) / most_steps / resolution_ms) * resolution_ms
    segments: dict[str, list[_Segment]] = {name: [] for name in names}
    raw_from_ms = from_ms
    if not is_short:
        for name, segment in _from_records(store, site, names, from_ms, to_ms):
            segments[name].append(segment)
            raw_from_ms = segment.end_ms
    for name, segment in _from_samples(store, site, names, raw_from_ms, to_ms):
        segments[name].append(segment)
    units = SampleEvaluator(site).units
    channel_trends = []
    for name in names:
        measuring_range = None
        if channel := site.channel.get(name):
            measuring_range = channel.measuring_range or channel.loop_range
        channel_trends.append(
            Trend(
                name,
                units[name],
                site.all_channels[name].permitted,
                measuring_range,
                iso_utc(from_ms / 1000),
                iso_utc(to_ms / 1000),
                _steps(segments[name], range(from_ms, to_ms, step_ms)),
                _excluded_periods(segments[name]),
            )
        )
    return channel_trends


def _earlier_names(site: Site, names: list[str], earlier_site: Site) -> dict[str, str | None]:
    """Map each channel to its name in `earlier_site`, or to None if it was absent or meant something else."""
    current_meanings, earlier_meanings = meanings(site), meanings(earlier_site)
    by_identity = {earlier_site.id_of(name): name for name in earlier_meanings}
    earlier_names: dict[str, str | None] = dict.fromkeys(names)
    for name in names:
        old_name = by_identity.get(site.id_of(name))
        if old_name and earlier_meanings[old_name] == current_meanings[name]:
            earlier_names[name] = old_name
    return earlier_names


def _from_records(
    store: Store, site: Site, names: list[str], from_ms: int, to_ms: int
) -> Iterator[tuple[str, _Segment]]:
    """Yield a channel's name and a segment, for each channel of each sealed record in the span."""
    names_by_config: dict[str, dict[str, str | None]] = {}
    for row in store.periods(from_ms, to_ms):
        with contextlib.suppress(RecordError):  # `n2ogw verify` reports damaged records
            record = parse_record(row.payload).members
            record_site = store.settings(record["config"]).site
            if record["config"] not in names_by_config:
                names_by_config[record["config"]] = _earlier_names(site, names, record_site)
            span = row.time_ms, row.end_ms or 0
            slots = (span[1] - span[0]) // record_site.gateway.sample_ms
            for name, old_name in names_by_config[record["config"]].items():
                if old_name is None:
                    yield name, _Segment(*span, 0, (0, 0, 0), {OTHER_MEANING: slots})
                    continue
                channel = record["channels"][old_name]
                left_out = channel["excluded"]
                if record["operating"] < 1:
                    left_out = left_out | {STOPPED: slots - channel["expected"]}
                statistics = channel["mean"], channel["min"], channel["max"]
                yield name, _Segment(*span, channel["count"], statistics, left_out)


def _from_samples(
    store: Store, site: Site, names: list[str], from_ms: int, to_ms: int
) -> Iterator[tuple[str, _Segment]]:
    """Yield a channel's name and a segment, for each raw sample in the span and each gap between samples."""
    last_ms = None
    for evaluator, samples in groupby(stored_samples(store, from_ms, to_ms), key=lambda stored: stored[1]):
        sample_ms = evaluator.site.gateway.sample_ms
        positions = {
            name: old_name and evaluator.names.index(old_name)
            for name, old_name in _earlier_names(site, names, evaluator.site).items()
        }
        for time_ms, _, sample in samples:
            end_ms = time_ms + sample_ms
            for name, position in positions.items():
                if last_ms and time_ms - last_ms >= sample_ms:
                    missing_samples = (time_ms - last_ms) // sample_ms
                    yield name, _Segment(last_ms, time_ms, 0, (0, 0, 0), {NO_DATA: missing_samples})
                if not isinstance(position, int):
                    reason = OTHER_MEANING
                elif sample.stopped:
                    reason = STOPPED
                elif sample.qualities[position] >= FIRST_EXCLUDED:
                    reason = LABELS.get(sample.qualities[position], "unknown")
                else:
                    value = sample.values[position]
                    yield name, _Segment(time_ms, end_ms, 1, (value, value, value), {})
                    continue
                yield name, _Segment(time_ms, end_ms, 0, (0, 0, 0), {reason: 1})
            last_ms = end_ms


def _steps(segments: list[_Segment], starts_ms: range) -> list[TrendStep]:
    """Combine the segments into steps. A step's mean is weighted by the number of valid samples."""
    segments_by_step: list[list[_Segment]] = [[] for _ in starts_ms]
    for segment in segments:
        segments_by_step[(segment.start_ms - starts_ms.start) // starts_ms.step].append(segment)
    steps = []
    for start_ms, step_segments in zip(starts_ms, segments_by_step, strict=True):
        left_out = sum((Counter(segment.left_out) for segment in step_segments), Counter[str]())
        step = TrendStep(iso_utc(start_ms / 1000), left_out=dict(left_out))
        if valid := [segment for segment in step_segments if segment.count]:
            step.count = sum(segment.count for segment in valid)
            step.mean = math.fsum(segment.statistics[0] * segment.count for segment in valid) / step.count
            step.min = min(segment.statistics[1] for segment in valid)
            step.max = max(segment.statistics[2] for segment in valid)
        steps.append(step)
    return steps


def _excluded_periods(segments: list[_Segment]) -> list[ExcludedPeriod]:
    """Join consecutive segments that have samples excluded for the same reason.

    A record gives only counts, so times that come from records are rounded out to whole averaging periods.
    """
    periods: list[ExcludedPeriod] = []
    latest: dict[str, ExcludedPeriod] = {}
    for segment in segments:
        for reason, samples in segment.left_out.items():
            start = iso_utc(segment.start_ms / 1000)
            if reason not in latest or latest[reason].end != start:
                latest[reason] = ExcludedPeriod(start, start, reason, 0)
                periods.append(latest[reason])
            latest[reason].end = iso_utc(segment.end_ms / 1000)
            latest[reason].samples += samples
    return periods
