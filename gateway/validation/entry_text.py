"""Describes logbook entries and the results of control charts in plain text."""

from gateway.validation.charts import ChartPoint
from gateway.validation.entries import LogbookEntry, PointResult


def describe_entry(entry: LogbookEntry) -> str:
    """Return one line that says what happened and, in brackets, who logged it and why."""
    text = _describe_content(entry)
    if remark := ": ".join(filter(None, (entry.who, entry.why))):
        text += f" ({remark})"
    return text


def _describe_verdict(check: LogbookEntry) -> str:
    if check.has_passed:
        return f"PASSED: check of {check.channel} (steady readings, in control)"
    return f"FAILED: check of {check.channel} ({', '.join(check.signals) or check.outcome})"


def describe_point(point: str, result: PointResult, unit: str | None) -> str:
    """Return the result at one point, such as "span 320.07 ppm (reference 320)"."""
    measured = f"{result.measured:.2f} {unit or ''}".rstrip()
    return f"{point} {measured} (reference {result.reference:g})"


def describe_equipment(entry: LogbookEntry) -> str:
    """Return the serial number, certificate, expiry date and reference value, if the entry has them."""
    facts = {
        "serial": entry.serial,
        "certificate": entry.certificate,
        "expires": entry.expires and entry.expires[:10],
        "reference": None if entry.value is None else f"{entry.value:g}",
    }
    return ", ".join(f"{name} {fact}" for name, fact in facts.items() if fact)


def advice_for(chart: ChartPoint, unit: str) -> str:
    """Return whether a point is in control and, if it is not, what the technician should do."""
    if chart.offset is not None:
        return f"OUT OF CONTROL: offset of {chart.offset:+.3g} {unit}; check the gas or cell, then adjust"
    if chart.verdict == "precision":
        return "OUT OF CONTROL: it scatters too much; have it serviced"
    if chart.adjustment is not None:
        drift = chart.adjustment
        return f"OUT OF CONTROL: drift of {drift:+.3g} {unit}; move the reading by {-drift:+.3g} {unit}"
    if chart.signals:
        return (
            f"OUT OF CONTROL on the {' and '.join(chart.signals)} chart; check the analyser and the reference"
        )
    if chart.shewhart == "warning":
        return "in control, but beyond the Shewhart warning limit"
    return "in control"


def _describe_content(entry: LogbookEntry) -> str:
    match entry.type:
        case "check":
            points = [describe_point(point, result, entry.unit) for point, result in entry.results.items()]
            return ", ".join([_describe_verdict(entry), *points])
        case "adjustment":
            return _describe_adjustment(entry)
        case "reference":
            return f"{entry.point} reference of {entry.channel} set to {entry.value:g}"
        case "correction":
            return f"entry {entry.corrects} withdrawn"
        case "calibration":
            low, high = entry.valid_range or (0, 0)
            return (
                f"{entry.channel} calibrated: y = {entry.a:g} + {entry.b:g}·x, valid from {low:g} to {high:g}"
            )
        case "annual_test":
            return f"annual test of {entry.channel} passed"
        case "qal2_week":
            count = f"{entry.outside_hours:g} of the week's {entry.valid_hours:g} valid hours"
            return f"{entry.channel} outside its calibration range in {count}"
        case "redefinition":
            return f"{entry.channel} has a new meaning"
        case "equipment":
            return f"{entry.part} of {entry.channel}: {describe_equipment(entry)}"
        case "replacement":
            return f"{entry.part} of {entry.channel} replaced: {describe_equipment(entry)}"
        case "meter_calibration" | "inspection" | "sign_off":
            return _describe_quality_record(entry)
    return f"note on {entry.channel}" if entry.channel else "note"


def _describe_quality_record(entry: LogbookEntry) -> str:
    if entry.signs:
        noun = "entry" if len(entry.signs) == 1 else "entries"
        return f"{noun} {', '.join(map(str, entry.signs))} signed off"
    by = f" by {entry.by}" if entry.by else ""
    if entry.inspection:
        outcome = f"FAULT: {entry.fault}" if entry.fault else "no fault"
        return f"inspection {entry.inspection}{by}: {outcome}"
    facts = [describe_equipment(entry)]
    if entry.error_percent is not None:
        facts.append(f"error {entry.error_percent:+g} %")
    return f"{entry.instrument} calibrated{by}: {', '.join(filter(None, facts))}".removesuffix(": ")


def _describe_adjustment(entry: LogbookEntry) -> str:
    text = f"{entry.point or 'zero and span'} of {entry.channel} adjusted"
    if entry.value is not None:
        text += f" by {entry.value:+g}"
    return text
