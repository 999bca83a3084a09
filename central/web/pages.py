"""The main pages, which lead from all gateways down to one hour's samples.

The URL holds the whole state of a page, so every page can be bookmarked. `with_page_context` passes each view the
gateway's `PageContext` as `visit`.
"""

import contextlib
from typing import Any

import msgspec
import numpy as np
from flask import Blueprint, render_template, request

from central.findings import Finding
from central.plant.names import HOUR_S
from central.reports.findings_table import finding_rows
from central.summary.calendar import edges
from central.summary.output import label
from central.summary.periods import PeriodTotals
from central.summary.plants import names_behind_tonnes
from central.web.charts import step_labels, tonnes_figure, trend_figure
from central.web.fleet import period_contains
from central.web.live import latest_values
from central.web.morning import day_starting, limits_in_force, yesterday_span
from central.web.page_context import PageContext, choice, fleet, with_page_context
from central.web.records import RecordBrowser
from central.web.series import Trend
from central.web.span import DAY_S, LONGEST_S, Span, span_from
from central.web.trend import channel_units, trend_of
from central.web.years import SUBSTITUTED, YearView
from config.errors import InputError
from config.times import epoch_seconds, iso_utc

pages = Blueprint("pages", __name__)
_PRESETS_S = {"Hour": HOUR_S, "Day": DAY_S, "Week": 7 * DAY_S, "Month": 30 * DAY_S, "Year": 365 * DAY_S}


@pages.get("/")
def overview() -> str:
    """Show all gateways, with those that have alarms first."""
    rows = fleet().rows()
    now_s = fleet().clock()
    rows.sort(key=lambda row: not row.alarms)
    months = [row.glance.month for row in rows if row.glance and period_contains(row.glance.month, now_s)]
    months_with_tonnes = [month for month in months if month and month.n2o_t is not None]
    return render_template("overview.html", rows=rows, months=months_with_tonnes)


def _chosen_channel(page: PageContext) -> str:
    """Return the channel in the URL. The default is the N2O channel, or "" if there are no channels."""
    n2o = page.gateway.plant.source_name("n2o")
    return choice("channel", sorted(channel_units(page.gateway), key=lambda name: name != n2o))


def _chart_values(page: PageContext, trend: Trend, overlay: Trend | None = None) -> dict[str, Any]:
    """Return the template variables for a trend's chart, and for the table of its steps."""
    links = _step_links(page, trend)
    table_rows = []
    if links:
        means = np.where(np.isnan(trend.values.mean), trend.imported, trend.values.mean)
        columns = (means, trend.values.low, np.fmax(trend.values.high, trend.at_least), trend.used)
        labels = step_labels(trend, page.zone)
        table_rows = list(zip(labels, links, *(column.tolist() for column in columns), strict=True))
    return {
        "trend": trend,
        "figure": trend_figure(trend, page.zone, links, overlay),
        "is_empty": np.isnan(
            np.concatenate(
                [trend.values.mean, trend.values.left_out, trend.used, trend.imported, trend.at_least]
            )
        ).all(),
        "steps": table_rows,
    }


