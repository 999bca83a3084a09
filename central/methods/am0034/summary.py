"""What every form of an AM0034 report opens with."""

from central.methods.am0034.results import Am0034Result, Baseline
from central.reports.summary import Headline, Summary
from central.reports.tables import FACTOR, TONNES, WHOLE, Field, shown, table


def _standing(baseline: Baseline) -> str:
    if baseline.ef is None:
        return "no result"
    return "INVALID" if not baseline.valid else "valid" if baseline.tested else "not fully tested"


def summarise_am0034(result: Am0034Result) -> Summary:
    standing = _standing(result.baseline)
    invalid = [b.name or "" for b in result.baselines if not b.valid and b.name != result.baseline.name]
    aside = f"({result.baseline.name}; INVALID: {', '.join(invalid)})" if invalid else ""
    return Summary(
        f"emission reductions by AM0034, edition {result.edition}",
        [
            Headline("Reductions", shown(result.reductions_tco2e, WHOLE), "tCO2e"),
            Headline("Baseline factor", shown(result.baseline.ef, FACTOR), "t N2O/t HNO3"),
            Headline("Baseline", standing, aside, alarming=standing != "valid" or bool(invalid)),
        ],
        table(
            result.campaigns,
            Field("Campaign", "name"),
            Field("N2O (t)", "n2o_t", TONNES),
            Field("Acid (t)", "acid_t", WHOLE),
            Field("EF (t/t)", "ef", FACTOR),
            Field("EF applied", "ef_applied", FACTOR),
            Field("EF baseline", "ef_baseline", FACTOR),
            Field("Reductions (tCO2e)", "reductions_tco2e", WHOLE),
        ),
    )
