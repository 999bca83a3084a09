"""Decides whether an hour has a reading every two minutes, as AM0051 requires for the NDF.

An hour passes if 80 % of its operating time has such readings, so that a daily check does not spoil it.
"""

import numpy as np

from central.imports.averaging import HourPieces
from central.imports.values import COVERAGE
from central.plant.names import HOUR_S, Floats, Mask
from config.site import Site
from drivers.tables.log import MeasurementLog

READING_INTERVAL_S = 120
LEAST_REGULAR_SHARE = 0.8 - 1e-9


def regular_share(coverage: float, channel: str, site: Site) -> float:
    """Return the share of a gateway's period that had a reading every two minutes, from its valid samples.

    A record does not say when its samples were taken. Missing ones are taken to lie together, unless a
    rotation explains them.
    """
    sample_s = site.gateway.sample_seconds
    if sample_s > READING_INTERVAL_S:
        return coverage * READING_INTERVAL_S / sample_s
    for rotation in site.rotation.values():
        if any(stream.channel == channel for stream in rotation.streams):
            cycle_s = rotation.dwell_seconds * len(rotation.streams)
            sampled_s = max(rotation.dwell_seconds - rotation.purge_seconds, sample_s)
            regular_s = min(sampled_s + READING_INTERVAL_S - sample_s, cycle_s)
            return min(coverage * cycle_s / sampled_s, 1) * regular_s / cycle_s
    return coverage


def read_coverage(log: MeasurementLog, name: str) -> list[float] | None:
    """Return the shares in the column NAME_coverage of hourly rows, or None without it. Per cent is accepted."""
    column = log.find(name + COVERAGE)
    if column is None:
        return None
    log.used.add(column.name)
    numbers = log.table.numbers(column.name)
    for index, number in enumerate(numbers):
        if number < 0 or number > 100:
            raise column.error(index, f"{number:g} is not a share of the hour; give 0 to 1, or per cent")
    if "%" in column.name or any(number > 1 for number in numbers):
        return [number / 100 for number in numbers]
    return numbers


def intermittent_hours(pieces: HourPieces, by_piece: Floats) -> Mask:
    """Return the hours of a file's series that lack a reading every two minutes."""
    has_value = ~np.isnan(by_piece)
    ends = pieces.starts + pieces.seconds
    # A reading serves for two minutes from its start, or for as long as its row lasts.
    served_until = np.where(has_value, np.maximum(ends, pieces.starts + READING_INTERVAL_S), -np.inf)
    served_s = (np.maximum.accumulate(served_until) - pieces.starts).clip(0, pieces.seconds)
    shares: Mask = pieces.total(served_s) < LEAST_REGULAR_SHARE * HOUR_S * pieces.operating
    return shares
