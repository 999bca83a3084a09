"""Builds the summary that opens every AM0051 report: the headlines and the table of years."""

from central.methods.am0051.results import Am0051Result
from central.reports.monitoring_report import monitoring_sections, project_cover
from central.reports.summary import Headline, Summary, reductions_headline
from central.reports.tables import WHOLE, TableField, cell_text, table


def summarise_am0051(result: Am0051Result) -> Summary:
    """Return the total reductions, the latest NDF in force, and each year's totals."""
    return Summary(
        "emission reductions by AM0051, version 02",
        [
            reductions_headline(result, result.reductions_tco2e),
            Headline("Latest NDF in force", cell_text(result.ndf_in_force, ".5f")),
        ],
        table(
            result.years,
            TableField("Year", "year"),
            TableField("Baseline (tCO2e)", "baseline_tco2e", WHOLE),
            TableField("Project (tCO2e)", "project_tco2e", WHOLE),
            TableField("Year's acid (t)", "acid_t", WHOLE),
            TableField("Within capacity", "capacity_share", ".5f"),
            TableField("Reductions (tCO2e)", "reductions_tco2e", WHOLE),
        ),
        (),
        monitoring_sections(result, result.years, result.reductions_tco2e),
        project_cover(result, "AM0051, version 02"),
        "Monitoring report",
        "The monitoring period",
    )
