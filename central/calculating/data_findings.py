"""Findings about the quality of the hourly data, which are the same under every methodology.

They cover missing hours, excluded values, uncertainty about whether the plant ran, the gateway's flags, and
values that are implausible for a nitric acid plant.
"""

from collections.abc import Iterator

import numpy as np

from central.findings import Finding, Severity
from central.hours.flags import CHART_SIGNAL
from central.hours.prepared import ALL_SILENT, FALSE_STOP, UNNAMED_IMPORT, PreparedHours
from central.hours.provenance import Provenance
from central.hours.values import INCLUDES_STOP, OUT_OF_CONTROL, flag_of
from central.operation import Operation
from central.plant.names import HOUR_S, UNITS
from central.plant.value_types import DateRange
from config.times import iso_utc

# In central's units. A median outside its range suggests a wrong unit, such as a fraction for a percentage.
_USUAL_RANGES = {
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
        message = f"The period reported on has no hours: the data run from {first} to {end}."
        yield Finding("error", "no_hours", message)
    yield from _exclusion_findings(timeline)
    yield from _operation_findings(timeline)
    yield from _stop_within_mean_findings(timeline)
    yield from _flag_findings(timeline)
    yield from _plausibility_findings(timeline)


def _exclusion_findings(timeline: PreparedHours) -> Iterator[Finding]:
    for name, reasons in timeline.set_aside.items():
        # These reasons have their own findings.
        for reason in sorted(reasons.keys() - {UNNAMED_IMPORT, FALSE_STOP, ALL_SILENT}):
            problem = f"{name} is treated as missing ({reason}) in"
            mask = reasons[reason] & ~timeline.stopped
            yield from timeline.findings("warning", "value_set_aside", problem, mask, instrument=name)


def _flag_findings(timeline: PreparedHours) -> Iterator[Finding]:
    """Report the flags on whole hours. A flag with a ":" is about one instrument, and is skipped here."""
    for flag in sorted(flag for flag in timeline.hours.flags if ":" not in flag):
        severity: Severity = "warning" if flag.startswith("qal") else "note"
        mask = timeline.flagged(flag) & timeline.running
        if flag == "qal3_out_of_control":
            # A control chart can signal by chance, so it is only advice. A failed check has its own warning.
            for other in (CHART_SIGNAL, *(flag_of(OUT_OF_CONTROL, name) for name in timeline.values)):
                mask &= ~timeline.flagged(other)
        yield from timeline.findings(severity, "flagged_hours", f"The gateway set the flag {flag} on", mask)


def _operation_findings(timeline: PreparedHours) -> Iterator[Finding]:
    undecided = np.zeros(len(timeline), dtype=bool)
    undecided[timeline.rows] = timeline.unknown[timeline.rows]
    problem = "Neither operating nor ammonia_flow shows whether the plant ran in"
    advice = "They count as missing."
    yield from timeline.findings(
        "warning", "operation_unknown", problem, undecided, advice, action="Supply values for operating."
    )
    if operation := timeline.operation:
        problem = (
            "The other instruments show the plant running, although ammonia_flow or operating does not, in"
        )
        advice = "They count as operating."
        action = "Fix the meter that shows when the plant runs."
        yield from timeline.findings(
            "warning",
            "stop_overruled",
            problem,
            operation.overruled_stops,
            advice,
            "operating",
            action=action,
        )
        problem = (
            "The plant counts as stopped because of one meter, but gas flow and N2O continued as before, in"
        )
        action = "If it ran, correct the operating share."
        yield from timeline.findings(
            "warning", "stop_doubted", problem, operation.doubted, "", "operating", action=action
        )
        problem = "The instruments show that no ammonia was burnt, although no meter states a stop, in"
        inferred = operation.inferred_stops & ~operation.unproved_stops
        yield from timeline.findings("note", "stop_inferred", problem, inferred, "They count as stopped.")
        yield from _doubted_operation_findings(timeline, operation)


def _doubted_operation_findings(timeline: PreparedHours, operation: Operation) -> Iterator[Finding]:
    """Warn of the hours in which `operating` says running, and the instruments do not show it."""
    for hours, symptom, treatment in (
        (operation.silent, "every instrument reads zero or nothing", "They are a gap"),
        (
            operation.idling & ~operation.silent,
            "the instruments show no production",
            "They count as operating",
        ),
        (operation.unproved_stops, "only the gas flow shows it", "They count as stopped"),
    ):
        problem = f"The plant is said to have run, but {symptom}, in"
        action = "Check whether it ran, and correct the operating share."
        yield from timeline.findings(
            "warning", "operation_doubted", problem, hours, f"{treatment}.", "operating", action=action
        )


def _stop_within_mean_findings(timeline: PreparedHours) -> Iterator[Finding]:
    """Warn of hourly means that include a stop, because the product of two such means is too low."""
    hours = timeline.hours
    includes_stop = timeline.flagged(flag_of(INCLUDES_STOP, "operating"))
    if timeline.operation and "ammonia_flow" in hours.lowest:
        fell_to_idle = hours.lowest["ammonia_flow"] <= timeline.operation.idle_ammonia_t_per_h
        has_ammonia_mean = ~np.isnan(timeline.column("ammonia_flow"))[timeline.rows]
        includes_stop[timeline.rows] |= (
            fell_to_idle & has_ammonia_mean & hours.has_provenance(Provenance.ASSUMED, "operating")
        )
    problem = "The plant started or stopped, and the gateway's means cover the whole hour, in"
    advice = "They count as whole hours, and their tonnes may be too low."
    action = "Give the gateway an [operating] rule."
    yield from timeline.findings(
        "warning",
        "stop_within_mean",
        problem,
        includes_stop & timeline.running,
        advice,
        "operating",
        action=action,
    )
    for name in timeline.values:
        problem = f"The plant started or stopped, and the imported {name} covers the whole hour, in"
        action = "Import operating or ammonia_flow for the same minutes."
        flagged = timeline.flagged(flag_of(INCLUDES_STOP, name)) & timeline.running
        yield from timeline.findings(
            "warning", "stop_within_mean", problem, flagged, "The mean may be too low.", name, action=action
        )


def _plausibility_findings(timeline: PreparedHours) -> Iterator[Finding]:
    for name, (low, high) in _USUAL_RANGES.items():
        column = timeline.column(name)
        is_measured = timeline.running & ~np.isnan(column)
        values = column[is_measured]
        if not len(values):
            continue
        median = float(np.median(values[:: 1 + len(values) // 5000]))  # 5,000 values are enough
        if not low <= median <= high:
            first, last = np.flatnonzero(is_measured)[[0, -1]]
            message = (
                f"{name} is typically {median:.4g} {UNITS[name]}, which is unusual for a nitric acid plant."
            )
            times = timeline.time(first), timeline.time(last + 1)
            yield Finding("warning", "unusual_values", message, *times, len(values), name).advising(
                f"Check its unit under [column.{name}]."
            )
        if name == "acid_production":
            problem = "The plant counts as stopped, but acid was made at over half the usual rate, in"
            producing_while_stopped = timeline.stopped & (column > max(median, 0) / 2)
            action = "Check operating and ammonia_flow."
            yield from timeline.findings(
                "warning",
                "stopped_but_producing",
                problem,
                producing_while_stopped,
                "",
                "operating",
                action=action,
            )


def coverage_findings(timeline: PreparedHours, name: str, period: DateRange) -> Iterator[Finding]:
    """Yield findings for the hours of a campaign that the data do not cover."""
    span = timeline.span(period)
    if span.start == span.stop:
        yield Finding("error", "no_data", f"Campaign {name} has no hours in the data.")
        return
    problem = f"Campaign {name}: nothing shows whether the plant ran in"
    advice = "They add no hours and no production."
    yield from timeline.findings(
        "warning", "missing_hours", problem, timeline.unknown[span], advice, offset=span.start
    )
    if period.start_s + HOUR_S <= timeline.starts[0]:
        message = (
            f"Campaign {name} starts at {iso_utc(period.start_s)}, but the data begin at {timeline.time(0)}."
        )
        yield Finding("warning", "missing_hours", message)
    if period.end_s > timeline.starts[-1] + HOUR_S:
        message = f"Campaign {name} lasts beyond the end of the data, {timeline.time(len(timeline))}"
        yield Finding("warning", "provisional", message + ", so its results are provisional.")
