"""Chooses the substitute value for a concentration or a flow that was not measured (Article 45).

A missing concentration gets the mean plus two standard deviations of the year's valid operating hours. A
missing flow comes from the ammonia balance, or else from the plant file. An import that names its measuring
system replaces these; any other import can only raise them. No substitute is below the lower bound that an
instrument above its measuring range gives.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import TIE_TOLERANCE, mean_and_sd
from central.hours.prepared import PreparedHours
from central.methods.eu_ets import equations
from central.methods.eu_ets.definition import EuEtsSettings
from central.methods.eu_ets.results import Substitute
from central.plant.names import Floats, Mask

_WEEK_HOURS = 168


class SubstituteSet(NamedTuple):
    """The substitute concentrations for a year, or for its part before or after an agreed period starts."""

    year: int
    serves: slice  # the rows in which these values are used
    drawn_from: slice  # the rows from which they are calculated
    agreed: bool  # `drawn_from` is an agreed period (Article 45(3)), not the year
    n2o: Substitute
    unabated: Substitute  # N2O while abatement is out
    o2: Substitute  # in % by volume, despite the names of its fields


class FilledValues(NamedTuple):
    """One quantity's hourly values after substitution."""

    used: Floats  # measured or substituted; NaN unless the plant ran
    raised: Mask  # the substitute replaced a lower import that names no measuring system


def yearly_substitute_sets(
    settings: EuEtsSettings, timeline: PreparedHours, years: dict[int, slice]
) -> Iterator[SubstituteSet]:
    """Yield the substitute concentrations of each year.

    A year with an agreed period has up to two sets: its own until that period starts, and then the period's.
    """
    n2o, o2 = (np.where(timeline.running, timeline.measured(name), np.nan) for name in ("n2o", "o2"))
    unabated_n2o = np.where(timeline.abatement_out, n2o, np.nan)
    if settings.substitute_from == "like_conditions":
        n2o = np.where(timeline.abatement_out, np.nan, n2o)
    agreed_spans = {period.year: timeline.span(period) for period in settings.agreed_periods}
    for year, span in years.items():
        change_row = span.stop
        if year in agreed_spans:
            change_row = min(max(agreed_spans[year].start, span.start), span.stop)
        parts = (
            (slice(span.start, change_row), span, False),
            (slice(change_row, span.stop), agreed_spans.get(year, span), True),
        )
        for used_in, source_rows, is_agreed in parts:
            if used_in.start < used_in.stop:
                yield SubstituteSet(
                    year=year,
                    serves=used_in,
                    drawn_from=source_rows,
                    agreed=is_agreed,
                    n2o=_substitute_from(n2o[source_rows]),
                    unabated=_unabated_substitute(unabated_n2o[source_rows], settings.unabated_n2o_mg_nm3),
                    o2=_substitute_from(o2[source_rows]),
                )


