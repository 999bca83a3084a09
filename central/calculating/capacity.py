"""Compares a year's production with design capacity, where the data do not show all of it."""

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
    span, capacity_t = timeline.years[year], plant.general.design_capacity_t or np.inf
    made_t = np.where(timeline.stopped[span], 0, acid_t_per_h[span] * timeline.operating[span])
    before, after = timeline.hours_beyond(year)
    seen = int((~np.isnan(made_t)).sum())
    unseen = before + len(made_t) - seen + after * whole_year
    if str(year) in plant.general.acid_outside_data_t or not (seen and unseen):
        return
    seen_t = float(np.nansum(made_t))
    likely_t = seen_t * (seen + unseen) / seen
    message = (
        f"{year}: the data show no production for {unseen:,} hours of the year. At the rate of the others it "
        f"made {format_number(likely_t, 0)} t, against a design capacity of "
        f"{format_number(capacity_t, 0)} t. State what those hours made "
        f"as acid_outside_data_t = {{ {year} = … }} under [plant]."
    )
    if likely_t > capacity_t:
        times = iso_utc(timeline.new_year_s(year)), iso_utc(timeline.new_year_s(year + 1))
        share = 1 - capacity_t / likely_t if whole_year else (likely_t - capacity_t) / seen_t
        yield Finding(
            "warning", "capacity_unknown", message, *times, unseen, None, credited_t * min(share, 1)
        )
    elif before:
        yield Finding("note", "capacity_unknown", message)
