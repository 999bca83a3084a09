"""Whether two sets of gauzes are the same alloy."""

import re
from collections.abc import Iterable, Iterator

from central.findings import Finding
from central.hours.values import Hours
from central.plant.model import Campaign
from central.plant.names import Gauze

_METALS = {"platinum": "pt", "rhodium": "rh", "palladium": "pd"}


def gauze_of(campaign: Campaign, hours: Hours) -> Gauze:
    """Return a campaign's gauzes as the plant file states them, or else as their certificate does."""
    stated, certified = campaign.gauze or Gauze(), hours.gauzes.get(campaign.name, Gauze())
    return Gauze(stated.supplier or certified.supplier, stated.composition or certified.composition)


def alloy(composition: str) -> frozenset[tuple[str, float]] | str:
    """Return a composition in a form that can be compared.

    "Pt 93, Rh 7" and "7 % Rh / 93 % Pt" are equal. A wording that is not metals and shares compares as text.
    """
    text = composition.casefold()
    metals = [_METALS.get(word, word) for word in re.findall(r"[^\W\d_]+", text)]
    shares = [float(number.replace(",", ".")) for number in re.findall(r"\d+(?:[.,]\d+)?", text)]
    if metals and len(set(metals)) == len(metals) == len(shares):
        return frozenset(zip(metals, shares, strict=True))
    return "".join(text.split())


def changed_composition(campaign: Campaign, earlier: Iterable[Campaign], hours: Hours) -> bool | None:
    """Return whether none of the earlier campaigns used this alloy; None if that is not known."""
    composition = gauze_of(campaign, hours).composition
    before = {alloy(text) for other in earlier if (text := gauze_of(other, hours).composition)}
    return alloy(composition) not in before if composition and before else None


def gauze_findings(campaign: Campaign, earlier: list[Campaign], hours: Hours) -> Iterator[Finding]:
    """Yield findings for a certificate that disagrees, an unknown composition and a new supplier."""
    gauze, at = gauze_of(campaign, hours), f"Campaign {campaign.name}:"
    certified = hours.gauzes.get(campaign.name, gauze).composition
    if certified and alloy(certified) != alloy(gauze.composition):
        message = (
            f'{at} the plant file gives the gauzes as "{gauze.composition}", their certificate as '
            f'"{certified}".'
        )
        yield Finding("warning", "gauze_clash", message + " The plant file is followed; correct one of them.")
    if changed_composition(campaign, earlier, hours) is None:
        message = (
            f"{at} its gauze composition cannot be compared with earlier ones, and is taken as unchanged."
        )
        yield Finding("warning", "gauze_unknown", message + " Give each campaign's gauze.")
    suppliers = {gauze_of(other, hours).supplier.strip().casefold() for other in earlier} - {""}
    if gauze.supplier and suppliers and gauze.supplier.strip().casefold() not in suppliers:
        yield Finding(
            "note", "gauze_supplier", f'{at} the gauzes come from a new supplier, "{gauze.supplier}".'
        )
