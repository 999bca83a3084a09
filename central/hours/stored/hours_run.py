"""Turns the hours run in each shift or day, from the plant's shift sheets, into an operating share for each hour.

A sheet says how long the plant ran, but not when. Hours whose share was measured or stated keep it. The rest
of the time goes to the other hours, first to those in which the instruments read most like a running plant.
Hours that read alike get equal shares. `central.operation` then treats the shares like any that a person
stated.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from msgspec.structs import replace

from central.arrays import quick_quantile
from central.findings import Finding
from central.hours.provenance import Provenance
from central.hours.stored.columns import HourColumn, finding_about_hours
from central.hours.stored.production import TotalPieces
from central.imports.log import ImportsInForce
from central.imports.values import OPERATING_HOURS
from central.operation import GAS_FLOWS
from central.plant.names import HOUR_S, POSSIBLE, Floats, Integers, Mask
from config.numbers import format_number

# An hour's level is 1 if its instruments read as in operation, and 0 if they read nothing. An instrument with
# no value counts as more likely to have run than one that reads zero.
_LEVEL_OF_NO_VALUE = 0.6
_RUNNING_LEVEL = 0.9
_STOPPED_LEVEL = 0.1
_TOLERANCE_H = 0.5  # for one shift or day; people round the hours that they write down
# Smaller differences count once they add up to this share of the hours run in 30 days.
_MONTHLY_TOLERANCE = 0.005
_MONTH_S = 30 * 24 * HOUR_S
_CONCENTRATIONS = ("n2o", "n2o_primary")
_LOAD_INSTRUMENTS = (*_CONCENTRATIONS, *GAS_FLOWS, "ammonia_flow")  # ammonia last
_STOPPED_N2O_MG_PER_NM3 = 20.0  # more than an analyser's zero drift


def covered_hour_starts(imported: ImportsInForce, offset_s: int) -> Integers:
    """Return the start of every hour for which a shift sheet states the hours run."""
    starts = [
        np.arange(total.start_s - (total.start_s - offset_s) % HOUR_S, total.end_s, HOUR_S)
        for total in imported.values.get(OPERATING_HOURS, ())
    ]
    return np.concatenate(starts) if starts else np.zeros(0, dtype=np.int64)


class HoursRunPlacer:
    """Writes the shift sheets' hours run into the column `operating`.

    `deducts_from_any_mean` is true for a methodology that multiplies the operating hours by a campaign's
    averages. Under the others, a stop is not deducted from an hour whose own means already include it.
    """

    def __init__(
        self,
        columns: Mapping[str, HourColumn],
        starts: Integers,
        imported: ImportsInForce,
        deducts_from_any_mean: bool,
    ) -> None:
        self._columns = columns
        self._starts = starts
        self._deducts_from_any_mean = deducts_from_any_mean
        totals = imported.values[OPERATING_HOURS]
        self._stated_h = np.array([total.value for total in totals])
        self._origins = np.array(
            [f"{imported.sources[total.source].file}, spread" for total in totals], dtype=object
        )
        self._month = np.array([(total.start_s - totals[0].start_s) // _MONTH_S for total in totals])
        self._pieces = TotalPieces(totals, starts)
        self._piece_h = self._pieces.seconds / HOUR_S
        # The hours that count in full although the plant stopped in them.
        self.includes_stop = np.zeros(len(starts), dtype=bool)

    def place(self) -> Iterator[Finding]:
        """Fill `operating` in place, and yield a warning wherever the sheets and the instruments disagree."""
        operating, pieces = self._columns["operating"], self._pieces
        # An hourly reading of ammonia cannot show a stop of part of an hour, so the sheet is preferred to it.
        by_hourly_ammonia = operating.has_provenance(Provenance.BY_AMMONIA) & np.isin(
            operating.values, (0, 1)
        )
        is_open = ~operating.known | operating.has_provenance(Provenance.ASSUMED) | by_hourly_ammonia
        open_h = self._piece_h * is_open[pieces.row]
        settled_h = pieces.sum_by_total(
            np.nan_to_num(operating.values[pieces.row]) * (self._piece_h - open_h)
        )
        readings, is_missing = self._relative_readings()
        has_reading = ~np.isnan(readings).all(axis=0)
        levels = np.where(is_missing, _LEVEL_OF_NO_VALUE, readings)
        level = (np.nansum(levels, axis=0) / np.maximum(np.sum(~np.isnan(levels), axis=0), 1)).round(1)
        placed_h = self._fill_by_level(self._stated_h - settled_h, open_h, level[pieces.row])

        covered_h = np.bincount(pieces.row, open_h, len(level))
        filled = covered_h > 0
        share = (np.bincount(pieces.row, placed_h, len(level)) / np.where(filled, covered_h, 1)).round(12)
        yield from self._measured_findings(self._stated_h - settled_h - pieces.sum_by_total(placed_h))
        yield from self._contradictions(placed_h, open_h, readings, is_missing)
        if not self._deducts_from_any_mean:
            self.includes_stop = filled & has_reading & (share > 0) & (share < 1) & (level < _RUNNING_LEVEL)
            self.includes_stop &= level > _STOPPED_LEVEL
            share[self.includes_stop] = 1
        origins = np.full(len(level), "", dtype=object)
        origins[pieces.row] = self._origins[pieces.total]
        operating.values[filled] = share[filled]
        operating.reasons[filled] = ""
        operating.mark(filled, origins[filled], Provenance.IMPORTED | Provenance.SPREAD)

    def _relative_readings(self) -> tuple[Floats, Mask]:
        """Return each instrument's readings as levels from 0 to 1, with one row for each instrument.

        The mask marks the values that are missing although the instrument gave others in the same shift.
        """
        pieces = self._pieces
        readings = np.full((len(_LOAD_INSTRUMENTS), len(self._starts)), np.nan)
        is_in_use = np.zeros(readings.shape, dtype=bool)
        for index, name in enumerate(_LOAD_INSTRUMENTS):
            if name not in self._columns:
                continue
            values = self._columns[name].values
            is_reading = (values > POSSIBLE[name][0] - 1) & (values <= POSSIBLE[name][1])
            values = np.where(is_reading, values, np.nan)
            if (values > 0).any():
                readings[index] = (values / self._low_load(name, values)).clip(0, 1)
                is_in_use[index] = (
                    self._on_hours(pieces.sum_by_total(is_reading[pieces.row].astype(float))) > 0
                )
        return readings, np.isnan(readings) & is_in_use

    def _low_load(self, name: str, values: Floats) -> Floats | float:
        """Return the reading from which an instrument shows a plant that ran for the whole hour."""
        pieces = self._pieces
        in_whole_shift = self._on_hours(self._stated_h - pieces.sum_by_total(self._piece_h)) >= 0
        running_values = values[(values > 0) & in_whole_shift]
        if len(running_values):
            low_load = quick_quantile(running_values, 0.1)
        else:
            low_load = quick_quantile(values[values > 0], 0.75)
        if name not in _CONCENTRATIONS:
            return low_load
        # A catalyst changes the concentration at full load, so each shift is compared with itself.
        highest = np.full(len(self._stated_h), np.nan)
        np.fmax.at(highest, pieces.total, values[pieces.row])
        return np.fmax(_RUNNING_LEVEL * self._on_hours(highest), min(low_load, _STOPPED_N2O_MG_PER_NM3))

    def _on_hours(self, by_total: Floats) -> Floats:
        """Return, for each hour, the value of the total that covers it; NaN where none does."""
        by_hour = np.full(len(self._starts), np.nan)
        by_hour[self._pieces.row] = by_total[self._pieces.total]
        return by_hour

    def _fill_by_level(self, remaining_h: Floats, open_h: Floats, level: Floats) -> Floats:
        """Return the hours run in each piece. Each total fills its open pieces from the highest level down."""
        pieces = self._pieces
        placed_h = np.zeros(len(open_h))
        remaining_h = remaining_h.clip(0)
        for tenth in np.unique(level)[::-1]:
            room_h = open_h * (level == tenth)
            total_room_h = pieces.sum_by_total(room_h)
            taken_h = np.minimum(remaining_h, total_room_h)
            placed_h += room_h * (taken_h / np.where(total_room_h > 0, total_room_h, 1))[pieces.total]
            remaining_h = remaining_h - taken_h
        return placed_h

    def _measured_findings(self, excess_h: Floats) -> Iterator[Finding]:
        """Warn of the shifts whose hours run differ from the operating time that was measured or stated."""
        message = (
            "The shift sheets' hours run differ from the measured operating time, by {h} h within {}. "
            "The measured time is used."
        )
        yield from self._warnings("hours_run_differ", message, excess_h, "Check the sheets.")

    def _contradictions(
        self, placed_h: Floats, open_h: Floats, readings: Floats, is_missing: Mask
    ) -> Iterator[Finding]:
        """Warn where a sheet states less time than every instrument shows, or more than any of them does."""
        pieces = self._pieces
        shares = np.where(readings >= _RUNNING_LEVEL, 1, np.where(readings <= _STOPPED_LEVEL, 0, readings))
        lowest = np.fmin.reduce(np.where(is_missing, 0, shares), axis=0)
        at_most = np.where(is_missing, 1, shares)
        # Ammonia is often a spot reading, which misses a short stop. It counts here only if nothing else does.
        highest = np.fmax.reduce(at_most[:-1], axis=0)
        highest = np.where(np.isnan(highest), at_most[-1], highest)
        too_few_h = pieces.sum_by_total(np.nan_to_num(lowest, nan=0)[pieces.row] * open_h - placed_h)
        too_many_h = pieces.sum_by_total(placed_h - np.nan_to_num(highest, nan=1)[pieces.row] * open_h)
        for doubtful_h, problem in (
            (too_few_h, "stops of {h} h that the instruments do not show"),
            (too_many_h, "{h} h of operation while the instruments show a stop"),
        ):
            message = f"The shift sheets state {problem}, within {{}}. The sheets are followed."
            yield from self._warnings(
                "hours_run_doubted", message, doubtful_h.clip(0), "Correct or explain them."
            )

    def _warnings(self, code: str, message: str, difference_h: Floats, action: str) -> Iterator[Finding]:
        """Yield one warning for the totals whose differences are too large, singly or over 30 days."""
        difference_h = difference_h.round(9)
        is_large = np.abs(difference_h) > _TOLERANCE_H
        small_sums_h = np.abs(np.bincount(self._month, difference_h * ~is_large))
        limits_h = np.maximum(_MONTHLY_TOLERANCE * np.bincount(self._month, self._stated_h), _TOLERANCE_H)
        counts = is_large | ((difference_h != 0) & (small_sums_h > limits_h)[self._month])
        if not counts.any():
            return
        total_h = float(np.abs(difference_h[counts]).sum())
        starts = self._starts[self._pieces.row[counts[self._pieces.total]]]
        message = message.replace("{h}", format_number(total_h, 1))
        # The tonnes affected follow from the hours, and only the difference is in doubt.
        yield replace(
            finding_about_hours("warning", code, message, starts, "operating", action),
            hours=math.ceil(total_h),
        )
