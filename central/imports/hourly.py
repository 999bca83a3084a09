"""Hourly means from values at any step, weighted by the time for which each held and the plant ran."""

from collections import Counter
from collections.abc import Collection, Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from central.plant.names import HOUR_S, Floats, Integers
from config.errors import InputError
from config.times import iso_utc
from drivers.tables.column import quoted
from drivers.tables.log import Log
from drivers.tables.qualities import OVER_RANGE
from drivers.tables.series import Series

LEAST_COVERAGE = 0.8  # of the time in which the plant ran, as for a gateway's hour
_TOO_FEW = "too few values"
_JITTER = 0.1  # of the step


class Hourly(NamedTuple):
    starts: Integers  # ascending
    values: Floats
    rows: Integers  # the file's row of each; of a mean, its first
    reasons: dict[int, str]  # by index: why a value is NaN; or OVER_RANGE, where only a part of the hour was
    at_least: dict[int, float]
    basis: str


class _Spans(NamedTuple):
    """In order of time, and not overlapping."""

    starts: Floats
    ends: Floats
    indexes: Integers  # into the series

    def at(self, moments: Floats) -> Integers:
        """The index of the value that holds then, or -1."""
        if not len(self.starts):
            return np.full(len(moments), -1)
        places = (np.searchsorted(self.starts, moments, side="right") - 1).clip(0)
        holds = (self.starts[places] <= moments) & (moments < self.ends[places])
        return np.where(holds, self.indexes[places], -1)


def needs_averaging(log: Log, series: Series) -> bool:
    """Rows side by side are hours, unless they come at a steady shorter step or say how long they last."""
    if log.options.hold_seconds or log.shape.is_historians:
        return True
    if series.lengths:
        return set(series.lengths) != {HOUR_S}
    first = np.unique(series.starts[:5000])
    return len(first) > 2 and 0 < _steady_step(first) < HOUR_S * (1 - _JITTER)


def one_row_an_hour(series: Mapping[str, Series]) -> tuple[dict[str, Hourly], Integers]:
    """For series that share their rows. Also gives the order that sorts those."""
    first = next(iter(series.values()))
    times = np.rint(first.starts)
    order = np.argsort(times, kind="stable")
    rows, places = np.asarray(first.rows, dtype=np.int64)[order], np.argsort(order)
    _check_starts(first.column.source, times[order], rows)
    starts = times[order].astype(np.int64)
    return {
        name: Hourly(
            starts,
            np.array(own.values, dtype=float)[order],
            rows,
            {int(places[index]): reason for index, reason in own.reasons.items()},
            {int(places[index]): bound for index, bound in own.bounds.items()},
            own.basis,
        )
        for name, own in series.items()
    }, order