def like_conditions_mg_nm3(timeline: PreparedHours, substitutes: SubstituteSet) -> Floats:
    """Return, for each hour that a set serves, the N2O substitute that hours of like conditions would give.

    These are the hours with abatement working. Where the nearest week of them gives less than half of their
    value, as after a new catalyst, it is that week.
    """
    n2o, source = timeline.measured("n2o"), substitutes.drawn_from
    is_like = timeline.running[source] & ~timeline.abatement_out[source] & ~np.isnan(n2o[source])
    rows = source.start + np.flatnonzero(is_like)
    served_rows = np.arange(substitutes.serves.start, substitutes.serves.stop)
    overall = _substitute_from(n2o[rows]).value_mg_nm3
    if overall is None:
        return np.full(len(served_rows), np.nan)
    week_hours = min(_WEEK_HOURS, len(rows))
    weeks = n2o[rows[: len(rows) // week_hours * week_hours]].reshape(-1, week_hours)
    by_week = weeks.mean(axis=1) + 2 * weeks.std(axis=1, ddof=1)
    nearby = by_week[np.minimum(np.searchsorted(rows, served_rows) // week_hours, len(weeks) - 1)]
    return np.where(2 * nearby < overall, nearby, overall)


def _substitute_from(values: Floats) -> Substitute:
    """Return mean + 2 s of the valid values. Fewer than two give no substitute value."""
    valid = values[~np.isnan(values)]
    mean, sd = mean_and_sd(valid)
    value = None if mean is None or sd is None else equations.substitute_mg_nm3(mean, sd)
    return Substitute(len(valid), mean, sd, value)


def _unabated_substitute(values: Floats, stated_mg_nm3: float | None) -> Substitute:
    """Return the substitute from the hours without abatement, raised to the level in the plant file."""
    substitute = _substitute_from(values)
    candidates = [value for value in (substitute.value_mg_nm3, stated_mg_nm3) if value is not None]
    return replace(substitute, value_mg_nm3=max(candidates, default=None))


def fill_concentrations(
    timeline: PreparedHours, every: list[SubstituteSet]
) -> tuple[FilledValues, FilledValues]:
    """Return the hourly N2O (mg/Nm3) and O2 (%) with their gaps filled. `every` has all substitute sets."""
    usual, unabated, o2 = np.full((3, len(timeline)), np.nan)
    for substitutes in every:
        for column, substitute in (
            (usual, substitutes.n2o),
            (unabated, substitutes.unabated),
            (o2, substitutes.o2),
        ):
            column[substitutes.serves] = (
                np.nan if substitute.value_mg_nm3 is None else substitute.value_mg_nm3
            )
    # N2O above the analyser's range is taken as a failure of abatement, unless the hour's lower bound is no
    # higher than the usual substitute value.
    failed = timeline.over_range("n2o") & ~(timeline.bound("n2o") <= usual)
    n2o = np.where(failed, np.fmax(usual, unabated), usual)
    n2o = np.where(timeline.abatement_out & ~np.isnan(unabated), unabated, n2o)
    return _fill_concentration(timeline, "n2o", n2o), _fill_concentration(timeline, "o2", o2)


def _fill_concentration(timeline: PreparedHours, name: str, substitute: Floats) -> FilledValues:
    values = timeline.column(name)  # measured or imported
    named_import = timeline.imported(name) & ~timeline.imported_without_system(name)
    replacement = np.where(named_import, values, np.fmax(values, substitute))
    replacement = np.fmax(replacement, timeline.bound(name))
    used = np.where(timeline.running, np.where(timeline.gap(name), replacement, values), np.nan)
    return FilledValues(
        used, timeline.imported_without_system(name) & (used > values + TIE_TOLERANCE * np.abs(values))
    )


class FlowCandidate(NamedTuple):
    """The flue gas flow from the flow meters, with any imports, estimates and lower bounds included.

    `flows` decides for each hour whether this flow or a substitute value is used.
    """

    names: tuple[str, ...]  # of the flow meters
    nm3_per_h: Floats
    stands: Mask  # it is valid: at most O2 is substituted, or every import names its measuring system
    at_least: Mask  # it is a minimum for the substitute: it depends on a lower bound, or `unnamed` is true
    unnamed: Mask  # it depends on an import that names no measuring system


def flow_candidate(
    timeline: PreparedHours, names: tuple[str, ...], offered: Floats, complete: Mask
) -> FlowCandidate:
    """Classify each hour of the flow `offered`, in Nm3/h, which comes from the meters `names`.

    `complete` marks the hours in which every meter has a measurement or an allowed estimate.
    """
    imported = np.any([timeline.imported(name) for name in names], axis=0)
    unnamed = np.any([timeline.imported_without_system(name) for name in names], axis=0)
    over_range = np.any([timeline.over_range(name) & timeline.gap(name) for name in names], axis=0)
    return FlowCandidate(names, offered, complete | (imported & ~unnamed), unnamed | over_range, unnamed)


def fill_flows(
    timeline: PreparedHours, offer: FlowCandidate, balance: Floats, entered: float | None
) -> FilledValues:
    """Return the hourly flue gas flow in Nm3/h, with its gaps filled.

    The candidate flow `offer` is used where it is valid, and otherwise the ammonia `balance`. With no
    balance, the flow is the higher of the candidate and the value `entered` in the plant file.
    """
    candidate = offer.nm3_per_h
    entered_flow = np.nan if entered is None else entered
    substitute = np.where(np.isnan(balance), np.fmax(candidate, entered_flow), balance)
    substitute = np.where(offer.at_least, np.fmax(substitute, candidate), substitute)
    is_valid = offer.stands & ~np.isnan(candidate)
    used = np.where(timeline.running, np.where(is_valid, candidate, substitute), np.nan)
    return FilledValues(used, offer.unnamed & (used > candidate * (1 + TIE_TOLERANCE)))
