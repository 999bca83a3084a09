"""Decides when a zero and span check is due or overdue, and warns of schedules that make hours invalid.

Times are seconds since 1970. The parameter `standing` is the channel's QA state.
"""

import math
from collections.abc import Iterator
from datetime import datetime, time, timedelta, tzinfo

from config.site import Site, Validation
from config.times import time_of_day, time_zone
from gateway.validation.entries import POINTS
from gateway.validation.qa_state import ChannelQaState

_ANY_DAY_SECONDS = 1.8e9  # a fixed moment, so that the warnings do not depend on today's date


def scheduled_seconds(at: str, zone: tzinfo, now: float) -> tuple[float, float]:
    """Return the latest and the next occurrence of the local time of day `at`.

    At a change to or from summer time, a skipped time occurs an hour late, and a repeated time occurs once.
    """
    since_midnight = time_of_day(at)
    today = datetime.fromtimestamp(now, zone).date()
    moments = [
        (datetime.combine(today + timedelta(days), time(), zone) + since_midnight).timestamp()
        for days in range(-2, 3)
    ]
    return max(moment for moment in moments if moment <= now), min(
        moment for moment in moments if moment > now
    )


def next_check_seconds(
    validation: Validation, zone: tzinfo, standing: ChannelQaState, since_seconds: float, now: float
) -> float:
    """Return when the next check should start. That is at or before `now` if one is due.

    Infinity means that none is planned. A check that was scheduled before `since_seconds` is skipped. An
    unsteady or interrupted check is retried.
    """
    if validation.follows_analyser:
        return math.inf
    if validation.at:
        last_due, next_due = scheduled_seconds(validation.at, zone, now)
    else:  # there is no schedule, but a check of the last day can still be retried
        last_due, next_due = now - 86_400, math.inf
    if all(_was_checked(standing, point, last_due, now) for point in POINTS):
        return next_due
    failures = [
        seconds for seconds, is_steady in standing.checks if last_due <= seconds <= now and not is_steady
    ]
    if not failures:
        if validation.at and last_due >= since_seconds:
            return last_due
        return next_due
    if len(failures) > validation.retries or not validation.zero.output_count:
        return next_due
    return min(failures[-1] + validation.retry_seconds, next_due)


def _was_checked(qa_state: ChannelQaState, point: str, from_seconds: float, to_seconds: float) -> bool:
    """Return whether a point had a steady check between two times."""
    return any(from_seconds <= seconds <= to_seconds for seconds in qa_state.steady_seconds.get(point, ()))


def overdue_points(
    validation: Validation, standing: ChannelQaState, since_seconds: float, now: float
) -> list[str]:
    """Return the points, of zero and span, that have gone too long without a steady check.

    Nothing is overdue until the allowed time has passed since `since_seconds`.
    """
    earliest = now - validation.overdue_hours * 3600
    latest = now + 3600  # a check dated in the future, by a wrong clock, proves nothing about today
    if earliest <= since_seconds <= latest:
        return []
    return [point for point in POINTS if not _was_checked(standing, point, earliest, latest)]


def is_overdue(validation: Validation, standing: ChannelQaState, since_seconds: float, now: float) -> bool:
    return bool(overdue_points(validation, standing, since_seconds, now))


def rotation_sample_shares(site: Site) -> dict[str, float]:
    """Return the share of its samples that each measured channel keeps.

    The share is below 1 where one analyser measures several gas streams in turn, and is purged between them.
    """
    shares = dict.fromkeys(site.channel, 1.0)
    for rotation in site.rotation.values():
        share = (1 - rotation.purge_seconds / rotation.dwell_seconds) / len(rotation.streams)
        shares.update((stream.channel, share) for stream in rotation.streams)
    return shares


def schedule_warnings(site: Site) -> Iterator[str]:
    """Yield a warning for each stream rotation or check that would leave a channel too few samples."""
    kept_shares = rotation_sample_shares(site)
    for name, rotation in site.rotation.items():
        for stream in rotation.streams:
            share = kept_shares[stream.channel]
            if share < site.min_coverage_of(stream.channel):
                yield (
                    f"rotation.{name}: {stream.channel} gets {share:.0%} of the samples, "
                    "so it is never valid; lower its min_coverage"
                )
    for name, validation in site.validation.items():
        yield from _check_warnings(site, name, validation, kept_shares)


def _check_warnings(
    site: Site, name: str, validation: Validation, kept_shares: dict[str, float]
) -> Iterator[str]:
    """Yield the warnings about the check of the channel `name`."""
    period_seconds = site.gateway.period_seconds
    excluded_seconds = validation.check_seconds
    if validation.at:  # the check may fall into two periods, and the longer part matters
        start_seconds, _ = scheduled_seconds(
            validation.at, time_zone(site.gateway.timezone), _ANY_DAY_SECONDS
        )
        first_part_seconds = min(excluded_seconds, period_seconds - start_seconds % period_seconds)
        excluded_seconds = max(first_part_seconds, excluded_seconds - first_part_seconds)
    channels_in_check = site.channels_in_check(name)
    for channel in channels_in_check:
        needed = site.min_coverage_of(channel)
        if kept_shares[channel] * (1 - excluded_seconds / period_seconds) < needed <= kept_shares[channel]:
            yield (
                f"validation.{name}: the check takes {min(excluded_seconds, period_seconds):g} s "
                f"of one period, which makes {channel} invalid there; "
                "shorten it, or schedule it across two periods"
            )
    device = site.channel[name].device
    others_on_device = [
        other_name
        for other_name, other in site.channel.items()
        if other.device == device and other_name not in channels_in_check
    ]
    if others_on_device and validation.also is None:
        yield (
            f"validation.{name}: {', '.join(others_on_device)} on the same device will count during a check; "
            "list in `also` those that see the test gas, or set also = []"
        )