def _check_starts(source: str, starts: Floats, rows: Integers) -> None:
    doubled = [
        f"{source}: rows {rows[i]} and {rows[i + 1]} both give the hour {iso_utc(starts[i])}; keep one"
        for i in np.flatnonzero(np.diff(starts) == 0)[:10]
    ]
    if doubled:
        raise InputError(*doubled)
    # Zones are whole quarters of an hour apart, and the file's hours are those of one zone.
    past_s = starts % HOUR_S
    usual_s = 900 * np.bincount((past_s // 900).astype(int)).argmax()
    for index in np.flatnonzero(past_s != usual_s)[:1].tolist():
        raise InputError(
            f"{source}: row {rows[index]}: {iso_utc(starts[index])} is not the start of an hour; give one "
            "row for each hour, or --hold-minutes for values that were logged on change"
        )


def hourly_means(
    log: Log, series: Mapping[str, Series], period_s: float | None = None, lenient: Collection[str] = ()
) -> dict[str, Hourly]:
    """Adds `operating` for the hours in which only the ammonia shows a start or a stop.

    A name in `lenient` is left out if it cannot be averaged.
    """
    spans = {}
    for name, own in series.items():
        try:
            spans[name] = _spans(log, own, period_s)
        except InputError:
            if name not in lenient:
                raise
            log.understood.columns = [read for read in log.understood.columns if read.name != name]
            log.used.discard(own.column.name)
    series = {name: series[name] for name in spans}
    offset_s = _offset_s(log, spans) if spans else 0
    witness = next((name for name in ("operating", "ammonia_flow") if name in series), None)
    runs = _Spans(np.empty(0), np.empty(0), np.empty(0, dtype=np.int64))
    shares = np.ones(1)
    if witness:
        readings, runs = np.array([*series[witness].values, np.nan]), spans[witness]
        # Time of which nothing is known is not known to be stopped. A meter idles a little under zero.
        stated = readings if witness == "operating" else np.where(readings > -1, readings > 0, np.nan)
        shares = np.where((stated >= 0) & (stated <= 1), stated, 1.0)
    means = {}
    for name, own in series.items():
        means[name], share = _means(own, spans[name], runs, shares, offset_s, name == "operating")
        if name == witness == "ammonia_flow" and (partly := (share > 0) & (share < 1)).any():
            means["operating"] = Hourly(
                means[name].starts[partly], share[partly], means[name].rows[partly], {}, {}, ""
            )
        lost = sum(np.isnan(means[name].values[index]) for index in means[name].reasons)
        for read in log.understood.columns:
            if read.name == name and lost:
                read.left_out[f"hours under {LEAST_COVERAGE:.0%} covered"] = int(lost)
    hold_s = log.options.hold_seconds
    log.understood.time += "; made into hourly means" + (
        f", each value held up to {hold_s / 60:g} min" if hold_s else ""
    )
    return means


def _steady_step(starts: Floats) -> float:
    """0 where there is none."""
    steps = np.sort(np.diff(starts))
    if (starts % 900 == 0).all() and (steps % HOUR_S == 0).all():
        return HOUR_S
    middle = float(steps[(len(steps) - 1) // 2]) if len(steps) else 0.0
    return middle if 2 * (abs(steps - middle) <= _JITTER * middle).sum() > len(steps) else 0.0


def _spans(log: Log, series: Series, period_s: float | None) -> _Spans:
    every, values, hold_s = np.array(series.starts), np.array(series.values), log.options.hold_seconds
    indexes = np.argsort(every, kind="stable")
    if hold_s:  # an empty cell then means "no change"
        speaks = ~np.isnan(values)
        speaks[list(series.reasons)] = True
        indexes = indexes[speaks[indexes]]
    starts = every[indexes]
    step = (
        hold_s
        or period_s
        or (series.lengths and min(series.lengths))
        or min(_steady_step(np.unique(starts)), HOUR_S)
    )
    if not step:
        raise InputError(
            f"{series.column.source}: column {quoted(series.column.name)}: its values come at no steady step; "
            "if they were logged on change, say with --hold-minutes how long one may stand"
        )
    repeated = np.flatnonzero(np.diff(starts) == 0)
    for place in repeated[
        ~np.isclose(values[indexes[repeated]], values[indexes[repeated + 1]], equal_nan=True)
    ][:1]:
        problem = f"row {series.rows[indexes[place]]} gives another value for {iso_utc(starts[place])}"
        if step >= HOUR_S and not hold_s:
            raise series.column.error(int(indexes[place + 1]), f"{problem}; keep one, or check --timezone")
        log.warn(
            series.column,
            f"{problem}; of such rows the last counts. Check --timezone",
            series.rows[indexes[place + 1]],
        )
    indexes, starts = np.delete(indexes, repeated), np.delete(starts, repeated)
    lengths = (
        np.array(series.lengths)[indexes] if series.lengths and not hold_s else np.full(len(starts), step)
    )
    for place in np.flatnonzero(((lengths <= 0) | (lengths > HOUR_S)) & (not hold_s))[:1]:
        raise series.column.error(
            int(indexes[place]), f"it lasts {lengths[place] / HOUR_S:g} h; give means over an hour or less"
        )
    stops = np.array([*sorted(log.timing.stops()), np.inf])
    ends = np.minimum(starts + lengths, stops[np.searchsorted(stops, starts, side="right")])
    return _Spans(starts, np.minimum(ends, np.append(starts[1:], np.inf)[: len(starts)]), indexes)


def _offset_s(log: Log, spans: Mapping[str, _Spans]) -> int:
    """Hours are those of the file's zone, which in India start at half past."""
    starts = np.concatenate([own.starts for own in spans.values()])
    past = np.unique(starts % HOUR_S)
    if len(past) == 1 and past[0] % 900 == 0 and not log.options.hold_seconds:
        return int(past[0])
    offset = datetime.fromtimestamp(starts[0] if len(starts) else 0, log.options.zone).utcoffset()
    return int(-(offset or timedelta()).total_seconds() % HOUR_S)


def _means(
    series: Series, spans: _Spans, runs: _Spans, shares: Floats, offset_s: int, is_share: bool
) -> tuple[Hourly, Floats]:
    """And the share of each hour in which the plant ran."""
    first, last = (spans.starts[0], spans.ends[-1]) if len(spans.starts) else (offset_s, offset_s)
    hours = np.arange(first - (first - offset_s) % HOUR_S, last + HOUR_S, HOUR_S).round()
    edges = np.unique(
        np.concatenate([hours, spans.starts, spans.ends, runs.starts, runs.ends]).clip(hours[0], hours[-1])
    )
    seconds, hour = np.diff(edges), ((edges[:-1] - hours[0]) // HOUR_S).astype(np.int64)

    def total(weights: Floats) -> Floats:
        return np.bincount(hour, weights, len(hours)).astype(float)

    index, running = spans.at(edges[:-1]), seconds * shares[runs.at(edges[:-1])]
    values = np.array([*series.values, np.nan])[index]
    known = ~np.isnan(values)
    # In an hour at a standstill, what was measured still has a mean.
    weights = np.where(total(running)[hour] > 0, running, seconds)
    bounds = np.full(len(series.values) + 1, np.nan)
    bounds[list(series.bounds)] = list(series.bounds.values())
    least = np.where(known, values, bounds[index])
    with np.errstate(invalid="ignore"):
        means, at_least = (
            total(weights * np.nan_to_num(own)) / total(weights * ~np.isnan(own)) for own in (values, least)
        )
    means[total(weights * known) < (LEAST_COVERAGE - 1e-9) * total(weights)] = np.nan
    share = total(running) / HOUR_S
    if is_share:
        means = np.where(total(seconds * known) > 0, share.clip(0, 1), np.nan)

    kept, firsts = np.unique(hour[index >= 0], return_index=True)
    why: dict[int, Counter[str]] = {}
    for piece in np.flatnonzero(~known & (index >= 0)).tolist():
        if reason := series.reasons.get(int(index[piece])):
            why.setdefault(int(hour[piece]), Counter())[reason] += int(seconds[piece]) + 1
    reasons, bounded = {}, {}
    for place, own in enumerate(kept.tolist()):
        if OVER_RANGE in why.get(own, ()):
            reasons[place], bounded[place] = OVER_RANGE, float(at_least[own])
        elif np.isnan(means[own]):
            reasons[place] = why[own].most_common(1)[0][0] if own in why else _TOO_FEW
    rows = np.array(series.rows, dtype=np.int64)[index[index >= 0][firsts]]
    return Hourly(hours[kept].astype(np.int64), means[kept], rows, reasons, bounded, series.basis), share[
        kept
    ]
