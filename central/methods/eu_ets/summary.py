"""What every form of an EU ETS report opens with."""

from central.methods.eu_ets.annual_report import annual_report
from central.methods.eu_ets.results import EuEtsResult
from central.reports.summary import Headline, Summary
from central.reports.tables import TONNES, WHOLE, TableField, shown, table


def summarise_eu_ets(result: EuEtsResult) -> Summary:
    headlines = []
    for year in result.years[-1:]:
        standing = "complete" if year.complete else "incomplete"
        headlines = [
            Headline(f"Emissions in {year.year}", shown(year.tco2e, WHOLE), "tCO2e"),
            Headline(f"N2O in {year.year}", shown(year.n2o_t, TONNES), "t"),
            Headline(f"Data of {year.year}", standing, "(provisional)" * year.provisional, not year.complete),
        ]
    sources = table(
        result.sources,
        TableField("Year", "year"),
        TableField("Source", "source"),
        TableField("N2O (t)", "n2o_t", TONNES),
        TableField("Operating (h)", "operating_hours", ",.1f"),
        TableField("Substituted (h)", "substituted_hours", WHOLE),
        TableField("Complete", "complete"),
    )
    return Summary(
        "N2O emissions under the EU ETS",
        headlines,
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
        [sources] if result.sources else [],
        [annual_report(result)],
    )
