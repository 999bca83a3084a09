"""When a check is due or overdue, and what a schedule costs."""

import math
from collections.abc import Iterator
from datetime import datetime, time, timedelta, tzinfo

from config.site import Site, Validation
from config.times import time_of_day, time_zone
from gateway.validation.entries import POINTS
from gateway.validation.qa_state import ChannelQaState


def scheduled_seconds(at: str, zone: tzinfo, now: float) -> tuple[float, float]:
    """The last and the next occurrence. A skipped local time comes an hour late, a repeated one once."""
    since_midnight = time_of_day(at)
    today = datetime.fromtimestamp(now, zone).date()
    moments = [
        (datetime.combine(today + timedelta(days), time(), zone) + since_midnight).timestamp()
        for days in range(-2, 3)
    ]
    return max(m for m in moments if m <= now), min(m for m in moments if m > now)


def next_check_seconds(
    validation: Validation, zone: tzinfo, standing: ChannelQaState, since_seconds: float, now: float
) -> float:
    """At or before `now` when one is due. Nothing from before `since_seconds` is caught up."""
    if validation.follows_analyser:
        return math.inf
    last, upcoming = (
        scheduled_seconds(validation.at, zone, now) if validation.at else (now - 86_400, math.inf)
    )
    if all(any(last <= when <= now for when in standing.steady_seconds.get(point, ())) for point in POINTS):
        return upcoming
    failures = [when for when, steady in standing.checks if last <= when <= now and not steady]
    if not failures:
        return last if validation.at and last >= since_seconds else upcoming
    if len(failures) > validation.retries or not validation.zero.ways:
        return upcoming
    return min(failures[-1] + validation.retry_seconds, upcoming)


def overdue_points(
    validation: Validation, standing: ChannelQaState, since_seconds: float, now: float
) -> list[str]:
    """Return the points, of zero and span, that have gone too long without a steady check."""
    earliest = now - validation.overdue_hours * 3600
    latest = now + 3600  # a check dated in the future, by a wrong clock, proves nothing about today
    return [
        point
        for point in POINTS
        if not any(
            earliest <= when <= latest for when in (since_seconds, *standing.steady_seconds.get(point, ()))
        )
    ]


def is_overdue(validation: Validation, standing: ChannelQaState, since_seconds: float, now: float) -> bool:
    return bool(overdue_points(validation, standing, since_seconds, now))


def turn_shares(site: Site) -> dict[str, float]:
    """Return the share of its samples that each measured channel keeps, after other streams' turns and purges."""
    shares = dict.fromkeys(site.channel, 1.0)
    for rotation in site.rotation.values():
        share = (1 - rotation.purge_seconds / rotation.dwell_seconds) / len(rotation.streams)
        shares.update((stream.channel, share) for stream in rotation.streams)
    return shares


def schedule_warnings(site: Site) -> Iterator[str]:
    """Checks and turns that would cost a period its validity."""
    period_seconds = site.gateway.period_seconds
    kept_share = turn_shares(site)
    for name, rotation in site.rotation.items():
        for stream in rotation.streams:
            share = kept_share[stream.channel]
            if share < site.min_coverage_of(stream.channel):
                yield (
                    f"rotation.{name}: {stream.channel} gets {share:.0%} of the samples, so it is never valid; "
                    "lower its min_coverage"
                )
    for name, validation in site.validation.items():
        lost_seconds = validation.check_seconds
        if validation.at:
            start = (
                scheduled_seconds(validation.at, time_zone(site.gateway.timezone), 1.8e9)[0] % period_seconds
            )
            first_part = min(lost_seconds, period_seconds - start)
            lost_seconds = max(first_part, lost_seconds - first_part)
        for channel in site.channels_in_check(name):
            needed = site.min_coverage_of(channel)
            if kept_share[channel] * (1 - lost_seconds / period_seconds) < needed <= kept_share[channel]:
                yield (
                    f"validation.{name}: the check takes {min(lost_seconds, period_seconds):g} s of one period, "
                    f"which makes {channel} invalid there; shorten it, or let it straddle two periods"
                )
        device = site.channel[name].device
        beside = [
            n for n, c in site.channel.items() if c.device == device and n not in site.channels_in_check(name)
        ]
        if beside and validation.also is None:
            yield (
                f"validation.{name}: {', '.join(beside)} on the same device will count during a check; "
                "list in `also` those that see the test gas, or set also = []"
            )
