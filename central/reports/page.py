"""Renders a calculation as one printable HTML page, from the template page.html.

The plots are embedded as SVG images, so the page needs no other file and no network.
"""

import base64
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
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
from central.reports.audit_trail import audit_trail_sections
from central.reports.findings_table import finding_rows
from central.reports.local_times import with_local_times
from central.reports.reconciliation import waterfall
from central.reports.steps import MethodSection
from central.reports.summary import ERROR_NOTICE, SYNTHETIC, draft_text, summarise
from central.reports.tables import FINE, WHOLE, TableField, TextTable, table
from config.times import local_text

_MAX_TABLE_ROWS = 500
_IN_MONITORING_REPORT = ("QAL2", "Calibrations")  # these tables of the audit trail are at its front


def render_page(calculation: Calculation | CombinedCalculation) -> str:
    """Return the HTML of a calculation's report."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {
        "subscripts": _subscripts,
        "image": _data_url,
        "local": partial(with_local_times, zone=calculation.plant.zone),
    }
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    result = calculation.result
    starts, zone = calculation.tonnes.starts, calculation.plant.zone
    data_period = []
    if len(starts):
        data_period = [local_text(int(edge_s), zone) for edge_s in (starts[0], starts[-1] + HOUR_S)]
    return environment.from_string(template).render(
        result=result,
        summary=summarise(result),
        synthetic_notice=SYNTHETIC,
        error_notice=ERROR_NOTICE,
        data_period=data_period,
        draft_lines=draft_text(result),
        findings=finding_rows(result.findings, zone),
        zone=calculation.plant.general.time_zone,
        sources=[_source_context(name, source) for name, source in sources_of(calculation).items()],
        waterfall=waterfall(result.reconciliation),
        audit_trail=[
            section
            for section in audit_trail_sections(result)
            if not (result.monitoring and section.sheet in _IN_MONITORING_REPORT)
        ],
        max_table_rows=_MAX_TABLE_ROWS,
    )


def _source_context(name: str, calculation: Calculation) -> dict[str, object]:
    """Return the template's variables for one emission source. `name` is empty if it is the only source."""
    section: MethodSection = part_of(calculation.result.method, "account")(calculation)
    timeline = calculation.timeline
    heading_prefix = f"{name}: " if name else ""
    return {
        "heading_prefix": heading_prefix,
        "section": section,
        "plots": list(_hourly_plots(calculation, section)),
        "status_table": _status_table(section, calculation.result.fates),
        "qal3_plots": list(_qal3_plots(timeline)),
        "qal3_signals": _qal3_signals_table(timeline),
        "origins": _origins_table(timeline),
    }


def _subscripts(text: str) -> Markup:
    """Return the text as escaped HTML, with the "ab" of each "X_ab" as a subscript."""
    return Markup(re.sub(r"_([A-Za-z0-9]+)", r"<sub>\1</sub>", str(escape(text))))


def _data_url(svg: str) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def _hourly_plots(calculation: Calculation, section: MethodSection) -> Iterator[tuple[str, str]]:
    """Yield the title and SVG of the plots of hourly values, emission factors and availability.

    The plots cover the time that counts in the result, which does not include the historical campaigns.
    """
    timeline = calculation.timeline
    is_counted = ~np.isin(calculation.fates, (HourStatus.HISTORY, HourStatus.OUTSIDE))
    if methodology(calculation.result.method).credits:
        is_counted &= ~timeline.within(*calculation.plant.campaigns_as("historical"))
    counted_rows = np.flatnonzero(is_counted)
    if not len(counted_rows):
        return
    span = slice(counted_rows[0], counted_rows[-1] + 1)
    for series in section.series:
        statuses = calculation.fates if series.fates is None else series.fates
        yield series.title, plots.hourly_plot(timeline, span, series.used, statuses, series.unit)
    if any(factor is not None for factors in section.factors.values() for factor in factors):
        yield section.factors_title, plots.factor_plot(section.factor_names, section.factors)
    measured = {series.title: series.measured for series in section.series}
    title = "Availability of measured values, not counting stops"
    yield title, plots.availability_plot(timeline, span, measured)


def _qal3_plots(timeline: PreparedHours) -> Iterator[tuple[str, str]]:
    """Yield each channel that has zero and span checks, with the SVG of their plot."""
    checks = timeline.hours.qal3
    for channel in sorted({check.channel for check in checks}):
        yield channel, plots.qal3_plot([check for check in checks if check.channel == channel])


def _status_table(section: MethodSection, totals: dict[str, int]) -> TextTable:
    """Return the number of hours with each status: the methodology's rows, and then the totals."""

    def count_field(status: str) -> TableField:
        return TableField(status.replace("_", " ").capitalize(), lambda row: row[1].get(status, 0), WHOLE)

    rows = [*section.fates, ("All hours", totals)]
    return table(rows, TableField("", lambda row: row[0]), *map(count_field, totals))


def _qal3_signals_table(timeline: PreparedHours) -> TextTable:
    """Return the zero and span checks on which a QAL3 control chart gave a signal."""
    return table(
        [check for check in timeline.hours.qal3 if check.verdict != "ok"],
        TableField("Time", lambda check: local_text(check.time, timeline.zone)),
        TableField("Channel", "channel"),
        TableField("Point", "point"),
        TableField("Reference", "reference", FINE),
        TableField("Measured", "measured", FINE),
        TableField("Unit", "unit"),
        TableField("Signal", "verdict"),
    )


def _origins_table(timeline: PreparedHours) -> TextTable:
    """Return, for each quantity, the number of hours that came from each origin."""
    counts = []
    for name, origins in timeline.hours.origins.items():
        counts += [(name, origin, count) for origin, count in sorted(Counter(origins).items()) if origin]
    return table(
        counts,
        TableField("Values of", lambda row: row[0]),
        TableField("Origin", lambda row: row[1]),
        TableField("Hours", lambda row: row[2], WHOLE),
    )
