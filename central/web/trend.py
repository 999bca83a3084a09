"""Reads one channel over a time range from the store, for the trend chart.

A range of up to two hours shows the raw samples, if central has them. Otherwise the chart shows the records,
averaged by hour, day or week if there are many. The results of the annual calculation are then added: its
marks, and the values that it used in place of the measured ones.
"""

import math
import re
from collections.abc import Iterable, Iterator
from datetime import datetime

import msgspec
import numpy as np
from sqlalchemy import func, select

from central.arrays import runs
from central.plant.names import HOUR_S, LABELS, UNITS, Floats, Mask
from central.store.schema import records
from central.summary.calendar import By, edges
from central.summary.stored import StoredGateway
from central.web.formatting import key_as_text
from central.web.records import BlockSamples, RecordBrowser
from central.web.series import Trend, TrendValues, factor_and_offset, means
from central.web.span import DAY_S, Span
from central.web.years import EXCLUDED, OUT_OF_RANGE, STOPPED, YearView
from config.errors import InputError
from config.site import Permitted
from drivers import quality as sample_quality

SAMPLES_UP_TO_S = 2 * HOUR_S
_MAX_POINTS = 800
_MAX_SAMPLES = 3600
_MAX_RECORDS = 600_000  # a year of one-minute records
_RECORDS_PER_QUERY = 5000
_STOPPED_TEXT = "the gateway classified the plant as stopped"


class _ChannelValues(msgspec.Struct, gc=False):
    unit: str
    mean: float | None
    count: int
    min: float | None = None
    max: float | None = None
    valid: bool = True
    in_range: bool | None = None
    excluded: dict[str, int] = {}
    at_least: float | None = None


class _Record(msgspec.Struct, gc=False):
    end: datetime
    operating: float
    config: str
    channels: dict[str, msgspec.Raw]  # left undecoded, because only one channel is needed


def channel_units(gateway: StoredGateway) -> dict[str, str]:
    """Return each channel's unit: current channels first, then former ones, then imported quantities."""
    units = {}
    if gateway.last_record:
        units = {name: content.unit for name, content in gateway.last_record.channels.items()}
    for site in reversed(gateway.sites.values()):
        for name, channel in site.all_channels.items():
            units.setdefault(name, channel.unit or "")
    for name in gateway.imported:
        units.setdefault(gateway.plant.source_name(name), UNITS[name])
    return units


def central_name(gateway: StoredGateway, channel: str) -> str | None:
    """Return central's name for the quantity that a channel measures, or None if it has none."""
    return next((name for name in UNITS if gateway.plant.source_name(name) == channel), None)


def channel_label(gateway: StoredGateway, channel: str) -> str:
    """Return what people call a channel: its quantity if central knows that, and else its name in words."""
    name = central_name(gateway, channel)
    if name:
        return LABELS[name]
    words = re.sub(
        r"\b(n2o|o2|h2o|nh3|co2|no2|no|co)\b", lambda match: match[0].upper(), key_as_text(channel)
    )
    return words[:1].upper() + words[1:]


def trend_of(gateway: StoredGateway, channel: str, span: Span, years: Iterable[YearView]) -> Trend:
    """Return a channel's trend. `years` are the calculated years that overlap the time range."""
    trend = Trend(
        channel, channel_units(gateway)[channel], span, "sample", label=channel_label(gateway, channel)
    )
    has_samples = span.seconds <= SAMPLES_UP_TO_S and _read_samples(trend, gateway)
    hourly_means = None if has_samples else _read_records(trend, gateway)
    _add_calculation(trend, gateway, list(years), hourly_means)
    trend.set_peaks()
    visible_marks = {mark for mark in trend.marks if mark.start_s < span.end_s and mark.end_s > span.start_s}
    trend.marks = sorted(visible_marks, key=lambda mark: (mark.start_s, mark.lane, mark.text))
    return trend


def _read_samples(trend: Trend, gateway: StoredGateway) -> bool:
    """Fill the trend from the raw blocks. Return False if there are no samples."""
    browser = RecordBrowser(gateway)
    tables, units = [], []
    for block in browser.samples(trend.span):
        if trend.channel not in block.traces:
            continue
        values, qualities = block.traces[trend.channel]
        times = block.times_s
        ends = times + block.step_s
        is_valid = (qualities < sample_quality.FIRST_EXCLUDED) & ~block.stopped
        valid, excluded = np.where(is_valid, values, np.nan), np.where(is_valid, np.nan, values)
        tables.append(np.column_stack([times, ends, valid, excluded]))
        units += [block.units[trend.channel]] * len(times)
        _add_permitted_range(trend, gateway, float(times[0]), block.config)
        _mark_invalid_samples(trend, block, is_valid)
    if browser.unreadable:
        trend.remarks.append("A raw block here is altered or unreadable, and its samples are left out.")
    if not tables:
        trend.remarks.append("Central has no samples of this time.")
        return False
    table = np.concatenate(tables)
    times, ends = table[:, :2].T
    valid, excluded = trend.convert_to_unit(table[:, 2:], units).T
    samples = TrendValues(mean=valid, low=valid, high=valid, left_out=excluded)
    if len(times) > _MAX_SAMPLES:
        trend.step = "seconds"
        trend.set_averaged_values(np.linspace(*trend.span, _MAX_POINTS + 1), times, samples)
    else:
        trend.set_values(times, ends, samples)
    return True


