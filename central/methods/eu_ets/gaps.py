"""Lists the data gaps of an EU ETS result, with their substitute values, and yields findings about them.

Annex X requires each gap's reason, start, end and substituted emissions. Article 45 requires that a
substitute flow is validated, and that an outage of more than five days is notified to the authority.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from central.arrays import runs
from central.calculating.arithmetic import outages, quotient
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.hours.values import OUT_OF_CONTROL, flag_of
from central.methods.eu_ets.columns import EuEtsHours, IntermediateValues
from central.methods.eu_ets.definition import EuEtsSettings
from central.methods.eu_ets.equations import NOTIFIABLE_HOURS
from central.methods.eu_ets.results import DataGap, EuEtsYear
from central.methods.eu_ets.substitutes import like_conditions_mg_nm3
from central.plant.names import Floats, Mask, Texts
from config.numbers import format_number, format_reading
from config.text import counted
from config.times import epoch_seconds, iso_utc

_MAX_SHORTFALL_PERCENT = 5.0  # how far the ammonia balance may lie below the measured flow: tier 3's limit
_MATERIAL_SHARE = 0.001  # of the year's tonnes; a smaller shortfall gives no warning
_RAISED_RATIO = 1.1  # a substitute within this ratio of that from like conditions gives no finding


def hours_beyond_data(timeline: PreparedHours, year: int) -> tuple[int, int]:
    """Return the number of a year's hours before the first record, and after the last."""
    return timeline.hours_beyond(year)


def list_gaps(
    timeline: PreparedHours, no_flow: Mask, flow_names: Sequence[str], n2o_t: Floats
) -> list[DataGap]:
    """Return the data gaps of the reported years, in order of time.

    `no_flow` marks the hours whose flow is not fully measured, and `flow_names` are the instruments behind
    the flow. No hour is in two gaps and no gap is in two years, so the gaps' tonnes can be added up.
    """
    no_n2o = timeline.running & timeline.gap("n2o")
    no_flow = timeline.running & no_flow
    # What is missing -> the hours, and the instruments that can give a reason.
    kinds = {
        "record": (timeline.unknown, []),
        "n2o": (no_n2o & ~no_flow, ["n2o"]),
        "flow": (no_flow & ~no_n2o, flow_names),
        "n2o and flow": (no_n2o & no_flow, ["n2o", *flow_names]),
    }
    absent = {name: timeline.gap(name) for name in ("n2o", *flow_names)}
    reasons = {
        name: timeline.reasons(name) for name, mask in absent.items() if (mask & timeline.running).any()
    }
    gaps = []
    for year, span in timeline.years.items():
        if not timeline.reported[span].any():
            continue
        for missing, (mask, names) in kinds.items():
            for start, end in (np.column_stack(runs(mask[span])) + span.start).tolist():
                gap = DataGap(
                    year=year,
                    missing=missing,
                    reason=_gap_reason(names, slice(start, end), absent, reasons),
                    start=timeline.time(start),
                    end=timeline.time(end),
                    hours=end - start,
                    substituted_n2o_t=_total_t(n2o_t[start:end]),
                )
                gaps.append(gap)
        gaps += _gaps_beyond_data(timeline, year)
    return sorted(gaps, key=lambda gap: gap.start)


def _gap_reason(names: Sequence[str], rows: slice, absent: dict[str, Mask], reasons: dict[str, Texts]) -> str:
    """Return the distinct reasons why the instruments `names` have no value in a gap's rows."""
    causes = set()
    for name in names:
        if name in reasons:
            for reason in reasons[name][rows][absent[name][rows]]:
                causes.add(f"{name}: {reason or 'no value'}")
    return "; ".join(sorted(causes)) or "nothing shows whether the plant ran"


def _total_t(hourly_t: Floats) -> float | None:
    """Return the sum of the hours that have a value, or None if none has."""
    values = [tonnes for tonnes in hourly_t.tolist() if not math.isnan(tonnes)]
    return math.fsum(values) if values else None


def _gaps_beyond_data(timeline: PreparedHours, year: int) -> Iterator[DataGap]:
    """Yield a gap for the part of a year before the first record, and one for the part after the last."""
    hours_before, hours_after = hours_beyond_data(timeline, year)
    year_start, year_end = iso_utc(timeline.new_year_s(year)), iso_utc(timeline.new_year_s(year + 1))
    for hours, reason, start, end in (
        (hours_before, "before the first record", year_start, timeline.time(0)),
        (hours_after, "after the last record", timeline.time(len(timeline)), year_end),
    ):
        if hours:
            yield DataGap(
                year=year,
                missing="record",
                reason=reason,
                start=start,
                end=end,
                hours=hours,
                substituted_n2o_t=None,
            )


