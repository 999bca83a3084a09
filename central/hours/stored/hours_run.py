"""Turns the hours run in each shift or day, from the plant's shift sheets, into an operating share for each hour.

A sheet says how long the plant ran, but not when. Hours whose share was measured or stated keep it. The rest
of the time goes to the other hours, first to those in which the instruments read most like a running plant.
Hours that read alike get equal shares. `central.operation` then treats the shares like any that a person
stated.
"""

from collections.abc import Iterator, Mapping

import numpy as np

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

_LOAD_INSTRUMENTS = ("n2o", "n2o_primary", "ammonia_flow", *GAS_FLOWS)
# An hour's level is 1 if its instruments read as in operation, and 0 if they read nothing. An instrument with
# no value counts as more likely to have run than one that reads zero.
_LEVEL_OF_NO_VALUE = 0.6
_RUNNING_LEVEL = 0.9
_STOPPED_LEVEL = 0.1
_TOLERANCE_H = 0.5  # for one shift or day; people round the hours that they write down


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
        level, has_reading = self._levels()
        placed_h = self._fill_by_level(self._stated_h - settled_h, open_h, level[pieces.row])

        covered_h = np.bincount(pieces.row, open_h, len(level))
        filled = covered_h > 0
        share = (np.bincount(pieces.row, placed_h, len(level)) / np.where(filled, covered_h, 1)).round(12)
        yield from self._measured_findings(self._stated_h - settled_h - pieces.sum_by_total(placed_h))
        yield from self._contradictions(share, np.where(filled & has_reading, level, np.nan))
        if not self._deducts_from_any_mean:
            self.includes_stop = filled & has_reading & (share > 0) & (share < 1) & (level < _RUNNING_LEVEL)
            self.includes_stop &= level > _STOPPED_LEVEL
            share[self.includes_stop] = 1
        origins = np.full(len(level), "", dtype=object)
        origins[pieces.row] = self._origins[pieces.total]
        operating.values[filled] = share[filled]
        operating.reasons[filled] = ""
        operating.mark(filled, origins[filled], Provenance.IMPORTED | Provenance.SPREAD)

    def _levels(self) -> tuple[Floats, Mask]:
        """Return how much each hour's readings resemble operation, in tenths, and the hours with a reading."""
        pieces = self._pieces
        in_whole_shift = np.zeros(len(self._starts), dtype=bool)
        in_whole_shift[pieces.row] = (self._stated_h >= pieces.sum_by_total(self._piece_h))[pieces.total]
        has_reading = np.zeros(len(self._starts), dtype=bool)
        levels = []
        for name in _LOAD_INSTRUMENTS:
            if name not in self._columns:
                continue
            values = self._columns[name].values
            is_reading = (values > POSSIBLE[name][0] - 1) & (values <= POSSIBLE[name][1])
            is_positive = is_reading & (values > 0)
            if (is_positive & in_whole_shift).any():
                low_load = quick_quantile(values[is_positive & in_whole_shift], 0.1)
            elif is_positive.any():
                low_load = quick_quantile(values[is_positive], 0.75)
            else:
                continue
            has_reading |= is_reading
            levels.append(self._level_of(np.where(is_reading, values / low_load, np.nan).clip(0, 1)))
        if not levels:
            return np.zeros(len(self._starts)), has_reading
        counts = np.sum(~np.isnan(levels), axis=0)
        return (np.nansum(levels, axis=0) / np.maximum(counts, 1)).round(1), has_reading

    def _level_of(self, relative: Floats) -> Floats:
        """Return an instrument's level in each hour. It is NaN in a shift in which the instrument gave nothing."""
        pieces = self._pieces
        is_in_use = np.zeros(len(relative), dtype=bool)
        is_in_use[pieces.row] = (pieces.sum_by_total(~np.isnan(relative[pieces.row]) * 1.0) > 0)[pieces.total]
        return np.where(np.isnan(relative) & is_in_use, _LEVEL_OF_NO_VALUE, relative)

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
        differs = np.abs(excess_h) > _TOLERANCE_H
        if differs.any():
            message = (
                f"The shift sheets' hours run differ from the measured operating time, by "
                f"{format_number(np.abs(excess_h[differs]).sum(), 1)} h within {{}}. The measured time is used; "
                "check the sheets."
            )
            yield self._warning("hours_run_differ", message, self._pieces.row[differs[self._pieces.total]])

    def _contradictions(self, share: Floats, level: Floats) -> Iterator[Finding]:
        """Warn where a sheet states a stop that the instruments do not show, or the other way round."""
        pieces = self._pieces
        for doubtful_share, problem in (
            ((1 - share) * (level >= _RUNNING_LEVEL), "stops of {h} h that the instruments do not show"),
            (share * (level <= _STOPPED_LEVEL), "{h} h of operation while the instruments show a stop"),
        ):
            doubtful_h = doubtful_share[pieces.row] * self._piece_h
            doubtful_h *= (pieces.sum_by_total(doubtful_h) > _TOLERANCE_H)[pieces.total]
            if doubtful_h.any():
                message = (
                    f"The shift sheets state {problem.format(h=format_number(doubtful_h.sum(), 1))}, within {{}}. "
                    "The sheets are followed; correct or explain them."
                )
                yield self._warning("hours_run_doubted", message, pieces.row[doubtful_h > 0])

    def _warning(self, code: str, message: str, rows: Integers) -> Finding:
        return finding_about_hours("warning", code, message, self._starts[rows], "operating")
