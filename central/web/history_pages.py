"""The pages of a gateway's history: findings and corrections, QAL3 charts, and the logbook with events.

`with_page_context` passes each view the gateway's `PageContext` as `visit`.
"""

import contextlib
from datetime import tzinfo
from typing import Any, NamedTuple

import msgspec
from flask import Blueprint, request
from sqlalchemy import select

from central.collecting.journal_reading import logbook
from central.corrections.log import in_force
from central.reports.findings_table import finding_rows
from central.store.schema import records
from central.web.charts import control_figure
from central.web.page_context import PageContext, choice, fleet, with_page_context
from central.web.span import DAY_S, Span, span_from
from gateway.evidence.event_text import describe_record
from gateway.validation.entries import LogbookEntry, in_effect
from gateway.validation.entry_text import describe_entry
from gateway.validation.history import ChartHistory, plots_of

history = Blueprint("history", __name__)
_LINES_PER_PAGE = 300
_MAX_TEXT_LENGTH = 2000


class HistoryLine(NamedTuple):
    """One line of the logbook page: a logbook entry or an event."""

    time_s: float
    what: str  # "event", or "entry" with its number
    text: str


def _logbook_entries(page: PageContext) -> list[LogbookEntry]:
    with page.gateway.store.reading() as db:
        return logbook(db, page.gateway.known)


@history.get("/gateway/<name>/findings")
@with_page_context("pages")
def findings(visit: PageContext) -> str:
    """Show one year's findings, and all corrections in force."""
    with visit.gateway.store.reading() as db:
        corrections = in_force(db, visit.row.name)
    year = visit.year(visit.chosen_year())
    return visit.render(
        "findings.html", year=year, rows=finding_rows(year.findings, visit.zone), corrections=corrections
    )


@history.get("/gateway/<name>/qal3")
@with_page_context("pages")
def qal3(visit: PageContext) -> str:
    """Show one channel's QAL3 control charts, by default for the 90 days up to its last logbook entry."""
    channel = choice("channel", visit.glance.qal3)
    entries = _logbook_entries(visit)
    times = [entry.seconds for entry in entries if entry.channel == channel] or [fleet().clock()]
    default_span = Span(max(min(times), max(times) - 90 * DAY_S) - DAY_S / 2, max(times) + DAY_S / 2)
    span = span_from(request.args, visit.zone, default_span)
    chart_history = None
    points = {}
    if channel:
        start_ms, end_ms = int(1000 * span.start_s), int(1000 * span.end_s)
        chart_history = ChartHistory.of(channel, entries, visit.gateway.site, start_ms, end_ms)
        points = _charts_by_point(chart_history, span, visit.zone)
    return visit.render("qal3.html", channel=channel, span=span, history=chart_history, points=points)


def _charts_by_point(chart_history: ChartHistory, span: Span, zone: tzinfo) -> dict[str, Any]:
    """Return the checks, the charts and the present state for each point (zero, span) that has checks."""
    points = {}
    for point, rows in chart_history.rows.items():
        if rows:
            times = [row.entry.seconds for row in rows]
            plots = {
                plot.title: control_figure(plot, times, span, zone)
                for plot in plots_of(rows, chart_history.constants)
            }
            points[point] = {"rows": rows, "plots": plots, "advice": chart_history.state_of(point)}
    return points


@history.get("/gateway/<name>/logbook")
@with_page_context("pages")
def logbook_page(visit: PageContext) -> str:
    """Show the newest logbook entries and events before the time `to` in the URL."""
    now_s = fleet().clock()
    show = choice("show", ("all", "logbook", "events"))
    until_s = span_from(request.args, visit.zone, Span(now_s, now_s + DAY_S)).end_s
    lines = []
    if show != "events":
        lines += _entry_lines(visit, until_s)
    if show != "logbook":
        lines += _event_lines(visit, until_s)
    lines.sort(key=lambda line: -line.time_s)
    older_s = None
    if len(lines) > _LINES_PER_PAGE:
        # The next page starts at the time of the first line left out. Lines with that same time may then
        # appear twice, but none is skipped.
        older_s = lines[_LINES_PER_PAGE].time_s + 0.001
    return visit.render("logbook.html", show=show, lines=lines[:_LINES_PER_PAGE], older_s=older_s)


def _entry_lines(page: PageContext, until_s: float) -> list[HistoryLine]:
    entries = _logbook_entries(page)
    numbers_in_effect = {entry.entry for entry in in_effect(entries)}
    lines = []
    for entry in entries:
        if entry.seconds < until_s:
            withdrawn = "" if entry.entry in numbers_in_effect else " (withdrawn)"
            lines.append(HistoryLine(entry.seconds, f"entry {entry.entry}{withdrawn}", describe_entry(entry)))
    return lines


def _event_lines(page: PageContext, until_s: float) -> list[HistoryLine]:
    """Return the newest events before `until_s`: one more than fit a page, to show whether there are more."""
    query = select(records.c.time_ms, records.c.payload).where(
        records.c.journal.in_(page.gateway.journal_numbers),
        records.c.kind == "event",
        records.c.time_ms < round(until_s * 1000),
    )
    newest_first = query.order_by(records.c.time_ms.desc(), records.c.seq.desc())
    lines = []
    with page.gateway.store.reading() as db:
        for time_ms, payload in db.execute(newest_first.limit(_LINES_PER_PAGE + 1)):
            with contextlib.suppress(msgspec.DecodeError):  # `central verify` reports a damaged record
                text = "; ".join(describe_record(msgspec.json.decode(payload), page.zone))
                lines.append(HistoryLine(time_ms / 1000, "event", text[:_MAX_TEXT_LENGTH]))
    return lines