def describe_and_validate_substitutes(
    gaps: list[DataGap],
    timeline: PreparedHours,
    hourly: EuEtsHours,
    workings: IntermediateValues,
    years: list[EuEtsYear],
) -> tuple[list[DataGap], list[Finding]]:
    """Return the gaps with their substitute values described, and warnings where a balance is too low.

    Where the ammonia balance gives the flow, it is compared with the measured flow in the regular hours just
    before the gap, over as many hours as the gap has (Article 45(4)). If there are too few before it, hours
    after it are used too. A regular hour is a whole operating hour with both flows.
    """
    balance, measured = workings.balance_nm3_per_h, hourly.measured_flow_nm3_per_h
    regular_rows = np.flatnonzero((timeline.share == 1) & (measured > 0) & ~np.isnan(balance))
    by_balance = np.isnan(measured) & (hourly.flow_nm3_per_h == balance)
    kinds = _substitute_kinds(timeline, hourly, workings, by_balance)
    year_t = {year.year: year.n2o_t or 0 for year in years}
    described, findings = [], []
    for gap in gaps:
        span = timeline.between(epoch_seconds(gap.start), epoch_seconds(gap.end))
        gap = replace(gap, surrogate="; ".join(kind for kind, hours in kinds.items() if hours[span].any()))
        if by_balance[span].any() and len(regular_rows):
            first = max(0, int(np.searchsorted(regular_rows, span.start)) - gap.hours)
            compared = regular_rows[first : first + gap.hours]
            error_percent = float(100 * (balance[compared].sum() / measured[compared].sum() - 1))
            gap = replace(gap, balance_error_percent=error_percent)
            shortfall_t = (gap.substituted_n2o_t or 0) * -error_percent / (100 + error_percent)
            if error_percent < -_MAX_SHORTFALL_PERCENT and shortfall_t > _MATERIAL_SHARE * year_t[gap.year]:
                message = (
                    f"The ammonia balance that gives the flow from {gap.start} to {gap.end} is "
                    f"{format_number(-error_percent, 1)} % below the measured flow over as many regular "
                    "hours."
                )
                findings.append(
                    Finding(
                        "warning", "balance_low", message, gap.start, gap.end, gap.hours, None, shortfall_t
                    ).advising("Import a better surrogate.")
                )
        described.append(gap)
    return described, findings


def _substitute_kinds(
    timeline: PreparedHours, hourly: EuEtsHours, workings: IntermediateValues, by_balance: Mask
) -> dict[str, Mask]:
    """Return the description of each kind of substitute value that was used, with its hours.

    The kind is recognised by comparing the value that was used with each of its possible sources.
    """
    has_result = ~np.isnan(hourly.n2o_t)
    candidate = workings.offer
    no_measured_flow = np.isnan(hourly.measured_flow_nm3_per_h)
    candidate_used = no_measured_flow & (hourly.flow_nm3_per_h == candidate.nm3_per_h) & ~by_balance
    by_air = "stack_flow" not in candidate.names
    kinds: dict[str, Mask] = {}
    for name, used, needed in (
        ("n2o", hourly.n2o_mg_nm3, has_result),
        ("o2", workings.o2.used, candidate_used & by_air),
    ):
        substituted = needed & timeline.gap(name)
        imported = substituted & (used == timeline.column(name))
        at_bound = substituted & (used == timeline.bound(name))
        unabated = substituted & (name == "n2o") & (timeline.abatement_out | timeline.over_range(name))
        kinds |= _import_kinds(timeline, name, imported)
        kinds[f"{name}: the least that the analyser proved"] = at_bound
        kinds[f"{name}: mean + 2 s, or the unabated level"] = unabated & ~imported & ~at_bound
        kinds[f"{name}: mean + 2 s"] = substituted & ~unabated & ~imported & ~at_bound
    for name in candidate.names:
        kinds |= _import_kinds(timeline, name, candidate_used & timeline.imported(name))
        missing = candidate_used & np.isnan(timeline.column(name))
        kinds[f"{name}: the least that the meter proved"] = missing & timeline.over_range(name)
        kinds[f"{name}: its estimate"] = missing & ~timeline.over_range(name) & ~workings.air.complete
    kinds["flow: ammonia balance"] = by_balance & has_result
    kinds["flow: as entered"] = has_result & no_measured_flow & ~by_balance & ~candidate_used
    return {kind: hours for kind, hours in kinds.items() if hours.any()}


def _import_kinds(timeline: PreparedHours, name: str, hours: Mask) -> dict[str, Mask]:
    """Split an instrument's imported hours by measuring system, each with its description."""
    if not hours.any():
        return {}
    systems = timeline.systems(name)
    kinds = {}
    for system in sorted(set(systems[hours])):
        description = f"{name}: imported"
        if system:
            description += f", measured by {system}"
        kinds[description] = hours & (systems == system)
    return kinds


