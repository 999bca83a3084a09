"""One self-contained, printable HTML page."""

import base64
import re
from collections import Counter
from collections.abc import Iterator
from importlib import resources

import jinja2
import numpy as np
from markupsafe import Markup, escape

from central.calculating.hour_status import HourStatus
from central.calculating.result import Calculation, CombinedCalculation, sources_of
from central.hours.prepared import PreparedHours
from central.methodologies import methodology, part_of
from central.plant.names import HOUR_S
from central.reports import plots
from central.reports.audit_trail import trail
from central.reports.steps import MethodSection
from central.reports.summary import CANNOT_STAND, SYNTHETIC, period_text, summarise
from central.reports.tables import FINE, WHOLE, TableField, TextTable, moment, table
from config.times import iso_utc

_MOST_ROWS = 500


def render_page(calculation: Calculation | CombinedCalculation) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"subscripts": _subscripts, "image": _data_url}
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    result, starts = calculation.result, calculation.tonnes.starts
    return environment.from_string(template).render(
        result=result,
        summary=summarise(result),
        synthetic=SYNTHETIC,
        cannot_stand=CANNOT_STAND,
        period=[moment(iso_utc(int(edge))) for edge in (starts[0], starts[-1] + HOUR_S)]
        if len(starts)
        else [],
        reported=period_text(result),
        zone=calculation.plant.general.time_zone,
        sources=[_source(name, own) for name, own in sources_of(calculation).items()],
        trail=trail(result),
        most_rows=_MOST_ROWS,
    )


def _source(name: str, calculation: Calculation) -> dict[str, object]:
    account: MethodSection = part_of(calculation.result.method, "account")(calculation)
    timeline = calculation.timeline
    channels = sorted({check.channel for check in timeline.hours.qal3})
    return {
        "prefix": name and f"{name}: ",
        "account": account,
        "figures": list(_figures(calculation, account)),
        "fates": _fates(account, calculation.result.fates),
        "qal3_figures": [
            (channel, plots.qal3_plot([c for c in timeline.hours.qal3 if c.channel == channel]))
            for channel in channels
        ],
        "qal3_signals": _qal3_signals(timeline),
        "origins": _origins(timeline),
    }


def _subscripts(text: str) -> Markup:
    return Markup(re.sub(r"_([A-Za-z0-9]+)", r"<sub>\1</sub>", str(escape(text))))


def _data_url(svg: str) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def _figures(calculation: Calculation, account: MethodSection) -> Iterator[tuple[str, str]]:
    timeline, fates = calculation.timeline, calculation.fates
    counting = ~np.isin(fates, (HourStatus.HISTORY, HourStatus.OUTSIDE))
    if methodology(calculation.result.method).credits:
        counting &= ~timeline.within(*calculation.plant.campaigns_as("historical"))
    if not len(hours := np.flatnonzero(counting)):
        return
    span = slice(hours[0], hours[-1] + 1)
    for series in account.series:
        own = fates if series.fates is None else series.fates
        yield series.title, plots.hourly_plot(timeline, span, series.used, own, series.unit)
    if any(factor is not None for factors in account.factors.values() for factor in factors):
        yield account.factors_title, plots.factor_plot(account.factor_names, account.factors)
    measured = {series.title: series.measured for series in account.series}
    title = "Availability of measured values, stops aside"
    yield title, plots.availability_plot(timeline, span, measured)


def _fates(account: MethodSection, totals: dict[str, int]) -> TextTable:
    def count_of(key: str) -> TableField:
        return TableField(key.replace("_", " ").capitalize(), lambda row: row[1].get(key, 0), WHOLE)

    return table(
        [*account.fates, ("All hours", totals)], TableField("", lambda row: row[0]), *map(count_of, totals)
    )


def _qal3_signals(timeline: PreparedHours) -> TextTable:
    return table(
        [check for check in timeline.hours.qal3 if check.verdict != "ok"],
        TableField("Time (UTC)", lambda check: moment(iso_utc(check.time))),
        TableField("Channel", "channel"),
        TableField("Point", "point"),
        TableField("Reference", "reference", FINE),
        TableField("Measured", "measured", FINE),
        TableField("Unit", "unit"),
        TableField("Signal", "verdict"),
    )


def _origins(timeline: PreparedHours) -> TextTable:
    counts = [
        (name, origin, count)
        for name, origins in timeline.hours.origins.items()
        for origin, count in sorted(Counter(origins).items())
        if origin
    ]
    return table(
        counts,
        TableField("Values of", lambda row: row[0]),
        TableField("Origin", lambda row: row[1]),
        TableField("Hours", lambda row: row[2], WHOLE),
    )