def _step_links(page: PageContext, trend: Trend) -> list[str] | None:
    """Return a URL for each step: a week or day leads to its hours, and an hour to its record."""
    if trend.step in ("day", "week"):
        spans = map(Span, trend.starts.tolist(), trend.ends.tolist())
        return [
            page.link("pages.trend", channel=trend.channel, **span.query, **page.overlay) for span in spans
        ]
    if trend.step in ("hour", "record"):
        hours_s = (trend.starts // HOUR_S * HOUR_S).tolist()
        return [page.link("pages.hour", start=iso_utc(hour_s), channel=trend.channel) for hour_s in hours_s]
    return None


@pages.get("/gateway/<name>")
@with_page_context("pages")
def trend(visit: PageContext) -> str:
    """Show the morning's figures, and a channel's trend with any overlay, by default for the last 30 days."""
    channel = _chosen_channel(visit)
    span = visit.span(30 * DAY_S)
    presets = {name: visit.latest(seconds) for name, seconds in _PRESETS_S.items()}
    chart = {}
    overlay = choice("with", channel_units(visit.gateway)) if visit.overlay else ""
    if channel:
        years = visit.years(span)
        second = trend_of(visit.gateway, overlay, span, years) if overlay not in ("", channel) else None
        chart = _chart_values(visit, trend_of(visit.gateway, channel, span, years), second)
    return visit.render(
        "trend.html",
        channel=channel,
        channels=channel_units(visit.gateway),
        span=span,
        presets=presets | {"All": visit.latest(min(visit.whole.seconds, LONGEST_S))},
        overlay=overlay,
        **_live_values(visit),
        **chart,
    )


@pages.get("/gateway/<name>/live")
@with_page_context("pages")
def live(visit: PageContext) -> str:
    """Show the trend page without its chart, which is small enough to fetch every few seconds."""
    return visit.render("live.html", channel=request.args.get("channel"), **_live_values(visit))


def _live_values(page: PageContext) -> dict[str, Any]:
    """Return the template variables for the morning's figures and the latest values."""
    gateway, now_s = page.gateway, fleet().clock()
    year = page.year(page.year_numbers[-1])
    yesterday = Span(*yesterday_span(gateway.plant, now_s))
    day = None
    n2o_mg_nm3 = np.zeros(0)
    for view in page.years(yesterday):  # on New Year's Day, that is not the latest year
        day = day_starting(view.days.periods if view.days else [], yesterday.start_s)
        if "n2o" in view.used:
            in_day = (view.starts >= yesterday.start_s) & (view.starts < yesterday.end_s)
            n2o_mg_nm3 = view.used["n2o"][in_day & (view.used["operating"] > 0) & ~np.isnan(view.used["n2o"])]
    highest_mg_nm3 = float(n2o_mg_nm3.max()) if len(n2o_mg_nm3) else None
    alarm_mg_nm3 = fleet().alarm_limit_mg_nm3(gateway.name)
    rows = finding_rows(year.findings, page.zone)
    return {
        "readings": latest_values(gateway, page.row.pulse.online, now_s),
        "yesterday": day,
        "yesterday_span": yesterday,
        "yesterday_missing_hours": _missing_hours(day, yesterday, page.whole),
        "outlook": fleet().outlook(gateway, year),
        "limits": limits_in_force(gateway.plant, alarm_mg_nm3, page.glance.year, highest_mg_nm3, now_s),
        # That a year is not over yet is no news in the morning.
        "open_rows": [
            row
            for row in rows
            if row.finding.state in ("error", "open") and row.finding.code != "provisional"
        ],
        "year_fault": year.fault,
        "measured_share": _measured_share(page),
    }


def _measured_share(page: PageContext) -> float | None:
    """Return the month's lowest availability among the instruments that its tonnes come from."""
    month = page.row.month_to_now
    availability = month.availability if month else {}
    shares = (availability[name] for name in names_behind_tonnes(page.gateway.plant, availability))
    return min((share for share in shares if share is not None), default=None)


def _missing_hours(day: PeriodTotals | None, span: Span, recorded: Span) -> int:
    """Return the hours of a day that have no result, also those before the first record and after the last."""
    recorded_s = max(min(span.end_s, recorded.end_s) - max(span.start_s, recorded.start_s), 0)
    return (day.unaccounted_hours if day else 0) + round((span.seconds - recorded_s) / HOUR_S)


@pages.get("/gateway/<name>/hour/<start>")
@with_page_context("pages")
def hour(visit: PageContext, start: str) -> str:
    """Show one hour: how its tonnes were calculated, its samples, and its record, which is verified now."""
    start_s = span_from({"from": start}, visit.zone, Span(0, HOUR_S)).start_s // HOUR_S * HOUR_S
    span = Span(start_s, start_s + HOUR_S)
    channel = _chosen_channel(visit)
    browser = RecordBrowser(visit.gateway)
    years = visit.years(span)
    records_by_id = {f"{sealed.journal.id}:{sealed.seq}": sealed for sealed in browser.sealed_records(span)}
    chosen = records_by_id.get(choice("record", records_by_id))
    members = None
    if chosen and chosen.record:
        with contextlib.suppress(msgspec.DecodeError):
            members = msgspec.json.decode(chosen.payload)
    checks = browser.checks(chosen) if chosen else []
    chart = {}
    if channel:
        chart = _chart_values(visit, trend_of(visit.gateway, channel, span, years))
    return visit.render(
        "hour.html",
        channel=channel,
        span=span,
        day=Span(*edges("day", start_s, start_s, visit.zone)),
        used=_values_used(years, start_s),
        substituted=_substituted_names(years, span),
        findings=[finding for year in years for finding in year.findings if _applies_to(finding, span)],
        records_by_id=records_by_id,
        chosen=chosen,
        members=members,
        checks=checks,
        **chart,
    )


def _values_used(years: list[YearView], start_s: float) -> dict[str, float]:
    """Return, by name, the values that the calculation used for one hour."""
    used = {}
    for year in years:
        for row in np.flatnonzero(year.starts == start_s):
            used = {
                name: float(column[row]) for name, column in year.used.items() if np.isfinite(column[row])
            }
    return used


def _substituted_names(years: list[YearView], span: Span) -> set[str | None]:
    names = set()
    for year in years:
        for mark in year.marks:
            if mark.lane == SUBSTITUTED and mark.start_s < span.end_s and mark.end_s > span.start_s:
                names.add(mark.name)
    return names


def _applies_to(finding: Finding, span: Span) -> bool:
    """Return whether a finding is a warning or an error whose period overlaps the time range."""
    if finding.severity == "note" or not (finding.start and finding.end):
        return False
    return epoch_seconds(finding.start) < span.end_s and epoch_seconds(finding.end) > span.start_s


@pages.get("/gateway/<name>/figures")
@with_page_context("pages")
def figures(visit: PageContext) -> str:
    """Show a year's totals by month or, with `month` in the URL, one month's totals by day."""
    year = visit.year(visit.chosen_year())
    month = request.args.get("month")
    total, periods = _total_and_periods(year, month)
    if month:
        labels = [label(day, "day") for day in periods]
        spans = [Span(epoch_seconds(day.start), epoch_seconds(day.end)) for day in periods]
        links = [visit.link("pages.trend", **span.query) for span in spans]
    else:
        labels = [label(period, "month") for period in periods]
        links = [visit.link("pages.figures", year=year.number, month=text) for text in labels]
    figure = tonnes_figure(periods, labels, links, visit.zone) if periods else None
    return visit.render(
        "figures.html",
        year=year,
        month=month,
        total=total,
        periods=list(zip(labels, links, periods, strict=True)),
        figure=figure,
    )


def _total_and_periods(year: YearView, month: str | None) -> tuple[PeriodTotals | None, list[PeriodTotals]]:
    """Return the year's total and its months or, given a month such as "2026-03", its total and its days."""
    if not (year.months and year.days):
        return None, []
    if not month:
        return next(iter(year.months.years), None), year.months.periods
    for total in year.months.periods:
        if label(total, "month") == month:
            return total, [day for day in year.days.periods if label(day, "month") == month]
    raise InputError(f"{year.number} has no record in that month")
