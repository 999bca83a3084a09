"""Alarm episodes that central finds in a gateway's hours."""

import math
from collections.abc import Iterator

import numpy as np

from central.alarms.episodes import LOOK_BACK_S, NO_HOURS, Episode, reported_episodes
from central.alarms.settings import AlarmLimits
from central.calculating.arithmetic import outages
from central.calculating.assessment import Assessment
from central.hours.prepared import PreparedHours
from central.methods.eu_ets.equations import NOTIFIABLE_HOURS
from central.plant.model import Plant
from central.plant.names import HOUR_S
from central.store.database import StoreError
from central.summary.plants import names_behind_tonnes
from central.summary.stored import StoredGateway
from config.errors import InputError
from config.numbers import format_number, format_reading

_LEVEL_ENDS_AT = 0.95  # of the level, so that a value which hovers there is one episode
_NOTIFIABLE = "An outage of more than five days must be notified to the authority."


def stored_episodes(gateway: StoredGateway, limits: AlarmLimits, now_s: float) -> list[Episode]:
    """Return all episodes but silence: those that last, and those that ended in the 60 days before the last record."""
    last_s = gateway.last_record.end.timestamp() if gateway.last_record else now_s
    found = list(reported_episodes(gateway, last_s))
    if gateway.last_record:
        try:
            found += _assessed_episodes(gateway.present_assessment(), last_s, limits, now_s)
        except StoreError:
            raise
        except InputError as error:
            found.append(Episode("failure", NO_HOURS, "its hours cannot be judged", str(error), last_s))
    return [episode for episode in found if episode.end_s is None or episode.end_s > last_s - LOOK_BACK_S]


def _assessed_episodes(
    assessment: Assessment, last_s: float, limits: AlarmLimits, now_s: float
) -> Iterator[Episode]:
    table = assessment.table.cut(-math.inf, last_s)
    for finding in table.hours.findings:
        if finding.code.endswith("_altered"):
            yield Episode("failure", finding.code, "the store was altered", finding.message, now_s)
    if not len(table):
        return
    if limits.n2o_above_mg_nm3:
        yield from _high_n2o(table, limits.n2o_above_mg_nm3)
    yield from _long_outages(table, assessment.plant, limits.outage_hours or 0, now_s)
    for fault in assessment.faults(last_s):
        key, title = f"cross_check:{fault.instrument}", f"{fault.instrument} disagrees with the rest"
        end_s = None if fault.is_active else fault.latest.end_s
        yield Episode("cross_check", key, title, f"{fault.latest.text}.", fault.start_s, end_s)


def _high_n2o(timeline: PreparedHours, level: float) -> Iterator[Episode]:
    """An hour above the analyser's range has no mean, but counts with the least that it can have been."""
    n2o = timeline.column("n2o")
    highest = np.where(timeline.stopped, np.nan, np.fmax(n2o, timeline.bound("n2o")))
    is_low = ~np.isnan(n2o) & (highest <= _LEVEL_ENDS_AT * level)
    lows = np.flatnonzero(is_low)
    title = f"N2O is above {format_reading(level)} mg/Nm3"
    for start, end in zip(*outages(~is_low, ~(highest > level)), strict=True):
        text = f"Its hourly mean has reached {format_number(np.nanmax(highest[start:end]), 0)} mg/Nm3."
        next_low = np.searchsorted(lows, end)
        end_s = float(timeline.starts[lows[next_low]]) if next_low < len(lows) else None
        yield Episode("level", "level", title, text, float(timeline.starts[start]), end_s)


def _long_outages(timeline: PreparedHours, plant: Plant, least_hours: int, now_s: float) -> Iterator[Episode]:
    """The hours since the last record count as missing too, unless the plant was stopped then."""
    first_s = float(timeline.starts[0])
    unheard = 0 if timeline.stopped[-1] else max(int((now_s - first_s) // HOUR_S) - len(timeline), 0)
    stopped = np.append(timeline.stopped, np.zeros(unheard, dtype=bool))
    gaps = {name: timeline.gap(name) for name in names_behind_tonnes(plant, timeline.values)}
    for what, names in (("N2O", gaps.keys() & {"n2o"}), ("the flow", gaps.keys() - {"n2o"})):
        if not names:
            continue
        absent = np.append(np.any([gaps[name] for name in names], axis=0), np.ones(unheard, dtype=bool))
        for start, end in zip(*outages(absent, stopped), strict=True):
            if end - start >= least_hours:
                silent = [name for name in names if gaps[name][start:end].any()] or names
                days = format_number((end - start) / 24, 1)
                text = f"There is no value of {', '.join(sorted(silent))} for {days} days. {_NOTIFIABLE}"
                state = "has passed" if end - start > NOTIFIABLE_HOURS else "nears"
                end_s = None if absent[end:].all() else first_s + int(end) * HOUR_S
                title = f"the outage of {what} {state} five days"
                yield Episode("outage", f"outage:{what}", title, text, first_s + int(start) * HOUR_S, end_s)