def low_import_findings(
    timeline: PreparedHours, hourly: EuEtsHours, workings: IntermediateValues
) -> Iterator[Finding]:
    """Yield an error for imported values that name no measuring system and are below the substitute value."""
    n2o, flow, o2 = hourly.n2o_mg_nm3, hourly.flow_nm3_per_h, workings.o2.used
    by_air = "stack_flow" not in workings.offer.names
    flow_label = "air" if by_air else "stack_flow"
    # `imported_share` is the share of an hour's emissions that the imported value would have given.
    for label, too_low, imported_share in (
        ("n2o", workings.n2o.raised, quotient(timeline.column("n2o"), n2o)),
        ("o2", workings.o2.raised & by_air, (100 - o2) / (100 - timeline.column("o2"))),
        (flow_label, workings.flow.raised, quotient(workings.offer.nm3_per_h, flow)),
    ):
        instrument = None if label == "air" else label  # the air is the sum of several meters
        yield from timeline.findings(
            "error",
            "surrogate_too_low",
            f"Imported {label} lies below the substitute, and names no measuring system, in",
            too_low & timeline.reported,
            "The substitute is used.",
            instrument,
            hourly.n2o_t * (1 - imported_share),
            action="Name the system that measured it, or withdraw the import.",
        )


def high_substitute_findings(
    settings: EuEtsSettings, timeline: PreparedHours, hourly: EuEtsHours, workings: IntermediateValues
) -> Iterator[Finding]:
    """Warn where hours of other conditions, such as a bypass, have raised the usual N2O substitute."""
    is_ordinary_gap = timeline.gap("n2o") & timeline.reported & ~timeline.abatement_out
    is_ordinary_gap &= ~timeline.over_range("n2o")
    for substitutes in workings.bases:
        span, usual = substitutes.serves, substitutes.n2o.value_mg_nm3
        is_substituted = is_ordinary_gap[span] & (hourly.n2o_mg_nm3[span] == usual)
        if not usual or not is_substituted.any():
            continue
        like = like_conditions_mg_nm3(timeline, substitutes)
        rows = np.flatnonzero(is_substituted & (like * _RAISED_RATIO < usual))
        if not len(rows):
            continue
        excess_t = float(np.nansum(hourly.n2o_t[span][rows] * (1 - like[rows] / usual)))
        advice = "After a technical change, ask the authority for an [[eu_ets.agreed_period]]."
        if timeline.abatement_out[substitutes.drawn_from].any() and settings.substitute_from == "year":
            advice = 'If the authority agrees, set substitute_from = "like_conditions" under [eu_ets].'
        message = (
            f"{substitutes.year}: {counted(len(rows), 'hour')} without n2o got the substitute of Article 45(3), "
            f"{format_reading(usual)} mg/Nm3. Hours of like conditions give {format_reading(like[rows].mean())}, "
            f"so the result is probably too high."
        )
        times = timeline.time(span.start + rows[0]), timeline.time(span.start + rows[-1] + 1)
        yield Finding("warning", "substitute_high", message, *times, len(rows), None, excess_t).advising(
            advice
        )


def long_gap_findings(timeline: PreparedHours, names: Sequence[str]) -> Iterator[Finding]:
    """Warn of long gaps. Hours above the range or out of control already have other findings."""
    advice = "A substitute value assumes normal operation."
    action = "Check that nothing unusual happened in them."
    for name in names:
        already_reported = timeline.over_range(name) | timeline.flagged(flag_of(OUT_OF_CONTROL, name))
        hours = timeline.long_gaps(timeline.gap(name) & ~already_reported)
        yield from timeline.findings(
            "warning", "long_gap", f"{name} has a long gap in", hours, advice, name, action=action
        )


def notification_findings(timeline: PreparedHours, names: Sequence[str]) -> Iterator[Finding]:
    """Yield findings about what must be notified to the competent authority.

    These are a failed quality check (Article 60(2)), and an outage of more than five consecutive days within
    one calendar year (Article 45(1)).
    """
    instruments_by_outage: dict[tuple[int, int], list[str]] = {}
    for name in names:
        starts, ends = outages(timeline.gap(name), timeline.stopped)
        is_long = ends - starts > NOTIFIABLE_HOURS
        for outage in zip(starts[is_long].tolist(), ends[is_long].tolist(), strict=True):
            instruments_by_outage.setdefault(outage, []).append(name)
        opening = f"{name} failed its quality assurance, which must be notified (Article 60(2)), in"
        yield from timeline.findings(
            "note",
            "notify_failed_check",
            opening,
            timeline.flagged(flag_of(OUT_OF_CONTROL, name)),
            action="Notify the competent authority.",
        )
    for (start, end), instruments in sorted(instruments_by_outage.items()):
        times = timeline.time(start), timeline.time(end)
        message = f"There is no value of {', '.join(instruments)} from {times[0]} to {times[1]}"
        message += f" ({format_number((end - start) / 24, 1)} days)."
        most_hours_in_a_year = max(
            min(end, year.stop) - max(start, year.start) for year in timeline.years.values()
        )
        if most_hours_in_a_year > NOTIFIABLE_HOURS:
            problem = f"No value of {', '.join(instruments)} for over five consecutive days (Article 45(1))."
            action = "Notify the competent authority that the equipment was out of operation."
            yield Finding(
                "warning", "notify_authority", message, *times, end - start, problem=problem
            ).advising(action)
        else:
            message += (
                " Neither calendar year has more than five of those days, so Article 45(1) requires no "
                "notification."
            )
            yield Finding("note", "notify_authority", message, *times, end - start)
