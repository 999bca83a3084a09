"""Fills short gaps in AM0051's parameters with conservative substitute values.

A gap of up to 24 hours takes the mean of the 12 hours before it or of the 12 hours after it, whichever gives
fewer reductions. Which side that is cannot be known from the values alone, because a filled hour also changes
the totals that procedure B uses for other hours. So the reductions are calculated with each mean, while the
other gaps stay empty. An hour that lacks more than one parameter is not filled.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from central.calculating.arithmetic import none_if_nan, outages, quotient
from central.calculating.ranges import PermittedRange
from central.methods.am0051.procedures import (
    PARAMETERS,
    HourlyTerms,
    Procedures,
    ProcedureTotals,
    reactor_flow,
    totals_by,
)
from central.methods.am0051.results import Am0051Gap
from central.plant.names import Floats, Integers, Mask

LONGEST_GAP_HOURS = 24
NEIGHBOUR_HOURS = 12


@dataclass(frozen=True)
class GapFilling:
    """The hourly values after gap filling, and the list of gaps."""

    values: dict[str, Floats]  # by parameter, with the gaps filled
    filled: dict[str, Mask]  # by parameter: the hours with a substitute value
    complete: Mask  # every needed parameter is measured or filled
    gaps: list[Am0051Gap]
    spans: list[slice]  # the rows of each gap


def lacking_parameters(
    values: Mapping[str, Floats], permitted: Mapping[str, PermittedRange]
) -> dict[str, Mask]:
    """Return, for each parameter, the hours that need it and have no value.

    A plant with no reactor gas meter gets that flow from ammonia and the ammonia-to-air ratio (equation 6).
    A gap in one of those then counts once, and not also as a gap in the flow.
    """
    absent = {name: np.isnan(values[name]) for name in PARAMETERS}
    lacking = {name: absent[name] for name in ("n2o_primary", "n2o", "acid_production", *permitted)}
    no_flow = np.isnan(reactor_flow(values))
    has_no_meter = absent["reactor_gas_flow"].all()
    if has_no_meter:
        lacking["ammonia_flow"] = absent["ammonia_flow"]
        lacking["ammonia_air_ratio"] = absent["ammonia_air_ratio"]
        no_flow &= ~(absent["ammonia_flow"] | absent["ammonia_air_ratio"])
    lacking["reactor_gas_flow"] = no_flow
    return lacking


def fill_gaps(procedures: Procedures, wanted: Mask, excluded: Mask) -> GapFilling:
    """Fill the gaps that may be filled, one parameter at a time, and list all gaps.

    `wanted` marks the operating hours that would count if every parameter had a value. The `excluded` hours
    are left out of the means on either side of a gap.
    """
    timeline = procedures.timeline
    measured = {name: timeline.column(name) for name in PARAMETERS}
    lacking = lacking_parameters(measured, procedures.permitted)
    lacking_count = np.sum(list(lacking.values()), axis=0)
    complete_rows = np.flatnonzero(wanted & (lacking_count == 0))
    complete_terms = procedures.terms(
        complete_rows, {name: column[complete_rows] for name, column in measured.items()}
    )
    evaluator = _SubstituteEvaluator(procedures, measured, complete_terms)

    values = dict(measured)
    filled = {}
    listed: list[tuple[Am0051Gap, slice]] = []
    for name, is_lacking in lacking.items():
        missing_rows = np.flatnonzero(is_lacking & wanted)
        values[name], gaps = _fill_parameter(evaluator, name, missing_rows, lacking_count == 1, excluded)
        filled[name] = np.isnan(measured[name]) & ~np.isnan(values[name])
        listed += gaps
    listed.sort(key=lambda pair: (pair[1].start, pair[0].name))
    any_filled = np.any(list(filled.values()), axis=0)
    complete = ((lacking_count == 0) | any_filled) & ~np.isnan(reactor_flow(values))
    return GapFilling(values, filled, complete, [gap for gap, _ in listed], [span for _, span in listed])


def _fill_parameter(
    evaluator: "_SubstituteEvaluator", name: str, missing_rows: Integers, lacks_only_one: Mask, excluded: Mask
) -> tuple[Floats, list[tuple[Am0051Gap, slice]]]:
    """Return one parameter's values with its gaps filled, and each gap with its rows."""
    timeline, column = evaluator.procedures.timeline, evaluator.measured[name]
    if not len(missing_rows):
        return column, []

    # 1. Find the gaps, and the mean on each side. If one side has no values, both candidates are the other's.
    starts, ends = outages(np.isnan(column), timeline.stopped)
    gap_of_row = np.searchsorted(starts, missing_rows, side="right") - 1
    usable = np.where(timeline.running & ~excluded, column, np.nan)
    mean_before = _window_means(usable, starts - NEIGHBOUR_HOURS)
    mean_after = _window_means(usable, ends)
    first_candidate = np.where(np.isnan(mean_before), mean_after, mean_before)
    second_candidate = np.where(np.isnan(mean_after), mean_before, mean_after)

    # 2. Select the hours to fill. AM0051 allows this only while the plant is shown to run correctly, which
    # rules out a value above its measuring range, N2O with abatement out, and an hour without production.
    upset = timeline.over_range(name) | (timeline.abatement_out & (name == "n2o"))
    upsets_before = np.append(0, np.cumsum(upset))
    has_no_upset = upsets_before[ends] == upsets_before[starts]
    gap_is_fillable = (ends - starts <= LONGEST_GAP_HOURS) & ~np.isnan(first_candidate) & has_no_upset
    not_producing = timeline.column("acid_production")[missing_rows] <= 0
    fillable = gap_is_fillable[gap_of_row] & lacks_only_one[missing_rows] & ~not_producing
    rows, gap_indices = missing_rows[fillable], gap_of_row[fillable]

    # 3. Fill each gap with the candidate that gives fewer reductions.
    first_reductions_t = evaluator.reductions_t(name, rows, gap_indices, first_candidate)
    second_reductions_t = evaluator.reductions_t(name, rows, gap_indices, second_candidate)
    substitutes = np.where(second_reductions_t < first_reductions_t, second_candidate, first_candidate)
    column = column.copy()
    column[rows] = substitutes[gap_indices]

    # 4. List the gaps, filled or not.
    filled_hours = np.bincount(gap_indices, minlength=len(starts))
    reasons = timeline.reasons(name)
    listed = []
    for index in np.unique(gap_of_row).tolist():
        span = slice(int(starts[index]), int(ends[index]))
        substitute = float(substitutes[index]) if filled_hours[index] else None
        gap = Am0051Gap(
            name=name,
            start=timeline.time(span.start),
            end=timeline.time(span.stop),
            hours=span.stop - span.start,
            reason=", ".join(sorted(set(reasons[span]) - {""})) or "no value",
            filled_hours=int(filled_hours[index]),
            mean_before=none_if_nan(mean_before[index]),
            mean_after=none_if_nan(mean_after[index]),
            value=substitute,
        )
        listed.append((gap, span))
    return column, listed


