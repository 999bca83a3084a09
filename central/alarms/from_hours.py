"""Alarm episodes that central finds in a gateway's hours."""

from collections.abc import Iterator

import numpy as np

from central.alarms.episodes import LOOK_BACK_S, NO_HOURS, Episode, reported_episodes
from central.alarms.settings import Limits
from central.calculating.arithmetic import outages
from central.calculating.timeline import Timeline, lay_out
from central.crosscheck.check import cross_check
from central.methods.eu_ets.equations import NOTIFIABLE_HOURS
from central.plant.model import Plant
from central.plant.names import HOUR_S
from central.store.database import StoreError
from central.summary.plants import names_behind_tonnes
from central.summary.stored import StoredGateway
from config.errors import InputError

_LEVEL_ENDS_AT = 0.95  # of the level, so that a value which hovers there is one episode
_SPELL_OVER_HOURS = 6
_NOTIFIABLE = "An outage of more than five days must be notified to the authority."


def stored_episodes(gateway: StoredGateway, limits: Limits, now_s: float) -> list[Episode]:
    """All but silence: those that last, and those that ended in the 60 days before the last record."""
    last_s = gateway.last_record.end.timestamp() if gateway.last_record else now_s
    found = list(reported_episodes(gateway, last_s))
    if gateway.last_record:
        try:
            timeline = lay_out(gateway.plant, gateway.hours(last_s - LOOK_BACK_S, last_s))
            found += _from_hours(timeline, gateway.plant, limits, now_s)
        except StoreError:
            raise
        except InputError as error:
            found.append(Episode("failure", NO_HOURS, "its hours cannot be judged", str(error), last_s))
    return [own for own in found if own.end_s is None or own.end_s > last_s - LOOK_BACK_S]


def _from_hours(timeline: Timeline, plant: Plant, limits: Limits, now_s: float) -> Iterator[Episode]:
    for finding in timeline.hours.findings:
        if finding.code.endswith("_altered"):
            yield Episode("failure", finding.code, "the store was altered", finding.message, now_s)
    if not len(timeline):
        return
    if limits.n2o_above_mg_nm3:
        yield from _high_n2o(timeline, limits.n2o_above_mg_nm3)
    yield from _long_outages(timeline, plant, limits.outage_hours or 0, now_s)
    for spell in cross_check(timeline.hours, plant):
        answers = timeline.hours.answers(spell.instrument, spell.start_s, spell.end_s)
        is_over = answers or timeline.running[timeline.starts >= spell.end_s].sum() >= _SPELL_OVER_HOURS
        title, key = f"{spell.instrument} disagrees with the rest", f"cross_check:{spell.instrument}"
        yield Episode(
            "cross_check", key, title, f"{spell.text}.", spell.start_s, spell.end_s if is_over else None
        )


def _high_n2o(timeline: Timeline, level: float) -> Iterator[Episode]:
    """An hour above the analyser's range has no mean, but counts with what the analyser proved."""
    n2o = timeline.column("n2o")
    highest = np.where(timeline.stopped, np.nan, np.fmax(n2o, timeline.bound("n2o")))
    is_high = highest > level
    is_low = ~np.isnan(n2o) & (highest <= _LEVEL_ENDS_AT * level)
    lows = np.flatnonzero(is_low)
    for start, end in zip(*outages(~is_low, ~is_high), strict=True):
        text = f"Its hourly mean has reached {np.nanmax(highest[start:end]):,.0f} mg/Nm3."
        end_s = next((float(timeline.starts[low]) for low in lows[lows >= end]), None)
        title = f"N2O is above {level:,g} mg/Nm3"
        yield Episode("level", "level", title, text, float(timeline.starts[start]), end_s)


def _long_outages(timeline: Timeline, plant: Plant, least_hours: int, now_s: float) -> Iterator[Episode]:
    """The hours since the last record count as lost, unless the plant was stopped then."""
    first_s = float(timeline.starts[0])
    unheard = 0 if timeline.stopped[-1] else max(int((now_s - first_s) // HOUR_S) - len(timeline), 0)
    stopped = np.append(timeline.stopped, np.zeros(unheard, dtype=bool))
    measured = names_behind_tonnes(plant, timeline.values)
    for what, names in (("N2O", {"n2o"} & set(measured)), ("the flow", set(measured) - {"n2o"})):
        if not names:
            continue
        absent = np.append(
            np.any([timeline.gap(name) for name in names], axis=0), np.ones(unheard, dtype=bool)
        )
        for start, end in zip(*outages(absent, stopped), strict=True):
            if end - start >= least_hours:
                lost = sorted(name for name in names if timeline.gap(name)[start:end].any())
                text = f"There is no value of {', '.join(lost or sorted(names))} for {(end - start) / 24:.1f} days."
                end_s = None if absent[end:].all() else first_s + int(end) * HOUR_S
                title = f"the outage of {what} {'has passed' if end - start > NOTIFIABLE_HOURS else 'nears'} five days"
                yield Episode(
                    "outage",
                    f"outage:{what}",
                    title,
                    f"{text} {_NOTIFIABLE}",
                    first_s + int(start) * HOUR_S,
                    end_s,
                )
