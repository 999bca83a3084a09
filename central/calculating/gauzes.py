"""Compares the gauzes of campaigns, because a change of alloy can change how much N2O the plant makes.

A gauze is described by the plant file or by an imported certificate. Parameters named `tolerance` are the
plant file's `gauze_tolerance_percent`, in percentage points.
"""

from collections.abc import Iterable, Iterator

import msgspec

from central.calculating.alloys import difference_within_tolerance, metal_shares
from central.findings import Finding, Severity
from central.hours.values import Hours
from central.plant.model import Campaign
from central.plant.names import GAUZE_CONSTRUCTION, Gauze

# In percentage points. A greater difference is more than the scatter of manufacture, so a tolerance that
# covers it needs the verifier's attention.
_USUAL_TOLERANCE = 0.5


def gauze_of(campaign: Campaign, hours: Hours) -> Gauze:
    """Return a campaign's gauzes as the plant file states them, or else as their certificate does."""
    stated = msgspec.structs.asdict(campaign.gauze or Gauze())
    certified = hours.gauzes.get(campaign.name, Gauze())
    return msgspec.structs.replace(certified, **{key: value for key, value in stated.items() if value})


def alloy(composition: str) -> frozenset[tuple[str, float]] | str:
    """Return a composition without its tolerances, in a form that can be tested for equality.

    "Pt 93, Rh 7" and "7 % Rh / 93 % Pt" are equal. A description with no shares is returned as text.
    """
    if shares := metal_shares(composition):
        return frozenset((metal, share.percent) for metal, share in shares.items())
    return "".join(composition.casefold().split())


def changed_composition(
    campaign: Campaign, earlier: Iterable[Campaign], hours: Hours, tolerance: float = 0.0
) -> bool | None:
    """Return whether none of the earlier campaigns used this alloy; None if that is not known."""
    differences = _differences(campaign, earlier, hours, tolerance)
    if not differences:
        return None
    return all(difference is None for difference in differences)


def gauze_findings(
    campaign: Campaign, earlier: list[Campaign], hours: Hours, tolerance: float = 0.0
) -> Iterator[Finding]:
    """Yield the findings about a campaign's gauzes, apart from a new alloy, which each methodology reports."""
    gauze = gauze_of(campaign, hours)
    where = f"Campaign {campaign.name}:"
    certified = hours.gauzes.get(campaign.name, gauze).composition
    if certified and difference_within_tolerance(certified, gauze.composition, tolerance) is None:
        message = (
            f'{where} the plant file gives the gauzes as "{gauze.composition}", their certificate as '
            f'"{certified}".'
        )
        yield Finding("warning", "gauze_clash", message + " The plant file is followed.").advising(
            "Correct one of them."
        )

    differences = _differences(campaign, earlier, hours, tolerance)
    if differences and all(difference is None for difference in differences):
        yield from _unread_findings(campaign, earlier, hours)
    if not differences:
        message = (
            f"{where} its gauze composition cannot be compared with earlier ones, and is taken as unchanged."
        )
        yield Finding("warning", "gauze_unknown", message).advising("Give each campaign's gauze.")
    elif nearest := min((difference for difference in differences if difference is not None), default=0):
        severity: Severity = "warning" if nearest > _USUAL_TOLERANCE else "note"
        message = (
            f'{where} its gauze composition, "{gauze.composition}", differs from an earlier one by '
            f"{nearest:g} percentage points. That is within the tolerance, so it counts as the same alloy."
        )
        yield Finding(severity, "gauze_within_tolerance", message)

    shares = metal_shares(gauze.composition) or {}
    if (widest := max((share.tolerance for share in shares.values()), default=0)) > _USUAL_TOLERANCE:
        message = f'{where} "{gauze.composition}" allows ±{widest:g} percentage points, which covers different alloys.'
        yield Finding("warning", "gauze_imprecise", message).advising(
            "Give the composition from the certificate."
        )

    earlier_gauzes = [gauze_of(other, hours) for other in earlier]
    if _is_new("supplier", gauze, earlier_gauzes):
        yield Finding(
            "note", "gauze_supplier", f'{where} the gauzes come from a new supplier, "{gauze.supplier}".'
        )
    if changed := [key for key in GAUZE_CONSTRUCTION if _is_new(key, gauze, earlier_gauzes)]:
        message = f"{where} the gauzes differ from the earlier ones: {gauze.construction(changed)}."
        yield Finding("note", "gauze_construction", message)


def _unread_findings(campaign: Campaign, earlier: list[Campaign], hours: Hours) -> Iterator[Finding]:
    """Say if an alloy counts as new only because a composition with numbers in it could not be read."""
    compositions = (gauze_of(other, hours).composition for other in (campaign, *earlier))
    for composition in dict.fromkeys(compositions):
        if any(map(str.isdigit, composition)) and not metal_shares(composition):
            message = (
                f'Campaign {campaign.name}: "{composition}" does not give each metal\'s share, so it was compared '
                'as text. If the alloy is unchanged, write it like "Pt 93, Rh 7".'
            )
            yield Finding("note", "gauze_not_read", message)


def _differences(
    campaign: Campaign, earlier: Iterable[Campaign], hours: Hours, tolerance: float
) -> list[float | None]:
    """Compare a campaign's alloy with each earlier one that is known. Empty if none can be compared."""
    composition = gauze_of(campaign, hours).composition
    earlier_compositions = [gauze_of(other, hours).composition for other in earlier]
    return [
        difference_within_tolerance(composition, other, tolerance)
        for other in earlier_compositions
        if composition and other
    ]


def _is_new(key: str, gauze: Gauze, earlier: list[Gauze]) -> bool:
    """Return whether a gauze's supplier or detail differs from that of every earlier gauze that states it."""

    def comparable(described: Gauze) -> object:
        value = getattr(described, key)
        return value.strip().casefold() if isinstance(value, str) else value

    stated_earlier = {comparable(other) for other in earlier} - {"", None}
    return bool(comparable(gauze) and stated_earlier) and comparable(gauze) not in stated_earlier
