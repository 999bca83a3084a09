"""Finds alarm episodes in a gateway's hours: high N2O, long outages, anomalies and an altered store."""

import math
from collections.abc import Iterator

import numpy as np

from central.alarms.episodes import LOOK_BACK_S, UNREADABLE_HOURS_KEY, Episode, reported_episodes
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

# Hysteresis: a high-N2O episode ends at this share of the threshold, so values near it give one episode.
_LEVEL_RESET_SHARE = 0.95
_NOTIFY_AUTHORITY = "An outage of more than five days must be notified to the authority."


def stored_episodes(gateway: StoredGateway, limits: AlarmLimits, now_s: float) -> list[Episode]:
    """Return a gateway's episodes of every kind except silence.

    The result has the open episodes, and those that ended in the 60 days before the gateway's last record.
    """
    last_s = gateway.last_record.end.timestamp() if gateway.last_record else now_s
    episodes = list(reported_episodes(gateway, last_s))
    if gateway.last_record:
        try:
            episodes += _assessed_episodes(gateway.present_assessment(), last_s, limits, now_s)
        except StoreError:
            raise
        except InputError as error:
            episodes.append(
                Episode("failure", UNREADABLE_HOURS_KEY, "its hours cannot be evaluated", str(error), last_s)
            )
    return [episode for episode in episodes if episode.end_s is None or episode.end_s > last_s - LOOK_BACK_S]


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
        key = f"cross_check:{fault.instrument}"
        title = f"{fault.instrument} disagrees with the other instruments"
        end_s = None if fault.is_active else fault.latest.end_s
        yield Episode("cross_check", key, title, f"{fault.latest.text}.", fault.start_s, end_s)
        for anomaly in fault.further_anomalies:
            title = f"{fault.instrument} has a further fault"
            is_open = fault.is_active and anomaly is fault.latest
            end_s = None if is_open else anomaly.end_s
            yield Episode("cross_check", f"{key}:further", title, f"{anomaly.text}.", anomaly.start_s, end_s)


def _high_n2o(table: PreparedHours, threshold_mg_nm3: float) -> Iterator[Episode]:
    """Yield an episode for each period in which the hourly N2O concentration was above the threshold.

    An hour above the analyser's range has no mean, so its lower bound is used. Only a valid hour clearly
    below the threshold ends an episode.
    """
    n2o = table.column("n2o")
    n2o_or_bound = np.where(table.stopped, np.nan, np.fmax(n2o, table.bound("n2o")))
    is_low = ~np.isnan(n2o) & (n2o_or_bound <= _LEVEL_RESET_SHARE * threshold_mg_nm3)
    low_hours = np.flatnonzero(is_low)
    title = f"N2O is above {format_reading(threshold_mg_nm3)} mg/Nm3"
    # `outages` groups the high hours here: hours that are neither high nor low do not split a group.
    for start, end in zip(*outages(~is_low, ~(n2o_or_bound > threshold_mg_nm3)), strict=True):
        peak_mg_nm3 = np.nanmax(n2o_or_bound[start:end])
        text = f"Its hourly mean has reached {format_number(peak_mg_nm3, 0)} mg/Nm3."
        next_low = np.searchsorted(low_hours, end)
        end_s = float(table.starts[low_hours[next_low]]) if next_low < len(low_hours) else None
        yield Episode("level", "level", title, text, float(table.starts[start]), end_s)


def _long_outages(table: PreparedHours, plant: Plant, min_hours: int, now_s: float) -> Iterator[Episode]:
    """Yield an episode for each period of at least `min_hours` without a value of N2O, or of the flow.

    The hours since the last record count as missing too, unless the plant was stopped in that record.
    """
    first_s = float(table.starts[0])
    hours_since_last = 0
    if not table.stopped[-1]:
        hours_since_last = max(int((now_s - first_s) // HOUR_S) - len(table), 0)
    stopped = np.append(table.stopped, np.zeros(hours_since_last, dtype=bool))
    gaps = {name: table.gap(name) for name in names_behind_tonnes(plant, table.values)}
    for quantity, names in (("N2O", gaps.keys() & {"n2o"}), ("the flow", gaps.keys() - {"n2o"})):
        if not names:
            continue
        any_gap = np.any([gaps[name] for name in names], axis=0)
        absent = np.append(any_gap, np.ones(hours_since_last, dtype=bool))
        for start, end in zip(*outages(absent, stopped), strict=True):
            if end - start < min_hours:
                continue
            missing_names = [name for name in names if gaps[name][start:end].any()] or names
            instruments = ", ".join(sorted(missing_names))
            days = format_number((end - start) / 24, 1)
            text = f"There is no value of {instruments} for {days} days. {_NOTIFY_AUTHORITY}"
            verb = "has passed" if end - start > NOTIFIABLE_HOURS else "nears"
            title = f"the outage of {quantity} {verb} five days"
            start_s = first_s + int(start) * HOUR_S
            end_s = None if absent[end:].all() else first_s + int(end) * HOUR_S
            yield Episode("outage", f"outage:{quantity}", title, text, start_s, end_s)
