"""The parts of a monitoring report that AM0034 and AM0051 share: project, totals and instruments."""

from collections.abc import Sequence
from typing import Protocol

from central.calculating.monitoring import Monitoring
from central.calculating.result import Result
from central.plant.model import Project
from central.plant.names import LABELS
from central.reports.audit_trail import calibrations_table, qal2_table
from central.reports.local_times import local_period
from central.reports.steps import ReportStep
from central.reports.tables import WHOLE, TableField, cell_text, table
from config.numbers import format_number
from config.times import epoch_seconds, time_zone

_NOT_GIVEN = "not given"


class CreditedYear(Protocol):
    """The totals of the part of a calendar year that is within the monitoring period."""

    @property
    def start(self) -> str: ...
    @property
    def end(self) -> str: ...
    @property
    def baseline_tco2e(self) -> float | None: ...
    @property
    def project_tco2e(self) -> float | None: ...
    @property
    def reductions_tco2e(self) -> float | None: ...


def project_cover(result: Result, methodology: str) -> list[tuple[str, str]]:
    """Return the rows with which a monitoring report opens."""
    monitoring = result.monitoring or Monitoring(project=Project())
    project, zone = monitoring.project, time_zone(result.time_zone)
    crediting_period = monitoring_period = ""
    if crediting := project.crediting_period:
        crediting_period = local_period(crediting.start_s, crediting.end_s, zone)
    if monitoring.start and monitoring.end:
        monitoring_period = local_period(epoch_seconds(monitoring.start), epoch_seconds(monitoring.end), zone)
    rows = [
        ("Plant", result.plant),
        ("Project", project.title),
        ("Project reference", project.reference),
        ("Project participant", project.participant),
        ("Methodology", methodology),
        ("Crediting period", crediting_period),
        ("Monitoring period", monitoring_period and f"{monitoring_period} ({result.time_zone})"),
    ]
    return [(label, text or _NOT_GIVEN) for label, text in rows]


def monitoring_sections(
    result: Result, years: Sequence[CreditedYear], reductions_tco2e: float | None
) -> list[ReportStep]:
    """Return the sections on the period's emissions, the ex-ante estimate, the instruments and the calibrations."""
    monitoring = result.monitoring or Monitoring(project=Project())
    return [
        _emissions_section(result, years, reductions_tco2e),
        _estimate_section(monitoring, reductions_tco2e),
        _instruments_section(monitoring),
        _calibrations_section(result),
    ]


def _emissions_section(
    result: Result, years: Sequence[CreditedYear], total_tco2e: float | None
) -> ReportStep:
    zone = time_zone(result.time_zone)
    rows = [
        (
            local_period(epoch_seconds(year.start), epoch_seconds(year.end), zone),
            year.baseline_tco2e,
            year.project_tco2e,
            year.reductions_tco2e,
        )
        for year in years
    ]
    if total_tco2e is not None:
        baseline_tco2e = sum(year.baseline_tco2e or 0 for year in years)
        rows.append(("Total", baseline_tco2e, sum(year.project_tco2e or 0 for year in years), total_tco2e))
    totals = table(
        rows,
        TableField("Period", lambda row: row[0]),
        TableField("Baseline emissions (tCO2e)", lambda row: row[1], WHOLE),
        TableField("Project emissions (tCO2e)", lambda row: row[2], WHOLE),
        TableField("Leakage (tCO2e)", lambda row: 0, WHOLE),
        TableField("Reductions (tCO2e)", lambda row: row[3], WHOLE),
    )
    text = "The methodology expects no leakage. Acid that is made beyond the design capacity earns no reductions."
    return ReportStep("Baseline emissions, project emissions and leakage", text, [], [totals])


def _estimate_section(monitoring: Monitoring, reductions_tco2e: float | None) -> ReportStep:
    title, estimate_tco2e = "Comparison with the ex-ante estimate", monitoring.ex_ante_tco2e
    if not estimate_tco2e or reductions_tco2e is None:
        return ReportStep(
            title, "The plant file gives no estimate under [project], or the period has no result.", [], []
        )
    difference_percent = format_number(100 * (reductions_tco2e / estimate_tco2e - 1), 1, signed=True)
    rows = [
        ("Estimated for a year (tCO2e)", cell_text(monitoring.project.ex_ante_tco2e_per_year, WHOLE)),
        ("Estimated for this period (tCO2e)", cell_text(estimate_tco2e, WHOLE)),
        ("Achieved in this period (tCO2e)", cell_text(reductions_tco2e, WHOLE)),
        ("Difference (%)", difference_percent),
    ]
    comparison = table(
        rows, TableField("Reductions", lambda row: row[0]), TableField("", lambda row: row[1], "s")
    )
    return ReportStep(
        title, "The yearly estimate is scaled by the period's days, over 365.", [], [comparison]
    )


def _instruments_section(monitoring: Monitoring) -> ReportStep:
    instruments = table(
        monitoring.instruments,
        TableField("Quantity", lambda instrument: LABELS[instrument.name]),
        TableField("Channel or column", "read_from"),
        TableField("Unit", "unit"),
        TableField("Availability", "availability", ".1%"),
    )
    text = "Availability is the share of the period's operating time that has a valid value."
    return ReportStep("Instruments", text, [], [instruments])


def _calibrations_section(result: Result) -> ReportStep:
    tables = [qal2_table(result), calibrations_table(result)]
    text = "These are the analyser's QAL2 functions, y = a + b·x, and the meters' calibrations, from the logbook."
    if not any(one.rows for one in tables):
        text = "These data hold no record of a calibration. The certificates must be attached."
    return ReportStep("Calibrations", text, [], tables)
