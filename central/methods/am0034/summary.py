"""Builds the summary that opens every AM0034 report: the headlines and the main tables."""

from central.methods.am0034.results import Am0034Result, Baseline
from central.reports.local_times import local_time
from central.reports.monitoring_report import monitoring_sections, project_cover
from central.reports.summary import Headline, Summary, reductions_headline
from central.reports.tables import FACTOR, TONNES, WHOLE, TableField, cell_text, table
from config.times import time_zone


def validity_label(baseline: Baseline) -> str:
    """Return a baseline's standing. One that passed only the tests that could be made is not called valid."""
    if baseline.ef is None:
        return "no result"
    if not baseline.valid:
        return "INVALID"
    return "valid" if baseline.tested else "not fully tested"


def _headlines(result: Am0034Result) -> list[Headline]:
    headlines = [reductions_headline(result, result.reductions_tco2e)]
    unabated_t = sum(
        finding.n2o_t_at_stake or 0
        for finding in result.findings
        if finding.code == "catalyst_out" and not finding.answer
    )
    if unabated_t:
        tco2e = cell_text(unabated_t * result.gwp, WHOLE)
        headlines.append(
            Headline("Of them, with the catalyst out", tco2e, "tCO2e, which cannot be claimed", alarming=True)
        )
    answered_t = sum(
        one.n2o_t_at_stake or 0 for one in result.findings if one.code == "catalyst_out" and one.answer
    )
    if answered_t:  # an answer changes no tonnes, and may well confirm that the catalyst was out
        tco2e = cell_text(answered_t * result.gwp, WHOLE)
        headlines.append(
            Headline("Of them, with the catalyst in doubt", tco2e, "tCO2e; see the answer", alarming=True)
        )
    headlines.append(Headline("Baseline factor", cell_text(result.baseline.ef, FACTOR), "t N2O/t HNO3"))

    validity = validity_label(result.baseline)
    others = [baseline for baseline in result.baselines if baseline.name != result.baseline.name]
    other_invalid = [baseline for baseline in others if not baseline.valid and not baseline.replaced_by]
    remarks = [f"INVALID: {baseline.name}" for baseline in other_invalid]
    remarks += [f"{one.name} is replaced by {one.replaced_by}" for one in others if one.replaced_by]
    remark = f"({'; '.join([result.baseline.name or '', *remarks])})" if remarks else ""
    headlines.append(
        Headline("Baseline", validity, remark, alarming=validity != "valid" or bool(other_invalid))
    )
    return headlines


def summarise_am0034(result: Am0034Result) -> Summary:
    """Return the headlines, the table of project campaigns and the table of calendar years."""
    zone = time_zone(result.time_zone)
    years = table(
        result.years,
        TableField("Year", "year"),
        TableField("From", lambda year: local_time(year.start, zone)),
        TableField("Until", lambda year: local_time(year.end, zone)),
        TableField("Credited acid (t)", "credited_acid_t", WHOLE),
        TableField("Reductions (tCO2e)", "reductions_tco2e", WHOLE),
    )
    more_tables = [years] if result.years else []
    return Summary(
        f"emission reductions by AM0034, edition {result.edition}",
        _headlines(result),
        table(
            [one for one in result.campaigns if not result.period or one.credited_acid_t != 0],
            TableField("Campaign", "name"),
            TableField("N2O (t)", "n2o_t", TONNES),
            TableField("Acid (t)", "acid_t", WHOLE),
            TableField("EF (t/t)", "ef", FACTOR),
            TableField("EF applied", "ef_applied", FACTOR),
            TableField("EF baseline", "ef_baseline", FACTOR),
            TableField("Reductions (tCO2e)", "reductions_tco2e", WHOLE),
        ),
        more_tables,
        monitoring_sections(result, result.years, result.reductions_tco2e),
        project_cover(result, f"AM0034, edition {result.edition}"),
        "Monitoring report",
        "The monitoring period",
    )
