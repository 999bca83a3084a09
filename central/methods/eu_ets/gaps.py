"""The list of data gaps, what stands in for each, and the outages that must be notified."""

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
from central.methods.eu_ets.equations import NOTIFIABLE_HOURS
from central.methods.eu_ets.results import DataGap, EuEtsYear
from central.plant.names import Floats, Mask
from config.numbers import format_number
from config.times import epoch_seconds, iso_utc

_MOST_SHORTFALL_PERCENT = 5.0  # of a balance, as tier 3 allows
_MATERIAL = 0.001  # of the year's tonnes


def hours_beyond_data(timeline: PreparedHours, year: int) -> tuple[int, int]:
    return timeline.hours_beyond(year)


def list_gaps(
    timeline: PreparedHours, no_flow: Mask, flow_names: Sequence[str], n2o_t: Floats
) -> list[DataGap]:
    """No hour is in two gaps and no gap is in two years, so the tonnes add up."""
    no_n2o, no_flow = timeline.running & timeline.gap("n2o"), timeline.running & no_flow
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
                causes = {
                    f"{name}: {reason or 'no value'}"
                    for name in names
                    if name in reasons
                    for reason in reasons[name][start:end][absent[name][start:end]]
                }
                tonnes = [t for t in n2o_t[start:end].tolist() if not math.isnan(t)]
                gap = DataGap(
                    year=year,
                    missing=missing,
                    reason="; ".join(sorted(causes)) or "nothing shows whether the plant ran",
                    start=timeline.time(start),
                    end=timeline.time(end),
                    hours=end - start,
                    substituted_n2o_t=math.fsum(tonnes) if tonnes else None,
                )
                gaps.append(gap)
        gaps += _edges(timeline, year)
    return sorted(gaps, key=lambda gap: gap.start)


def _edges(timeline: PreparedHours, year: int) -> Iterator[DataGap]:
    before, after = hours_beyond_data(timeline, year)
    for hours, reason, start, end in (
        (before, "before the first record", iso_utc(timeline.new_year_s(year)), timeline.time(0)),
        (
            after,
            "after the last record",
            timeline.time(len(timeline)),
            iso_utc(timeline.new_year_s(year + 1)),
        ),
    ):
        if hours:
            yield DataGap(year=year, missing="record", reason=reason, start=start, end=end, hours=hours,
                      substituted_n2o_t=None)  # fmt: skip


def validated(
    gaps: list[DataGap],
    timeline: PreparedHours,
    hourly: EuEtsHours,
    workings: IntermediateValues,
    years: list[EuEtsYear],
) -> tuple[list[DataGap], list[Finding]]:
    """Each gap with what stands in for it, and a balance held against the nearest regular hours."""
    balance, measured = workings.balance_nm3_per_h, hourly.measured_flow_nm3_per_h
    regular = np.flatnonzero((timeline.share == 1) & (measured > 0) & ~np.isnan(balance))
    by_balance = np.isnan(measured) & (hourly.flow_nm3_per_h == balance)
    kinds = _kinds_of_surrogate(timeline, hourly, workings, by_balance)
    year_t = {year.year: year.n2o_t or 0 for year in years}
    listed, findings = [], []
    for gap in gaps:
        span = timeline.between(epoch_seconds(gap.start), epoch_seconds(gap.end))
        gap = replace(gap, surrogate="; ".join(kind for kind, hours in kinds.items() if hours[span].any()))
        if by_balance[span].any() and len(regular):
            first = max(0, int(np.searchsorted(regular, span.start)) - gap.hours)
            like = regular[first : first + gap.hours]
            error_percent = float(100 * (balance[like].sum() / measured[like].sum() - 1))
            gap = replace(gap, balance_error_percent=error_percent)
            short_t = (gap.substituted_n2o_t or 0) * -error_percent / (100 + error_percent)
            if error_percent < -_MOST_SHORTFALL_PERCENT and short_t > _MATERIAL * year_t[gap.year]:
                shortfall = format_number(-error_percent, 1)
                message = (
                    f"The balance that gives the flow from {gap.start} to {gap.end} is {shortfall} % "
                    "below the measured flow over as many regular hours. Import a better surrogate."
                )
                findings.append(
                    Finding("warning", "balance_low", message, gap.start, gap.end, gap.hours, None, short_t)
                )
        listed.append(gap)
    return listed, findings


