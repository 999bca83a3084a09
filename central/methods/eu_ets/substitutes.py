"""What stands in for a concentration or a flow that was not measured (Article 45)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from central.calculating.arithmetic import TIE, mean_and_sd
from central.hours.prepared import PreparedHours
from central.methods.eu_ets import equations
from central.methods.eu_ets.definition import EuEtsSettings
from central.methods.eu_ets.results import Substitute
from central.plant.names import Floats, Mask


class SubstituteSet(NamedTuple):
    """The substitutes that serve a year, or its part before or from the start of an agreed period."""

    year: int
    serves: slice
    drawn_from: slice
    agreed: bool
    n2o: Substitute
    unabated: Substitute
    o2: Substitute  # in % by volume


class FilledValues(NamedTuple):
    used: Floats
    raised: Mask  # an import that names no measuring system lay below the substitute


def bases(
    settings: EuEtsSettings, timeline: PreparedHours, years: dict[int, slice]
) -> Iterator[SubstituteSet]:
    n2o, o2 = (np.where(timeline.running, timeline.measured(name), np.nan) for name in ("n2o", "o2"))
    unabated = np.where(timeline.abatement_out, n2o, np.nan)
    agreed = {period.year: timeline.span(period) for period in settings.agreed_periods}
    for year, span in years.items():
        change = min(max(agreed[year].start, span.start), span.stop) if year in agreed else span.stop
        parts = (
            (slice(span.start, change), span, False),
            (slice(change, span.stop), agreed.get(year, span), True),
        )
        for serves, drawn, is_agreed in parts:
            if serves.start < serves.stop:
                like = _substitute(unabated[drawn])
                values = (like.value_mg_nm3, settings.unabated_n2o_mg_nm3)
                like = replace(like, value_mg_nm3=max((v for v in values if v is not None), default=None))
                yield SubstituteSet(
                    year, serves, drawn, is_agreed, _substitute(n2o[drawn]), like, _substitute(o2[drawn])
                )


def _substitute(values: Floats) -> Substitute:
    valid = values[~np.isnan(values)]
    mean, sd = mean_and_sd(valid)
    value = None if mean is None or sd is None else equations.substitute_mg_nm3(mean, sd)
    return Substitute(len(valid), mean, sd, value)


def concentrations(timeline: PreparedHours, every: list[SubstituteSet]) -> tuple[FilledValues, FilledValues]:
    """Of N2O and of O2."""
    usual, unabated, o2 = np.full((3, len(timeline)), np.nan)
    for basis in every:
        for column, substitute in ((usual, basis.n2o), (unabated, basis.unabated), (o2, basis.o2)):
            column[basis.serves] = np.nan if substitute.value_mg_nm3 is None else substitute.value_mg_nm3
    # An analyser above its range is taken to show that abatement failed, unless it proved no more than usual.
    failed = timeline.over_range("n2o") & ~(timeline.bound("n2o") <= usual)
    n2o = np.where(failed, np.fmax(usual, unabated), usual)
    n2o = np.where(timeline.abatement_out & ~np.isnan(unabated), unabated, n2o)
    return _concentration(timeline, "n2o", n2o), _concentration(timeline, "o2", o2)


def _concentration(timeline: PreparedHours, name: str, substitute: Floats) -> FilledValues:
    offered, named = timeline.column(name), timeline.imported(name) & ~timeline.unnamed(name)
    stand_in = np.fmax(np.where(named, offered, np.fmax(offered, substitute)), timeline.bound(name))
    used = np.where(timeline.running, np.where(timeline.gap(name), stand_in, offered), np.nan)
    return FilledValues(used, timeline.unnamed(name) & (used > offered + TIE * np.abs(offered)))


class FlowCandidate(NamedTuple):
    """A flow that rests in part on something other than the gateway's measurements."""

    names: tuple[str, ...]  # of the flow meters
    nm3_per_h: Floats
    stands: Mask  # only O2 is substituted, or every import names its measuring system
    at_least: Mask  # it rests on a bound, or on an import that names none
    unnamed: Mask


def flow_offer(
    timeline: PreparedHours, names: tuple[str, ...], offered: Floats, complete: Mask
) -> FlowCandidate:
    imported, unnamed, over = (
        np.any([which(name) for name in names], axis=0)
        for which in (
            timeline.imported,
            timeline.unnamed,
            lambda name: timeline.over_range(name) & timeline.gap(name),
        )
    )
    return FlowCandidate(names, offered, complete | (imported & ~unnamed), unnamed | over, unnamed)


def flows(
    timeline: PreparedHours, offer: FlowCandidate, balance: Floats, entered: float | None
) -> FilledValues:
    offered = offer.nm3_per_h
    last_resort = np.fmax(offered, np.nan if entered is None else entered)
    substitute = np.where(np.isnan(balance), last_resort, balance)
    substitute = np.where(offer.at_least, np.fmax(substitute, offered), substitute)
    used = np.where(
        timeline.running, np.where(offer.stands & ~np.isnan(offered), offered, substitute), np.nan
    )
    return FilledValues(used, offer.unnamed & (used > offered * (1 + TIE)))
