"""Applies changes to a record's signed means, for a period whose raw block is missing.

A change of a whole period's samples changes their mean in the same way. For a channel that is derived from a
changed one, the formula is applied to the means, which gives an estimate. A mean cannot be split in time, so a
change of only a part of the period leaves no value.
"""

import math

from central.recalculation.formulas import FORMULAS
from central.recalculation.samples import milliseconds
from central.recalculation.site import Json, Site
from tools.pack.checker.corrections import SampleChange


def changed_mean(channel: str, part: str, record: Json, site: Site, changes: list[SampleChange]) -> float:
    """Return a channel's mean after the changes, or NaN. `part` is "" while running, or else "stopped"."""
    mean = _signed_mean(channel, part, record)
    return after_changes(
        mean * _inherited_ratio(channel, part, record, site, changes), channel, record, site, changes
    )


def after_changes(value: float, channel: str, record: Json, site: Site, changes: list[SampleChange]) -> float:
    """Return a value after the changes that name its own channel."""
    for change in changes:
        if change.identity != site.ids[channel]:
            continue
        if (
            change.quality
            or milliseconds(record["start"]) < change.start_ms
            or change.end_ms < milliseconds(record["end"])
        ):
            return math.nan
        value = value * change.factor + change.offset
    return value


def sources_of(channel: str, site: Site) -> set[str]:
    """Return a channel and all those from which it is derived."""
    inputs = site.derived[channel].inputs if channel in site.derived else ()
    return {channel}.union(*(sources_of(source.channel, site) for source in inputs if source.channel))


def _signed_mean(channel: str, part: str, record: Json) -> float:
    members = record["channels"][channel]
    mean = (members.get(part, {}) if part else members).get("mean")
    return math.nan if mean is None else float(mean)


def _inherited_ratio(channel: str, part: str, record: Json, site: Site, changes: list[SampleChange]) -> float:
    """Return the factor by which the changes of a derived channel's inputs change its mean."""
    changed = {change.identity for change in changes}
    if not any(site.ids[source] in changed for source in sources_of(channel, site) - {channel}):
        return 1.0
    derived = site.derived[channel]
    before, after = [], []
    for source, factor, offset in derived.inputs:
        before.append(_signed_mean(source, part, record) * factor + offset if source else offset)
        after.append(
            changed_mean(source, part, record, site, changes) * factor + offset if source else offset
        )
    try:
        if derived.formula == "dual_range":  # each range counts by its share of the sum of the samples
            members = record["channels"][channel]
            high = members.get("high_range") or {"count": 0}
            high_share = high["count"] and high["count"] * high["mean"] / (members["count"] * members["mean"])
            shares = zip((1 - high_share, high_share), before, after, strict=True)
            return float(sum(share * new / old for share, old, new in shares if abs(share) > 1e-9))
        if derived.formula == "totaliser_rate":
            return after[0] / before[0]
        equation = FORMULAS[derived.formula].equation
        return float(equation(*after)) / float(equation(*before))
    except (ZeroDivisionError, TypeError):  # a mean of zero stays zero
        return 1.0