def _kinds_of_surrogate(
    timeline: PreparedHours, hourly: EuEtsHours, workings: IntermediateValues, by_balance: Mask
) -> dict[str, Mask]:
    counted = ~np.isnan(hourly.n2o_t)
    kinds: dict[str, Mask] = {}
    offer_used = np.isnan(hourly.measured_flow_nm3_per_h) & (
        hourly.flow_nm3_per_h == workings.offer.nm3_per_h
    )
    offer_used &= ~by_balance
    by_air = "stack_flow" not in workings.offer.names
    for name, used, due in (
        ("n2o", hourly.n2o_mg_nm3, counted),
        ("o2", workings.o2.used, offer_used & by_air),
    ):
        due = due & timeline.gap(name)
        imported, bound = due & (used == timeline.column(name)), due & (used == timeline.bound(name))
        unabated = due & (name == "n2o") & (timeline.abatement_out | timeline.over_range(name))
        kinds |= _imports(timeline, name, imported)
        kinds[f"{name}: the least that the analyser proved"] = bound
        kinds[f"{name}: mean + 2 s, or the unabated level"] = unabated & ~imported & ~bound
        kinds[f"{name}: mean + 2 s"] = due & ~unabated & ~imported & ~bound
    for name in workings.offer.names:
        kinds |= _imports(timeline, name, offer_used & timeline.imported(name))
        lost = offer_used & np.isnan(timeline.column(name))
        kinds[f"{name}: the least that the meter proved"] = lost & timeline.over_range(name)
        kinds[f"{name}: its estimate"] = lost & ~timeline.over_range(name) & ~workings.air.complete
    kinds["flow: ammonia balance"] = by_balance & counted
    kinds["flow: as entered"] = counted & np.isnan(hourly.measured_flow_nm3_per_h) & ~by_balance & ~offer_used
    return {kind: hours for kind, hours in kinds.items() if hours.any()}


def _imports(timeline: PreparedHours, name: str, hours: Mask) -> dict[str, Mask]:
    if not hours.any():
        return {}
    systems = timeline.systems(name)
    return {
        f"{name}: imported" + (f", measured by {system}" if system else ""): hours & (systems == system)
        for system in sorted(set(systems[hours]))
    }


def surrogate_findings(
    timeline: PreparedHours, hourly: EuEtsHours, workings: IntermediateValues
) -> Iterator[Finding]:
    n2o, flow, o2 = hourly.n2o_mg_nm3, hourly.flow_nm3_per_h, workings.o2.used
    by_air = "stack_flow" not in workings.offer.names
    for name, raised, offered_share in (
        ("n2o", workings.n2o.raised, quotient(timeline.column("n2o"), n2o)),
        ("o2", workings.o2.raised & by_air, (100 - o2) / (100 - timeline.column("o2"))),
        ("air" if by_air else "stack_flow", workings.flow.raised, quotient(workings.offer.nm3_per_h, flow)),
    ):
        yield from timeline.findings(
            "error",
            "surrogate_too_low",
            f"Imported {name} lies below the substitute, and names no measuring system, in",
            raised & timeline.reported,
            "The substitute is used. Name the system that measured it, or withdraw the import.",
            None if name == "air" else name,
            hourly.n2o_t * (1 - offered_share),
        )


def long_gap_findings(timeline: PreparedHours, names: Sequence[str]) -> Iterator[Finding]:
    advice = "A substitute follows usual operation, so check that nothing unusual happened in them."
    for name in names:
        warned = timeline.over_range(name) | timeline.flagged(flag_of(OUT_OF_CONTROL, name))
        hours = timeline.long_gaps(timeline.gap(name) & ~warned)
        yield from timeline.findings("warning", "long_gap", f"{name} has a long gap, of", hours, advice, name)


def notifications(timeline: PreparedHours, names: Sequence[str]) -> Iterator[Finding]:
    silent: dict[tuple[int, int], list[str]] = {}
    for name in names:
        starts, ends = outages(timeline.gap(name), timeline.stopped)
        long = ends - starts > NOTIFIABLE_HOURS
        for period in zip(starts[long].tolist(), ends[long].tolist(), strict=True):
            silent.setdefault(period, []).append(name)
        says = f"Tell the competent authority that {name} failed its quality assurance (Article 60(2)) in"
        yield from timeline.findings(
            "note", "notify_failed_check", says, timeline.flagged(flag_of(OUT_OF_CONTROL, name))
        )
    for (start, end), instruments in sorted(silent.items()):
        times = timeline.time(start), timeline.time(end)
        message = f"There is no value of {', '.join(instruments)} from {times[0]} to {times[1]}"
        message += f" ({format_number((end - start) / 24, 1)} days)."
        in_one_year = max(min(end, year.stop) - max(start, year.start) for year in timeline.years.values())
        if in_one_year > NOTIFIABLE_HOURS:
            message += (
                " Notify the competent authority of equipment that is out for more than five days running."
            )
            yield Finding("warning", "notify_authority", message, *times, end - start)
        else:
            message += " Neither calendar year has more than five of those days, so Article 45(1) asks for no notice."
            yield Finding("note", "notify_authority", message, *times, end - start)