def _window_means(values: Floats, first_rows: Integers) -> Floats:
    """Return the mean of the 12 hours from each of `first_rows`; NaN where none of them has a value."""
    padded = np.pad(values, NEIGHBOUR_HOURS, constant_values=np.nan)
    windows = padded[first_rows[:, None] + NEIGHBOUR_HOURS + np.arange(NEIGHBOUR_HOURS)]
    return quotient(np.nansum(windows, axis=1), (~np.isnan(windows)).sum(axis=1).astype(float))


class _SubstituteEvaluator:
    """Calculates the reductions that a substitute value would give, including its effect on procedure B."""

    def __init__(
        self, procedures: Procedures, measured: Mapping[str, Floats], complete_terms: HourlyTerms
    ) -> None:
        self.procedures = procedures
        self.measured = measured
        self.totals = totals_by(complete_terms, complete_terms.pairing, len(procedures.ndf))
        self.out_of_range = complete_terms.select(~complete_terms.in_range)

    def reductions_t(self, name: str, rows: Integers, gap_indices: Integers, substitutes: Floats) -> Floats:
        """Return, for each gap, the reductions in t N2O that depend on its substitute value.

        `rows` are the hours to fill, `gap_indices` the gap of each, and `substitutes` each gap's value.
        """
        values = {parameter: column[rows] for parameter, column in self.measured.items()}
        values[name] = substitutes[gap_indices]
        terms = self.procedures.terms(rows, values)

        # A gap may cross from one pairing into the next. A piece is the part of a gap in one pairing, and its
        # totals are those of the pairing's measured hours plus the piece's filled hours.
        piece_keys = gap_indices * len(self.procedures.ndf) + terms.pairing
        _, piece_starts, piece_of_row = np.unique(piece_keys, return_index=True, return_inverse=True)
        pairings = terms.pairing[piece_starts]
        filled_totals = totals_by(terms, piece_of_row, len(piece_starts))
        totals = ProcedureTotals._make(
            measured[pairings] + filled for measured, filled in zip(self.totals, filled_totals, strict=True)
        )

        # The reductions of the filled hours themselves.
        totals_by_row = ProcedureTotals._make(total[piece_of_row] for total in totals)
        filled_hours_t = self.procedures.reductions_t(terms, totals_by_row)
        earned_t = np.bincount(piece_of_row, filled_hours_t, len(piece_starts)).astype(float)

        # The reductions of the same pairing's out-of-range hours, which depend on the totals.
        for pairing in np.unique(pairings):
            pieces = pairings == pairing
            bounds = np.searchsorted(self.out_of_range.pairing, [pairing, pairing + 1])
            out_of_range = self.out_of_range.select(np.arange(*bounds))
            totals_by_piece = ProcedureTotals._make(total[pieces, None] for total in totals)
            earned_t[pieces] += self.procedures.reductions_t(out_of_range, totals_by_piece).sum(axis=1)
        return np.bincount(gap_indices[piece_starts], earned_t, len(substitutes)).astype(float)
