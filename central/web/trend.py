"""Reads one channel over a span: its samples or its records, and what the calculation made of them."""

import math
from collections.abc import Iterable, Iterator
from datetime import datetime

import msgspec
import numpy as np
from sqlalchemy import func, select

from central.arrays import runs
from central.plant.names import HOUR_S, UNITS
from central.store.schema import records
from central.summary.calendar import edges
from central.summary.stored import StoredGateway
from central.web.formatting import words
from central.web.records import RecordBrowser
from central.web.series import Trend, TrendValues, factor_and_offset, means
from central.web.span import DAY_S, Span
from central.web.years import EXCLUDED, OUT_OF_RANGE, STOPPED, YearView
from config.errors import InputError
from config.site import Permitted
from drivers.quality import FIRST_EXCLUDED, LABELS

SAMPLES_UP_TO_S = 2 * HOUR_S
_MOST_POINTS = 800
_MOST_SAMPLES = 3600
_MOST_RECORDS = 600_000  # a year of one a minute
_PAGE_RECORDS = 5000
_THOUGHT_STOPPED = "the plant was thought stopped"


class _Figures(msgspec.Struct, gc=False):
    unit: str
    mean: float | None
    count: int
    min: float | None = None
    max: float | None = None
    valid: bool = True
    in_range: bool | None = None
    excluded: dict[str, int] = {}


class _Record(msgspec.Struct, gc=False):
    end: datetime
    operating: float
    config: str
    channels: dict[str, msgspec.Raw]  # only one is looked at


def channel_units(gateway: StoredGateway) -> dict[str, str]:
    """Today's channels, then former ones and names that only imports have."""
    units = (
        {name: own.unit for name, own in gateway.last_record.channels.items()} if gateway.last_record else {}
    )
    for site in reversed(gateway.sites.values()):
        for name, channel in site.all_channels.items():
            units.setdefault(name, channel.unit or "")
    for name in gateway.imported:
        units.setdefault(gateway.plant.source_name(name), UNITS[name])
    return units


def central_name(gateway: StoredGateway, channel: str) -> str | None:
    return next((name for name in UNITS if gateway.plant.source_name(name) == channel), None)


def trend_of(gateway: StoredGateway, channel: str, span: Span, years: Iterable[YearView]) -> Trend:
    trend = Trend(channel, channel_units(gateway)[channel], span, "sample")
    by_samples = span.seconds <= SAMPLES_UP_TO_S and _read_samples(trend, gateway)
    hourly = None if by_samples else _read_records(trend, gateway)
    _add_calculation(trend, gateway, list(years), hourly)
    within = {mark for mark in trend.marks if mark.start_s < span.end_s and mark.end_s > span.start_s}
    trend.marks = sorted(within, key=lambda mark: (mark.start_s, mark.lane, mark.text))
    return trend


def _read_samples(trend: Trend, gateway: StoredGateway) -> bool:
    evidence, parts, units = RecordBrowser(gateway), [], []
    for block in evidence.samples(trend.span):
        if trend.channel not in block.traces:
            continue
        (values, qualities), times = block.traces[trend.channel], block.times_s
        ends, counts = times + block.step_s, (qualities < FIRST_EXCLUDED) & ~block.stopped
        parts.append(
            np.column_stack([times, ends, np.where(counts, values, np.nan), np.where(counts, np.nan, values)])
        )
        units += [block.units[trend.channel]] * len(times)
        _note_permitted(trend, gateway, float(times[0]), block.config)
        spells = [(STOPPED, _THOUGHT_STOPPED, block.stopped)]
        for quality in np.unique(qualities[~counts & ~block.stopped]).tolist():
            spells.append(
                (EXCLUDED, words(LABELS.get(quality, "unknown")), (qualities == quality) & ~block.stopped)
            )
        for lane, text, mask in spells:
            for first, after in zip(*runs(mask), strict=True):
                trend.mark(lane, float(times[first]), float(ends[after - 1]), text)
    if evidence.unreadable:
        trend.remarks.append("A raw block here is altered or unreadable, and its samples are left out.")
    if not parts:
        trend.remarks.append("Central has no samples of this time.")
        return False
    table = np.concatenate(parts)
    (times, ends), (good, left_out) = table[:, :2].T, trend.in_its_unit(table[:, 2:], units).T
    if len(times) > _MOST_SAMPLES:
        trend.step = "seconds"
        trend.gather(
            np.linspace(*trend.span, _MOST_POINTS + 1), times, TrendValues(good, good, good, left_out)
        )
    else:
        trend.take(times, ends, TrendValues(good, good, good, left_out))
    return True


def _note_permitted(trend: Trend, gateway: StoredGateway, time_s: float, config: str) -> None:
    site = gateway.sites.get(config)
    channel = site and (site.channel.get(trend.channel) or site.derived.get(trend.channel))
    permitted = channel.permitted if channel else None
    if channel and permitted and channel.unit and channel.unit != trend.unit:
        factor, offset = factor_and_offset(channel.unit, trend.unit)
        low, high = (None if own is None else own * factor + offset for own in (permitted.min, permitted.max))
        permitted = None if math.isnan(factor) else Permitted(min=low, max=high)
    if not trend.permitted or trend.permitted[-1][1] != permitted:
        trend.permitted.append((time_s, permitted))


