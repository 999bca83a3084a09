"""What every form of an EU ETS report opens with."""

from central.methods.eu_ets.annual_report import annual_report
from central.methods.eu_ets.results import EuEtsResult
from central.reports.summary import Headline, Summary
from central.reports.tables import TONNES, WHOLE, Field, shown, table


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
        Field("Year", "year"),
        Field("Source", "source"),
        Field("N2O (t)", "n2o_t", TONNES),
        Field("Operating (h)", "operating_hours", ",.1f"),
        Field("Substituted (h)", "substituted_hours", WHOLE),
        Field("Complete", "complete"),
    )
    return Summary(
        "N2O emissions under the EU ETS",
        headlines,
        table(
            result.years,
            Field("Year", "year"),
            Field("N2O (t)", "n2o_t", TONNES),
            Field("GWP", "gwp", "g"),
            Field("tCO2e", "tco2e", WHOLE),
            Field("Operating (h)", "operating_hours", ",.1f"),
            Field("Substituted (h)", "substituted_hours", WHOLE),
            Field("Mean (kg/h)", "mean_kg_per_h", TONNES),
            Field("kg/t acid", "kg_per_t_acid", TONNES),
            Field("Complete", "complete"),
        ),
        [sources] if result.sources else [],
        [annual_report(result)],
    )
