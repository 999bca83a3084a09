"""Every methodology behind one call."""

from central.calculating.result import Calculation
from central.hours.values import Hours
from central.methodologies import Method, part_of
from central.plant.model import Plant


def calculate(method: Method, plant: Plant, hours: Hours) -> Calculation:
    """Raises InputError where the plant file lacks what the method needs. Thin data only gives findings."""
    calculation: Calculation = part_of(method, "calculate")(plant, hours)
    return calculation
