"""The pages that look back: findings and corrections, QAL3 charts, logbook and events."""

import contextlib
from typing import Any, NamedTuple

import msgspec
from flask import Blueprint, request
from sqlalchemy import select

from central.collecting.journal_reading import logbook
from central.corrections.log import in_force
from central.store.schema import records
from central.web.charts import control_figure
from central.web.page_context import PageContext, choice, fleet, of_gateway
from central.web.span import DAY_S, Span, span_from
from gateway.evidence.event_text import describe_record
from gateway.validation.entries import LogbookEntry, in_effect
from gateway.validation.entry_text import describe_entry
from gateway.validation.history import ChartHistory, plots_of

history = Blueprint("history", __name__)
_MOST_LINES, _LONGEST_TEXT = 300, 2000


class HistoryLine(NamedTuple):
    time_s: float
    what: str
    text: str


def _entries(visit: PageContext) -> list[LogbookEntry]:
    with visit.gateway.store.reading() as db:
        return logbook(db, visit.gateway.known)


@history.get("/gateway/<name>/findings")
@of_gateway("pages")
def findings(visit: PageContext) -> str:
    with visit.gateway.store.reading() as db:
        corrections = in_force(db, visit.row.name)
    return visit.render("findings.html", year=visit.year(visit.chosen_year()), corrections=corrections)


@history.get("/gateway/<name>/qal3")
@of_gateway("pages")
def qal3(visit: PageContext) -> str:
    channel, entries = choice("channel", visit.glance.qal3), _entries(visit)
    times = [entry.seconds for entry in entries if entry.channel == channel] or [fleet().clock()]
    usual = Span(max(min(times), max(times) - 90 * DAY_S) - DAY_S / 2, max(times) + DAY_S / 2)
    span = span_from(request.args, visit.zone, usual)
    points: dict[str, Any] = {}
    own = channel and ChartHistory.of(channel, entries, visit.gateway.site, *(int(1000 * at) for at in span))
    for point, rows in own.rows.items() if own else ():
        if rows and own:
            times = [row.entry.seconds for row in rows]
            plots = {
                p.title: control_figure(p, times, span, visit.zone) for p in plots_of(rows, own.constants)
            }
            points[point] = {"rows": rows, "plots": plots, "advice": own.state_of(point)}
    return visit.render("qal3.html", channel=channel, span=span, history=own, points=points)


@history.get("/gateway/<name>/logbook")
@of_gateway("pages")
def logbook_page(visit: PageContext) -> str:
    """The newest lines before `to`."""
    now_s, show = fleet().clock(), choice("show", ("all", "logbook", "events"))
    until_s = span_from(request.args, visit.zone, Span(now_s, now_s + DAY_S)).end_s
    lines = []
    if show != "events":
        entries = _entries(visit)
        counting = {entry.entry for entry in in_effect(entries)}
        for entry in (own for own in entries if own.seconds < until_s):
            withdrawn = "" if entry.entry in counting else " (withdrawn)"
            lines.append(HistoryLine(entry.seconds, f"entry {entry.entry}{withdrawn}", describe_entry(entry)))
    if show != "logbook":
        query = select(records.c.time_ms, records.c.payload).where(
            records.c.journal.in_(visit.gateway.journal_numbers),
            records.c.kind == "event",
            records.c.time_ms < round(until_s * 1000),
        )
        with visit.gateway.store.reading() as db:
            rows = db.execute(
                query.order_by(records.c.time_ms.desc(), records.c.seq.desc()).limit(_MOST_LINES + 1)
            )
            for time_ms, payload in rows:
                with contextlib.suppress(msgspec.DecodeError):  # `central verify` names it
                    text = "; ".join(describe_record(msgspec.json.decode(payload), visit.zone))
                    lines.append(HistoryLine(time_ms / 1000, "event", text[:_LONGEST_TEXT]))
    lines.sort(key=lambda line: -line.time_s)
    # The next page begins with the first line left out, so lines of the same moment are repeated and never lost.
    older_s = lines[_MOST_LINES].time_s + 0.001 if len(lines) > _MOST_LINES else None
    return visit.render("logbook.html", show=show, lines=lines[:_MOST_LINES], older_s=older_s)
