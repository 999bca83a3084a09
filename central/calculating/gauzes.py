"""Compares the gauzes of campaigns, because a change of alloy can change how much N2O the plant makes.

A composition is free text from the plant file or from an imported certificate.
"""

import re
from collections.abc import Iterable, Iterator

from central.findings import Finding
from central.hours.values import Hours
from central.plant.model import Campaign
from central.plant.names import Gauze

_METAL_SYMBOLS = {"platinum": "pt", "rhodium": "rh", "palladium": "pd"}


def gauze_of(campaign: Campaign, hours: Hours) -> Gauze:
    """Return a campaign's gauzes as the plant file states them, or else as their certificate does."""
    stated = campaign.gauze or Gauze()
    certified = hours.gauzes.get(campaign.name, Gauze())
    return Gauze(stated.supplier or certified.supplier, stated.composition or certified.composition)


def alloy(composition: str) -> frozenset[tuple[str, float]] | str:
    """Return a composition in a form that can be compared.

    "Pt 93, Rh 7" and "7 % Rh / 93 % Pt" are equal. Any other kind of description is compared as text.
    """
    text = composition.casefold()
    metals = [_METAL_SYMBOLS.get(word, word) for word in re.findall(r"[^\W\d_]+", text)]
    shares = [float(number.replace(",", ".")) for number in re.findall(r"\d+(?:[.,]\d+)?", text)]
    if metals and len(set(metals)) == len(metals) == len(shares):
        return frozenset(zip(metals, shares, strict=True))
    return "".join(text.split())


def changed_composition(campaign: Campaign, earlier: Iterable[Campaign], hours: Hours) -> bool | None:
    """Return whether none of the earlier campaigns used this alloy; None if that is not known."""
    composition = gauze_of(campaign, hours).composition
    earlier_compositions = (gauze_of(other, hours).composition for other in earlier)
    earlier_alloys = {alloy(text) for text in earlier_compositions if text}
    if not composition or not earlier_alloys:
        return None
    return alloy(composition) not in earlier_alloys


def gauze_findings(campaign: Campaign, earlier: list[Campaign], hours: Hours) -> Iterator[Finding]:
    """Yield findings for a certificate that disagrees, an unknown composition and a new supplier."""
    gauze = gauze_of(campaign, hours)
    where = f"Campaign {campaign.name}:"
    certified = hours.gauzes.get(campaign.name, gauze).composition
    if certified and alloy(certified) != alloy(gauze.composition):
        message = (
            f'{where} the plant file gives the gauzes as "{gauze.composition}", their certificate as '
            f'"{certified}".'
        )
        yield Finding("warning", "gauze_clash", message + " The plant file is followed; correct one of them.")
    if changed_composition(campaign, earlier, hours) is None:
        message = (
            f"{where} its gauze composition cannot be compared with earlier ones, and is taken as unchanged."
        )
        yield Finding("warning", "gauze_unknown", message + " Give each campaign's gauze.")
    suppliers = {gauze_of(other, hours).supplier.strip().casefold() for other in earlier} - {""}
    if gauze.supplier and suppliers and gauze.supplier.strip().casefold() not in suppliers:
        yield Finding(
            "note", "gauze_supplier", f'{where} the gauzes come from a new supplier, "{gauze.supplier}".'
        )
