"""The way down from all gateways to one hour's samples. Each view's whole state is in its address."""

import contextlib
from typing import Any

import msgspec
import numpy as np
from flask import Blueprint, render_template, request

from central.findings import Finding
from central.plant.names import HOUR_S
from central.summary.calendar import edges
from central.summary.output import label
from central.web.charts import step_labels, tonnes_figure, trend_figure
from central.web.fleet import holds
from central.web.live import readings_of
from central.web.page_context import PageContext, choice, fleet, of_gateway
from central.web.records import RecordBrowser
from central.web.series import Trend
from central.web.span import DAY_S, LONGEST_S, Span, span_from
from central.web.trend import channel_units, trend_of
from central.web.years import SUBSTITUTED
from config.errors import InputError
from config.times import epoch_seconds, iso_utc

pages = Blueprint("pages", __name__)
_PRESETS_S = {"Hour": HOUR_S, "Day": DAY_S, "Week": 7 * DAY_S, "Month": 30 * DAY_S, "Year": 365 * DAY_S}


@pages.get("/")
def overview() -> str:
    rows, now_s = fleet().rows(), fleet().clock()
    rows.sort(key=lambda row: not row.alarms)
    months = [row.glance.month for row in rows if row.glance and holds(row.glance.month, now_s)]
    return render_template(
        "overview.html", rows=rows, months=[m for m in months if m and m.n2o_t is not None]
    )


def _chosen_channel(visit: PageContext) -> str:
    n2o = visit.gateway.plant.source_name("n2o")
    return choice("channel", sorted(channel_units(visit.gateway), key=lambda name: name != n2o))


def _chart(visit: PageContext, trend: Trend) -> dict[str, Any]:
    """A click on a step leads into it: from a week or a day to its hours, and from an hour to its record."""
    links = None
    if trend.step in ("day", "week"):
        spans = map(Span, trend.starts.tolist(), trend.ends.tolist())
        links = [visit.link("pages.trend", channel=trend.channel, **span.query) for span in spans]
    elif trend.step in ("hour", "record"):
        hours = (trend.starts // HOUR_S * HOUR_S).tolist()
        links = [visit.link("pages.hour", start=iso_utc(own), channel=trend.channel) for own in hours]
    columns = (trend.values.mean, trend.values.low, trend.values.high, trend.used)
    rows = (
        zip(step_labels(trend, visit.zone), links, *(own.tolist() for own in columns), strict=True)
        if links
        else ()
    )
    return {
        "trend": trend,
        "figure": trend_figure(trend, visit.zone, links),
        "is_empty": np.isnan(np.concatenate([trend.values.mean, trend.values.left_out, trend.used])).all(),
        "steps": list(rows),
    }


@pages.get("/gateway/<name>")
@of_gateway("pages")
def trend(visit: PageContext) -> str:
    channel, span = _chosen_channel(visit), visit.span(30 * DAY_S)
    presets = {name: visit.latest(seconds) for name, seconds in _PRESETS_S.items()}
    chart = _chart(visit, trend_of(visit.gateway, channel, span, visit.years(span))) if channel else {}
    return visit.render(
        "trend.html",
        channel=channel,
        channels=channel_units(visit.gateway),
        span=span,
        presets=presets | {"All": visit.latest(min(visit.whole.seconds, LONGEST_S))},
        readings=readings_of(visit.gateway, visit.row.pulse.online, fleet().clock()),
        **chart,
    )


@pages.get("/gateway/<name>/live")
@of_gateway("pages")
def live(visit: PageContext) -> str:
    """The trend's page without the trend: small enough to fetch every few seconds."""
    readings = readings_of(visit.gateway, visit.row.pulse.online, fleet().clock())
    return visit.render("live.html", channel=request.args.get("channel"), readings=readings)


@pages.get("/gateway/<name>/hour/<start>")
@of_gateway("pages")
def hour(visit: PageContext, start: str) -> str:
    start_s = span_from({"from": start}, visit.zone, Span(0, HOUR_S)).start_s // HOUR_S * HOUR_S
    span, channel, evidence = (
        Span(start_s, start_s + HOUR_S),
        _chosen_channel(visit),
        RecordBrowser(visit.gateway),
    )
    years, sealed = visit.years(span), evidence.sealed(span)
    by_place = {f"{own.journal.id}:{own.seq}": own for own in sealed}
    chosen, members = by_place.get(choice("record", by_place)), None
    if chosen and chosen.record:
        with contextlib.suppress(msgspec.DecodeError):
            members = msgspec.json.decode(chosen.payload)
    used: dict[str, float] = {}
    for year in years:
        for place in np.flatnonzero(year.starts == start_s):
            used = {
                name: float(column[place]) for name, column in year.used.items() if np.isfinite(column[place])
            }
    marks = [
        mark for year in years for mark in year.marks if mark.start_s < span.end_s and mark.end_s > start_s
    ]
    return visit.render(
        "hour.html",
        channel=channel,
        span=span,
        day=Span(*edges("day", start_s, start_s, visit.zone)),
        used=used,
        substituted={mark.name for mark in marks if mark.lane == SUBSTITUTED},
        findings=[own for year in years for own in year.findings if _is_about(own, span)],
        by_place=by_place,
        chosen=chosen,
        members=members,
        checks=evidence.checks(chosen) if chosen else [],
        **(_chart(visit, trend_of(visit.gateway, channel, span, years)) if channel else {}),
    )


def _is_about(finding: Finding, span: Span) -> bool:
    if finding.severity == "note" or not (finding.start and finding.end):
        return False
    return epoch_seconds(finding.start) < span.end_s and epoch_seconds(finding.end) > span.start_s


@pages.get("/gateway/<name>/figures")
@of_gateway("pages")
def figures(visit: PageContext) -> str:
    """A year by months, or with `month` one month by days."""
    year, month = visit.year(visit.chosen_year()), request.args.get("month")
    months = year.months.periods if year.months else []
    total, periods = next(iter(year.months.years if year.months else []), None), months
    if month and year.days:
        if (total := next((own for own in months if label(own, "month") == month), None)) is None:
            raise InputError(f"{year.number} has no record in that month")
        periods = [own for own in year.days.periods if label(own, "month") == month]

    def into(start: str, end: str) -> str:
        if month:
            return visit.link("pages.trend", **Span(epoch_seconds(start), epoch_seconds(end)).query)
        return visit.link("pages.figures", year=year.number, month=start[:7])

    labels = [label(own, "day" if month else "month") for own in periods]
    links = [into(own.start, own.end) for own in periods]
    return visit.render(
        "figures.html",
        year=year,
        month=month,
        total=total,
        periods=list(zip(labels, links, periods, strict=True)),
        figure=tonnes_figure(periods, labels, links, visit.zone) if periods else None,
    )
