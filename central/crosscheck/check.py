"""The one call."""

from central.crosscheck.spells import Spell
from central.hours.values import Hours
from central.plant.model import Plant


def cross_check(hours: Hours, plant: Plant) -> list[Spell]:
    """Every spell in which an instrument leaves the plant's own relations, in order of time."""
    return []
