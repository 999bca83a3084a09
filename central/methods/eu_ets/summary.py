"""Builds the summary that opens every EU ETS report: the headlines and the main tables."""

from central.methods.eu_ets.annual_report import annex_x_items, cover
from central.methods.eu_ets.results import EuEtsResult
from central.reports.summary import Headline, Summary
from central.reports.tables import TONNES, WHOLE, TableField, cell_text, table


def _headlines(result: EuEtsResult) -> list[Headline]:
    if not result.years:
        return []
    year = result.years[-1]
    completeness = "complete" if year.complete else "incomplete"
    remark = "(provisional)" if year.provisional else ""
    return [
        Headline(f"Emissions in {year.year}", cell_text(year.tco2e, WHOLE), "tCO2e"),
        Headline(f"N2O in {year.year}", cell_text(year.n2o_t, TONNES), "t"),
        Headline(f"Data of {year.year}", completeness, remark, alarming=not year.complete),
    ]


def summarise_eu_ets(result: EuEtsResult) -> Summary:
    """Return the latest year's headlines, the tables of years and sources, and the annual report."""
    sources = table(
        result.sources,
        TableField("Year", "year"),
        TableField("Source", "source"),
        TableField("N2O (t)", "n2o_t", TONNES),
        TableField("Operating (h)", "operating_hours", ",.1f"),
        TableField("Substituted (h)", "substituted_hours", WHOLE),
        TableField("Complete", "complete"),
    )
    more_tables = [sources] if result.sources else []
    return Summary(
        "N2O emissions under the EU ETS",
        _headlines(result),
        table(
            result.years,
            TableField("Year", "year"),
            TableField("N2O (t)", "n2o_t", TONNES),
            TableField("GWP", "gwp", "g"),
            TableField("tCO2e", "tco2e", WHOLE),
            TableField("Operating (h)", "operating_hours", ",.1f"),
            TableField("Substituted (h)", "substituted_hours", WHOLE),
            TableField("Mean (kg/h)", "mean_kg_per_h", TONNES),
            TableField("kg/t acid", "kg_per_t_acid", TONNES),
            TableField("Complete", "complete"),
        ),
        more_tables,
        annex_x_items(result),
        cover(result),
        "Annual emissions report",
        "Annex X of Regulation 2018/2066",
    )
