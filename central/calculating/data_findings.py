"""What is doubtful in the hours themselves, whichever methodology reads them."""

from collections.abc import Iterator

import numpy as np

from central.findings import Finding, Severity
from central.hours.flags import CHART_SIGNAL
from central.hours.prepared import FALSE_STOP, UNNAMED_IMPORT, PreparedHours
from central.hours.provenance import Provenance
from central.hours.values import INCLUDES_STOP, OUT_OF_CONTROL, flag_of
from central.plant.names import HOUR_S, UNITS
from central.plant.value_types import DateRange
from config.times import iso_utc

# A median beyond these points to a wrong unit, such as a fraction for a percentage.
_USUAL = {
    "o2": (0.25, 15.0),
    "ammonia_air_ratio": (5.0, 20.0),
    "oxidation_temperature": (600.0, 1000.0),
    "oxidation_pressure": (2e3, 3e6),
    "ammonia_flow": (0.05, 100.0),
    "acid_production": (0.2, 300.0),
    "stack_flow": (500.0, 2e6),
    "reactor_gas_flow": (500.0, 2e6),
    "air_primary": (500.0, 2e6),
}


def data_findings(timeline: PreparedHours) -> Iterator[Finding]:
    """Yield the findings about missing hours, excluded values, operation, flags and implausible values."""
    yield from timeline.hours.findings
    if not len(timeline):
        yield Finding("error", "no_hours", "There are no hours to calculate from.")
    elif not timeline.reported.any():
        first, end = timeline.time(0), timeline.time(len(timeline))
        message = f"The period reported on has no hours: they run from {first} to {end}."
        yield Finding("error", "no_hours", message)
    yield from _exclusion_findings(timeline)
    yield from _operation_findings(timeline)
    yield from _stops_within_means(timeline)
    yield from _flag_findings(timeline)
    yield from _implausible(timeline)


def _exclusion_findings(timeline: PreparedHours) -> Iterator[Finding]:
    for name, reasons in timeline.set_aside.items():
        for reason in sorted(
            reasons.keys() - {UNNAMED_IMPORT, FALSE_STOP}
        ):  # those two are reported elsewhere
            says, mask = f"{name} is treated as missing ({reason}) in", reasons[reason] & ~timeline.stopped
            yield from timeline.findings("warning", "value_set_aside", says, mask, instrument=name)


def _flag_findings(timeline: PreparedHours) -> Iterator[Finding]:
    for flag in sorted(flag for flag in timeline.hours.flags if ":" not in flag):
        severity: Severity = "warning" if flag.startswith("qal") else "note"
        mask = timeline.flagged(flag) & timeline.running
        if flag == "qal3_out_of_control":
            # A chart signals by chance too, and then only advises. A failed check has a separate warning.
            for other in (CHART_SIGNAL, *(flag_of(OUT_OF_CONTROL, name) for name in timeline.values)):
                mask &= ~timeline.flagged(other)
        yield from timeline.findings(severity, "flagged_hours", f"The gateway set the flag {flag} on", mask)


def _operation_findings(timeline: PreparedHours) -> Iterator[Finding]:
    undecided = np.zeros(len(timeline), dtype=bool)
    undecided[timeline.rows] = timeline.unknown[timeline.rows]
    says = "Neither operating nor ammonia_flow shows whether the plant ran in"
    advice = "They count as missing; fill in operating."
    yield from timeline.findings("warning", "operation_unknown", says, undecided, advice)
    if operation := timeline.operation:
        says = "Against ammonia_flow or operating, the other instruments show the plant running in"
        advice = "They count as operating. Fix the meter that shows when the plant runs."
        yield from timeline.findings(
            "warning", "stop_overruled", says, operation.revived, advice, "operating"
        )
        says = "The plant counts as stopped by one meter, but gas and N2O went on as before, in"
        advice = "If it ran, correct the operating share."
        yield from timeline.findings("warning", "stop_doubted", says, operation.doubted, advice, "operating")
        says = "No instrument shows the plant running, and acid or several others show a stop, in"
        yield from timeline.findings(
            "note", "stop_inferred", says, operation.halted, "They count as stopped."
        )


def _stops_within_means(timeline: PreparedHours) -> Iterator[Finding]:
    """A product of two means that both include a stop is too low, so such hours need a warning."""
    hours, undivided = timeline.hours, timeline.flagged(flag_of(INCLUDES_STOP, "operating"))
    if timeline.operation and "ammonia_flow" in hours.lowest:
        touched_idle = hours.lowest["ammonia_flow"] <= timeline.operation.idle_ammonia_t_per_h
        also_flowed = ~np.isnan(timeline.column("ammonia_flow"))[timeline.rows]
        undivided[timeline.rows] |= (
            touched_idle & also_flowed & hours.came_by(Provenance.ASSUMED, "operating")
        )
    says = "The plant started or stopped, and the gateway's means cover the whole hour, in"
    advice = (
        "They count as whole hours, and their tonnes may be too low. Give the gateway an [operating] rule."
    )
    yield from timeline.findings(
        "warning", "stop_within_mean", says, undivided & timeline.running, advice, "operating"
    )
    for name in timeline.values:
        says = f"The plant started or stopped, and the imported {name} covers the whole hour, in"
        advice = "The mean may be too low. Import operating or ammonia_flow for the same minutes."
        flagged = timeline.flagged(flag_of(INCLUDES_STOP, name)) & timeline.running
        yield from timeline.findings("warning", "stop_within_mean", says, flagged, advice, name)


def _implausible(timeline: PreparedHours) -> Iterator[Finding]:
    for name, (low, high) in _USUAL.items():
        column = timeline.column(name)
        measured = timeline.running & ~np.isnan(column)
        if not len(sample := column[measured]):
            continue
        median = float(np.median(sample[:: 1 + len(sample) // 5000]))
        if not low <= median <= high:
            first, last = np.flatnonzero(measured)[[0, -1]]
            message = (
                f"{name} is typically {median:.4g} {UNITS[name]}, which is unusual for a nitric acid plant. "
                f"Check its unit under [column.{name}]."
            )
            times = timeline.time(first), timeline.time(last + 1)
            yield Finding("warning", "unusual_values", message, *times, len(sample), name)
        if name == "acid_production":
            says = "The plant counts as stopped, but acid was made at over half the usual rate, in"
            busy = timeline.stopped & (column > max(median, 0) / 2)
            advice = "Check operating and ammonia_flow."
            yield from timeline.findings("warning", "stopped_but_producing", says, busy, advice, "operating")


def coverage_findings(timeline: PreparedHours, name: str, period: DateRange) -> Iterator[Finding]:
    """Yield findings for the hours of a campaign that the data do not cover."""
    span = timeline.span(period)
    if span.start == span.stop:
        yield Finding("error", "no_data", f"Campaign {name} has no hours in the data.")
        return
    says = f"Campaign {name}: nothing shows whether the plant ran in"
    advice = "They add no hours and no production."
    yield from timeline.findings(
        "warning", "missing_hours", says, timeline.unknown[span], advice, offset=span.start
    )
    if period.start_s + HOUR_S <= timeline.starts[0]:
        message = (
            f"Campaign {name} starts at {iso_utc(period.start_s)}, but the data only at {timeline.time(0)}."
        )
        yield Finding("warning", "missing_hours", message)
    if period.end_s > timeline.starts[-1] + HOUR_S:
        message = f"Campaign {name} lasts beyond the end of the data, {timeline.time(len(timeline))}"
        yield Finding("warning", "provisional", message + ", so its results are provisional.")
