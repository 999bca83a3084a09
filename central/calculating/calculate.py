"""The three methodologies behind one call."""

from central.hours.values import Hours
from central.methods.am0034.calculation import Am0034Calculation, calculate_am0034
from central.methods.am0051.calculation import Am0051Calculation, calculate_am0051
from central.methods.eu_ets.calculation import EuEtsCalculation, calculate_eu_ets
from central.plant.model import Plant
from central.plant.names import Method

Calculation = Am0034Calculation | Am0051Calculation | EuEtsCalculation


def calculate(method: Method, plant: Plant, hours: Hours) -> Calculation:
    """Raises InputError where the plant file lacks what the method needs. Thin data only gives findings."""
    match method:
        case "am0034":
            return calculate_am0034(plant, hours)
        case "am0051":
            return calculate_am0051(plant, hours)
        case "eu-ets":
            return calculate_eu_ets(plant, hours)