def _payloads(gateway: StoredGateway, span: Span) -> Iterator[tuple[int, bytes]]:
    """Page by page, so that no transaction lasts."""
    start_ms, end_ms = int(span.start_s // HOUR_S * HOUR_S * 1000), int(span.end_s * 1000)
    own = records.c.journal.in_(gateway.journal_numbers), records.c.kind == "hourly"
    with gateway.store.reading() as db:
        count = db.scalar(select(func.count()).where(*own, records.c.time_ms.between(start_ms, end_ms))) or 0
    if count > _MOST_RECORDS:
        raise InputError(f"that span holds {count:,} records; choose one with at most {_MOST_RECORDS:,}")
    page_ms = math.ceil((end_ms - start_ms) / math.ceil((count + 1) / _PAGE_RECORDS))
    for from_ms in range(start_ms, end_ms, page_ms):
        within = records.c.time_ms.between(from_ms, min(from_ms + page_ms, end_ms) - 1)
        with gateway.store.reading() as db:
            query = select(records.c.time_ms, records.c.payload).where(*own, within)
            rows = db.execute(query.order_by(records.c.time_ms)).all()
        yield from rows


def _read_records(trend: Trend, gateway: StoredGateway) -> dict[float, float]:
    """Returns the mean of each hour that has a valid one."""
    whole, part = msgspec.json.Decoder(_Record), msgspec.json.Decoder(_Figures)
    rows, units, config = [], [], None
    for time_ms, payload in _payloads(gateway, trend.span):
        try:
            record = whole.decode(payload)
            own = part.decode(record.channels[trend.channel])
        except (KeyError, msgspec.DecodeError):
            continue
        times = time_ms / 1000, record.end.timestamp()
        if record.config != config:
            _note_permitted(trend, gateway, times[0], config := record.config)
        if not record.operating:
            trend.mark(STOPPED, *times, _THOUGHT_STOPPED)
        elif not own.valid:
            most = max(own.excluded, key=own.excluded.__getitem__, default="missing")
            trend.mark(EXCLUDED, *times, f"too few samples ({most})")
        elif own.in_range is False:
            trend.mark(OUT_OF_RANGE, *times, "outside the permitted range")
        figures = (own.mean, own.min, own.max, None) if own.valid else (None, None, None, own.mean)
        rows.append((*times, own.count, *figures))
        units.append(own.unit)
    table = np.array(rows, dtype=float).reshape(-1, 7)
    (starts, ends, counts), values = table[:, :3].T, TrendValues(*trend.in_its_unit(table[:, 3:], units).T)
    span, zone = trend.span, gateway.plant.zone
    hours = np.arange(span.start_s // HOUR_S, math.ceil(span.end_s / HOUR_S) + 1) * float(HOUR_S)
    if len(table) <= _MOST_POINTS and (ends - starts < HOUR_S).any():
        trend.step = "record"
        trend.take(starts, ends, values)
    elif len(hours) <= _MOST_POINTS:
        trend.step = "hour"
        trend.gather(hours, starts, values, counts)
    else:
        trend.step = "day" if span.seconds <= _MOST_POINTS * DAY_S else "week"
        steps = edges("day" if trend.step == "day" else "week", span.start_s, span.end_s - 1, zone)
        trend.gather(np.array(steps), starts, values, counts)
    return dict(zip(hours.tolist(), means(hours, starts, values.mean, counts).tolist(), strict=False))


def _add_calculation(
    trend: Trend, gateway: StoredGateway, years: list[YearView], hourly: dict[float, float] | None
) -> None:
    """Among hours, the calculation has the last word on what was stopped or excluded."""
    name = central_name(gateway, trend.channel)
    trend.remarks += dict.fromkeys(
        f"No tonnes, substitutes or corrections can be shown: {y.fault}" for y in years if y.fault
    )
    trend.remarks += [own.message for year in years for own in year.findings if own.code.endswith("_altered")]
    marks = [m for year in years for m in year.marks if m.name is None or m.name in (name, trend.channel)]
    judged = [year for year in years if name in year.used]
    if hourly is not None and judged:
        trend.marks = [mark for mark in trend.marks if mark.lane == OUT_OF_RANGE]
    elif hourly is None:
        marks = [mark for mark in marks if mark.lane not in (STOPPED, EXCLUDED)]
    trend.marks += [mark._replace(name=None) for mark in marks]
    trend.used = np.full(len(trend.starts), np.nan)
    if name and hourly is not None and judged and len(trend.starts):
        starts = np.concatenate([year.starts for year in judged]).astype(float)
        try:
            convert = gateway.plant.conversion(name, trend.unit).apply
        except ValueError:
            return
        used = (np.concatenate([year.used[name] for year in judged]) - convert(0.0)) / (
            convert(1.0) - convert(0.0)
        )
        measured = np.array([hourly.get(start, math.nan) for start in starts.tolist()])
        differs = np.where(np.isclose(used, measured, rtol=1e-3), np.nan, used)
        trend.used = means(np.append(trend.starts, trend.ends[-1]), starts, differs)