def _mark_invalid_samples(trend: Trend, block: BlockSamples, is_valid: Mask) -> None:
    """Mark the periods of a block in which the plant was stopped, or the samples were excluded."""
    _, qualities = block.traces[trend.channel]
    masks = [(STOPPED, _STOPPED_TEXT, block.stopped)]
    for quality in np.unique(qualities[~is_valid & ~block.stopped]).tolist():
        reason = key_as_text(sample_quality.LABELS.get(quality, "unknown"))
        masks.append((EXCLUDED, reason, (qualities == quality) & ~block.stopped))
    for lane, text, mask in masks:
        for first, after in zip(*runs(mask), strict=True):
            trend.mark(
                lane, float(block.times_s[first]), float(block.times_s[after - 1] + block.step_s), text
            )


def _add_permitted_range(trend: Trend, gateway: StoredGateway, time_s: float, config: str) -> None:
    """Add the channel's permitted range under the settings with digest `config`, if it has changed."""
    site = gateway.sites.get(config)
    channel = site and (site.channel.get(trend.channel) or site.derived.get(trend.channel))
    permitted = channel.permitted if channel else None
    if channel and permitted and channel.unit and channel.unit != trend.unit:
        factor, offset = factor_and_offset(channel.unit, trend.unit)
        low = None if permitted.min is None else permitted.min * factor + offset
        high = None if permitted.max is None else permitted.max * factor + offset
        permitted = None if math.isnan(factor) else Permitted(min=low, max=high)
    if not trend.permitted or trend.permitted[-1][1] != permitted:
        trend.permitted.append((time_s, permitted))


