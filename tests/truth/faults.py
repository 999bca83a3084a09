"""What goes wrong with the simulated plant's instruments."""

from typing import NamedTuple

import numpy as np

from tests.truth.plant import PER_DAY, PER_HOUR

KINDS = ("dead", "stuck", "zero", "spiking", "out_of_range", "scaled")
# These affect the analyser only. When abatement fails, the plant truly emits more.
EVENTS = ("drawing_air", "abatement_fails")
_SCALES = (0.7, 0.7, 1.3, 1.3, 0.5, 1.964, 1 / 1.964, 3.6, 0.1, 10, 1000, 0.001)


class Fault(NamedTuple):
    name: str
    kind: str
    first_day: float
    days: float
    size: float = 0.0  # a factor; for drawing air, the share of the sample that is tail gas

    @property
    def samples(self):
        first = round(self.first_day * PER_DAY)
        return slice(first, first + max(1, round(self.days * PER_DAY)))


def draw(chance, names, first_day, last_day):
    """Draw one fault or a pair, of ten minutes to four weeks."""
    choices = [(name, kind) for kind in KINDS for name in names]
    choices += [("n2o", kind) for kind in (*KINDS, *EVENTS, *EVENTS)]  # it matters most
    picks = chance.integers(len(choices), size=chance.integers(1, 3))
    faults = []
    for name, kind in (choices[pick] for pick in picks):
        # Half are drawn from the long ones, since few short ones can move a run by 0.5 %.
        shortest = chance.choice([1 / PER_DAY, 1])
        days = min(np.exp(chance.uniform(np.log(shortest), np.log(28))), last_day - first_day)
        start = chance.uniform(first_day, last_day - days)
        if faults and chance.random() < 0.6:  # one cause for both
            start, days = faults[0].first_day, faults[0].days
        sizes = {
            "scaled": _SCALES,
            "spiking": (0, 0.5, 1.5, 3),
            "out_of_range": (-1, 1),
            "drawing_air": (0, 0.3, 0.7),
        }
        faults.append(
            Fault(name, kind, float(start), float(days), float(chance.choice(sizes.get(kind, [0]))))
        )
    return faults


def fail_abatement(plant, faults):
    """Change the plant's true emissions, and so the readings of its healthy instruments."""
    for fault in faults:
        if fault.kind == "abatement_fails":
            at = fault.samples
            plant.readings["n2o"][at] *= plant.unabated[at] / np.maximum(plant.true["n2o"][at], 1e-9)
            plant.true["n2o"][at] = plant.unabated[at]


def spoil(plant, faults):
    """Return the readings with these faults. NaN means that the instrument did not reply."""
    readings = {name: values.copy() for name, values in plant.readings.items()}
    for fault in faults:
        values, size = readings[fault.name][fault.samples], fault.size
        match fault.kind:
            case "dead":
                values[:] = np.nan
            case "stuck":
                values[:] = values[0]
            case "zero":
                values[:] = 0
            case "spiking":
                values[plant.chance.random(len(values)) < plant.chance.uniform(0.2, 1.5) / PER_HOUR] *= size
            case "out_of_range":
                values[:] = plant.tops[fault.name] * (1.2 if size > 0 else -0.25)
            case "scaled":
                values *= size
            case "drawing_air":
                values *= size
                if "o2" in readings:
                    readings["o2"][fault.samples] = size * readings["o2"][fault.samples] + (1 - size) * 20.9
            case "abatement_fails" if fault.first_day > plant.gauze_days[1]:
                values[:] = np.minimum(values, 1.05 * plant.abated_top)  # as far as the analyser goes
    return readings
