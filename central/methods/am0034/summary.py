"""What every form of an AM0034 report opens with."""

from central.methods.am0034.results import Am0034Result, Baseline
from central.reports.summary import Headline, Summary, reductions_headline
from central.reports.tables import FACTOR, TONNES, WHOLE, TableField, moment, shown, table


def _standing(baseline: Baseline) -> str:
    if baseline.ef is None:
        return "no result"
    return "INVALID" if not baseline.valid else "valid" if baseline.tested else "not fully tested"


def summarise_am0034(result: Am0034Result) -> Summary:
    standing = _standing(result.baseline)
    invalid = [b.name or "" for b in result.baselines if not b.valid and b.name != result.baseline.name]
    aside = f"({result.baseline.name}; INVALID: {', '.join(invalid)})" if invalid else ""
    unabated_t = sum(
        f.n2o_t_at_stake or 0 for f in result.findings if f.code == "catalyst_out" and not f.answer
    )
    unabated = Headline(
        "Of them, with the catalyst out",
        shown(unabated_t * result.gwp, WHOLE),
        "tCO2e, which cannot be claimed",
        True,
    )
    years = table(
        result.years,
        TableField("Year", "year"),
        TableField("From (UTC)", lambda year: moment(year.start)),
        TableField("Until", lambda year: moment(year.end)),
        TableField("Credited acid (t)", "credited_acid_t", WHOLE),
        TableField("Reductions (tCO2e)", "reductions_tco2e", WHOLE),
    )
    return Summary(
        f"emission reductions by AM0034, edition {result.edition}",
        [
            reductions_headline(result, result.reductions_tco2e),
            *[unabated] * bool(unabated_t),
            Headline("Baseline factor", shown(result.baseline.ef, FACTOR), "t N2O/t HNO3"),
            Headline("Baseline", standing, aside, alarming=standing != "valid" or bool(invalid)),
        ],
        table(
            result.campaigns,
            TableField("Campaign", "name"),
            TableField("N2O (t)", "n2o_t", TONNES),
            TableField("Acid (t)", "acid_t", WHOLE),
            TableField("EF (t/t)", "ef", FACTOR),
            TableField("EF applied", "ef_applied", FACTOR),
            TableField("EF baseline", "ef_baseline", FACTOR),
            TableField("Reductions (tCO2e)", "reductions_tco2e", WHOLE),
        ),
        [years] if result.years else [],
    )