def _hourly_payloads(gateway: StoredGateway, span: Span) -> Iterator[tuple[int, bytes]]:
    """Yield the start in ms and the payload of each record. Several queries keep each transaction short."""
    start_ms, end_ms = int(span.start_s // HOUR_S * HOUR_S * 1000), int(span.end_s * 1000)
    conditions = records.c.journal.in_(gateway.journal_numbers), records.c.kind == "hourly"
    with gateway.store.reading() as db:
        count_query = select(func.count()).where(*conditions, records.c.time_ms.between(start_ms, end_ms))
        count = db.scalar(count_query) or 0
    if count > _MAX_RECORDS:
        raise InputError(f"that time range holds {count:,} records; choose one with at most {_MAX_RECORDS:,}")
    page_ms = math.ceil((end_ms - start_ms) / math.ceil((count + 1) / _RECORDS_PER_QUERY))
    for from_ms in range(start_ms, end_ms, page_ms):
        within = records.c.time_ms.between(from_ms, min(from_ms + page_ms, end_ms) - 1)
        with gateway.store.reading() as db:
            query = select(records.c.time_ms, records.c.payload).where(*conditions, within)
            rows = db.execute(query.order_by(records.c.time_ms)).all()
        yield from rows


def _read_records(trend: Trend, gateway: StoredGateway) -> dict[float, float]:
    """Fill the trend from the records. Return each hour's mean by its start; NaN if it has no valid mean."""
    record_decoder = msgspec.json.Decoder(_Record)
    channel_decoder = msgspec.json.Decoder(_ChannelValues)
    rows: list[tuple[float | None, ...]] = []  # start, end, count, and then the fields of TrendValues
    units = []
    config = None
    for time_ms, payload in _hourly_payloads(gateway, trend.span):
        try:
            record = record_decoder.decode(payload)
            channel = channel_decoder.decode(record.channels[trend.channel])
        except (KeyError, msgspec.DecodeError):
            continue
        start_s, end_s = time_ms / 1000, record.end.timestamp()
        if record.config != config:
            config = record.config
            _add_permitted_range(trend, gateway, start_s, config)
        if not record.operating:
            trend.mark(STOPPED, start_s, end_s, _STOPPED_TEXT)
        elif not channel.valid:
            main_reason = max(channel.excluded, key=channel.excluded.__getitem__, default="missing")
            trend.mark(EXCLUDED, start_s, end_s, f"too few samples ({main_reason})")
        elif channel.in_range is False:
            trend.mark(OUT_OF_RANGE, start_s, end_s, "outside the permitted range")
        if channel.at_least is not None:
            factor, offset = factor_and_offset(channel.unit, trend.unit)
            peak = max(channel.at_least, _top_of_range(gateway, record.config, trend.channel))
            trend.peaks.append((start_s, peak * factor + offset))
        if channel.valid:
            rows.append((start_s, end_s, channel.count, channel.mean, channel.min, channel.max, None))
        else:
            rows.append((start_s, end_s, channel.count, None, None, None, channel.mean))
        units.append(channel.unit)
    table = np.array(rows, dtype=float).reshape(-1, 7)
    starts, ends, counts = table[:, :3].T
    values = TrendValues(*trend.convert_to_unit(table[:, 3:], units).T)

    # Use the finest step that fits the chart.
    span, zone = trend.span, gateway.plant.zone
    hours = np.arange(span.start_s // HOUR_S, math.ceil(span.end_s / HOUR_S) + 1) * float(HOUR_S)
    if len(table) <= _MAX_POINTS and (ends - starts < HOUR_S).any():
        trend.step = "record"
        trend.set_values(starts, ends, values)
    elif len(hours) <= _MAX_POINTS:
        trend.step = "hour"
        trend.set_averaged_values(hours, starts, values, counts)
    else:
        by: By = "day" if span.seconds <= _MAX_POINTS * DAY_S else "week"
        trend.step = by
        trend.set_averaged_values(
            np.array(edges(by, span.start_s, span.end_s - 1, zone)), starts, values, counts
        )
    return dict(zip(hours.tolist(), means(hours, starts, values.mean, counts).tolist(), strict=False))


def _top_of_range(gateway: StoredGateway, config: str, name: str) -> float:
    """Return the upper end of a measured channel's range under some settings; −infinity if it has none."""
    site = gateway.sites.get(config)
    channel = site.channel.get(name) if site else None
    ranges = filter(None, (channel.measuring_range, channel.loop_range)) if channel else ()
    return min((max(ends) for ends in ranges), default=-math.inf)


def _add_calculation(
    trend: Trend, gateway: StoredGateway, years: list[YearView], hourly_means: dict[float, float] | None
) -> None:
    """Add the calculation's remarks, marks and values. `hourly_means` is None if the trend shows samples."""
    name = central_name(gateway, trend.channel)
    _add_remarks(trend, years)
    marks = [mark for year in years for mark in year.marks if mark.name in (None, name, trend.channel)]
    years_using_channel = [year for year in years if name in year.used]
    if hourly_means is None:
        # The samples show more precisely when the plant was stopped and what was excluded.
        marks = [mark for mark in marks if mark.lane not in (STOPPED, EXCLUDED)]
    elif years_using_channel:
        # For whole hours the calculation decides that, so its marks replace those from the records.
        trend.marks = [mark for mark in trend.marks if mark.lane == OUT_OF_RANGE]
    trend.marks += [mark._replace(name=None) for mark in marks]
    trend.used, trend.imported = np.full((2, len(trend.starts)), np.nan)
    if name and hourly_means is not None and years_using_channel and len(trend.starts):
        _add_values_used(trend, gateway, name, years_using_channel, hourly_means)


def _add_remarks(trend: Trend, years: list[YearView]) -> None:
    """Add a remark for each reason why a year cannot be calculated, and for each finding of altered data."""
    for fault in dict.fromkeys(year.fault for year in years if year.fault):
        trend.remarks.append(f"No tonnes, substitutes or corrections can be shown: {fault}")
    for year in years:
        trend.remarks += [finding.message for finding in year.findings if finding.code.endswith("_altered")]


def _add_values_used(
    trend: Trend, gateway: StoredGateway, name: str, years: list[YearView], hourly_means: dict[float, float]
) -> None:
    """Set `trend.used` from the hours in which the calculation's value differs from the measured mean.

    Imported history goes into `trend.imported`, because it replaces nothing.
    """
    starts = np.concatenate([year.starts for year in years]).astype(float)
    try:
        convert = gateway.plant.conversion(name, trend.unit).apply
    except ValueError:
        return
    # `convert` leads from the trend's unit to central's, so it is inverted here.
    offset = convert(0.0)
    factor = convert(1.0) - offset
    used: Floats = (np.concatenate([year.used[name] for year in years]) - offset) / factor
    measured = np.array([hourly_means.get(start, math.nan) for start in starts.tolist()])
    differing = np.where(np.isclose(used, measured, rtol=1e-3), np.nan, used)
    is_imported = np.concatenate(
        [year.imported.get(name, np.zeros(len(year.starts), bool)) for year in years]
    )
    steps = np.append(trend.starts, trend.ends[-1])
    trend.used = means(steps, starts, np.where(is_imported, np.nan, differing))
    trend.imported = means(steps, starts, np.where(is_imported, used, np.nan))
    for year in years:
        bounds = year.at_least.get(name, np.zeros(0))
        rows = np.flatnonzero(~np.isnan(bounds))
        trend.peaks += zip(
            year.starts[rows].tolist(), ((bounds[rows] - offset) / factor).tolist(), strict=True
        )
