"""Fills short gaps in one parameter with whichever neighbouring mean earns less."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from central.calculating.arithmetic import known, outages, quotient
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
    values: dict[str, Floats]  # with the gaps filled
    filled: dict[str, Mask]
    complete: Mask  # every needed parameter is measured or filled
    gaps: list[Am0051Gap]
    spans: list[slice]  # of each gap


def lacking_parameters(
    values: Mapping[str, Floats], permitted: Mapping[str, PermittedRange]
) -> dict[str, Mask]:
    """For each parameter, the hours that need it and do not have it."""
    absent = {name: np.isnan(values[name]) for name in PARAMETERS}
    no_flow, metered = np.isnan(reactor_flow(values)), not absent["reactor_gas_flow"].all()
    lacking = {name: absent[name] for name in ("n2o_primary", "n2o", "acid_production", *permitted)}
    for name in () if metered else ("ammonia_flow", "ammonia_air_ratio"):
        lacking[name] = absent[name]
    explained = absent["ammonia_flow"] | absent["ammonia_air_ratio"]
    lacking["reactor_gas_flow"] = no_flow if metered else no_flow & ~explained
    return lacking


def fill_gaps(procedures: Procedures, wanted: Mask, excluded: Mask) -> GapFilling:
    """`wanted` are the operating hours that would count if they were complete."""
    timeline = procedures.timeline
    measured = {name: timeline.column(name) for name in PARAMETERS}
    lacking = lacking_parameters(measured, procedures.permitted)
    lacks = np.sum(list(lacking.values()), axis=0)
    whole = np.flatnonzero(wanted & (lacks == 0))
    judge = _Judge(procedures, measured, procedures.terms(whole, {n: v[whole] for n, v in measured.items()}))
    values, filled = dict(measured), {}
    listed: list[tuple[Am0051Gap, slice]] = []
    for name, lack in lacking.items():
        values[name], gaps = _fill(judge, name, np.flatnonzero(lack & wanted), lacks == 1, excluded)
        filled[name] = np.isnan(measured[name]) & ~np.isnan(values[name])
        listed += gaps
    listed.sort(key=lambda pair: (pair[1].start, pair[0].name))
    complete = ((lacks == 0) | np.any(list(filled.values()), axis=0)) & ~np.isnan(reactor_flow(values))
    return GapFilling(values, filled, complete, [gap for gap, _ in listed], [span for _, span in listed])


def _fill(
    judge: "_Judge", name: str, lost: Integers, lacks_one: Mask, excluded: Mask
) -> tuple[Floats, list[tuple[Am0051Gap, slice]]]:
    timeline, column = judge.procedures.timeline, judge.measured[name]
    if not len(lost):
        return column, []
    starts, ends = outages(np.isnan(column), timeline.stopped)
    gap_of = np.searchsorted(starts, lost, side="right") - 1
    usable = np.where(timeline.running & ~excluded, column, np.nan)
    before, after = _window_means(usable, starts - NEIGHBOUR_HOURS), _window_means(usable, ends)
    first, second = np.where(np.isnan(before), after, before), np.where(np.isnan(after), before, after)
    # The text fills only while the plant is shown to run correctly. A value above its range says that it did not.
    upsets = np.append(0, np.cumsum(timeline.over_range(name) | (timeline.abatement_out & (name == "n2o"))))
    sound = (ends - starts <= LONGEST_GAP_HOURS) & ~np.isnan(first) & (upsets[ends] == upsets[starts])
    fillable = sound[gap_of] & lacks_one[lost] & ~(timeline.column("acid_production")[lost] <= 0)
    hours, gaps = lost[fillable], gap_of[fillable]
    by_first, by_second = (judge.reductions_t(name, hours, gaps, means) for means in (first, second))
    value = np.where(by_second < by_first, second, first)
    column = column.copy()
    column[hours] = value[gaps]
    counts, reasons = np.bincount(gaps, minlength=len(starts)), timeline.reasons(name)
    listed = []
    for gap in np.unique(gap_of).tolist():
        span = slice(int(starts[gap]), int(ends[gap]))
        entry = Am0051Gap(
            name=name,
            start=timeline.time(span.start),
            end=timeline.time(span.stop),
            hours=span.stop - span.start,
            reason=", ".join(sorted(set(reasons[span]) - {""})) or "no value",
            filled_hours=int(counts[gap]),
            mean_before=known(before[gap]),
            mean_after=known(after[gap]),
            value=float(value[gap]) if counts[gap] else None,
        )
        listed.append((entry, span))
    return column, listed


def _window_means(values: Floats, firsts: Integers) -> Floats:
    padded = np.pad(values, NEIGHBOUR_HOURS, constant_values=np.nan)
    windows = padded[firsts[:, None] + NEIGHBOUR_HOURS + np.arange(NEIGHBOUR_HOURS)]
    return quotient(np.nansum(windows, axis=1), (~np.isnan(windows)).sum(axis=1).astype(float))


class _Judge:
    """Works out what a filling would earn, counting its effect on the hours that use procedure B."""

    def __init__(self, procedures: Procedures, measured: Mapping[str, Floats], whole: HourlyTerms) -> None:
        self.procedures, self.measured = procedures, measured
        self.totals = totals_by(whole, whole.pairing, len(procedures.ndf))
        self.out_of_range = whole.select(~whole.in_range)

    def reductions_t(self, name: str, hours: Integers, gaps: Integers, means: Floats) -> Floats:
        """For each gap, filled with its mean: all of the reductions that can depend on it."""
        values = {other: column[hours] for other, column in self.measured.items()} | {name: means[gaps]}
        terms = self.procedures.terms(hours, values)
        # A gap may straddle two pairings, so the totals are kept for each piece of it.
        _, firsts, piece = np.unique(gaps * len(self.procedures.ndf) + terms.pairing, True, True)
        pairings = terms.pairing[firsts]
        added = totals_by(terms, piece, len(firsts))
        totals = ProcedureTotals._make(
            base[pairings] + more for base, more in zip(self.totals, added, strict=True)
        )
        own_t = self.procedures.reductions_t(terms, ProcedureTotals._make(total[piece] for total in totals))
        earned_t = np.bincount(piece, own_t, len(firsts)).astype(float)
        for pairing in np.unique(pairings):
            pieces = pairings == pairing
            bounds = np.searchsorted(self.out_of_range.pairing, [pairing, pairing + 1])
            others = self.out_of_range.select(np.arange(*bounds))
            by_piece = ProcedureTotals._make(total[pieces, None] for total in totals)
            earned_t[pieces] += self.procedures.reductions_t(others, by_piece).sum(axis=1)
        return np.bincount(gaps[firsts], earned_t, len(means)).astype(float)
