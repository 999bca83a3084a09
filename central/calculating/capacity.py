"""Checks a year's production against design capacity when the data do not cover the whole year.

Production beyond design capacity earns no reductions. Production in the hours without data is therefore
estimated, at the mean rate of the other hours.
"""

from collections.abc import Iterator

import numpy as np

from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.plant.model import Plant
from central.plant.names import Floats
from config.numbers import format_number
from config.times import iso_utc


def acid_outside_data_t(plant: Plant, year: int) -> float:
    """Return the tonnes of acid that the plant file states for a year's hours outside the data."""
    return plant.general.acid_outside_data_t.get(str(year), 0.0)


def capacity_findings(
    plant: Plant,
    timeline: PreparedHours,
    acid_t_per_h: Floats,
    year: int,
    credited_t: float,
    *,
    whole_year: bool,
) -> Iterator[Finding]:
    """Warn if the hours with no production data probably take a year beyond design capacity.

    `credited_t` is the year's credited N2O. Hours after the end of the data count only with `whole_year`.
    """
    span = timeline.years[year]
    capacity_t = plant.general.design_capacity_t or np.inf
    hourly_acid_t = np.where(timeline.stopped[span], 0, acid_t_per_h[span] * timeline.operating[span])
    hours_before_data, hours_after_data = timeline.hours_beyond(year)
    known_hours = int((~np.isnan(hourly_acid_t)).sum())
    unknown_hours = hours_before_data + len(hourly_acid_t) - known_hours
    if whole_year:
        unknown_hours += hours_after_data
    if str(year) in plant.general.acid_outside_data_t or not (known_hours and unknown_hours):
        return
    known_t = float(np.nansum(hourly_acid_t))
    estimated_t = known_t * (known_hours + unknown_hours) / known_hours
    message = (
        f"{year}: the data show no production for {unknown_hours:,} hours of the year. At the rate of the "
        f"other hours, the plant made {format_number(estimated_t, 0)} t, against a design capacity of "
        f"{format_number(capacity_t, 0)} t."
    )
    action = (
        f"State the production of the missing hours as acid_outside_data_t = {{ {year} = … }} under [plant]."
    )
    if estimated_t > capacity_t:
        times = iso_utc(timeline.new_year_s(year)), iso_utc(timeline.new_year_s(year + 1))
        excess_share = 1 - capacity_t / estimated_t if whole_year else (estimated_t - capacity_t) / known_t
        affected_t = credited_t * min(excess_share, 1)
        yield Finding(
            "warning", "capacity_unknown", message, *times, unknown_hours, None, affected_t
        ).advising(action)
    elif hours_before_data:
        yield Finding("note", "capacity_unknown", message).advising(action)
