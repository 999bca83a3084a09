"""Every methodology behind one call, with the cross-checks' findings and the corrections' effects added."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from msgspec.structs import replace

from central.anomalies import Anomaly
from central.calculating.assessment import Assessment, assess
from central.calculating.correction_impact import CorrectionImpact, correction_impact
from central.calculating.instrument_findings import (
    anomaly_finding,
    answered,
    instrument_findings,
    is_overruled,
    unknown_flags,
    with_answer,
)
from central.calculating.result import Calculation, CombinedCalculation, Result, corrected_values
from central.calculating.tonnes import HourlyTonnes, added_tonnes
from central.corrections.entries import CORRECTING, Correction
from central.findings import Finding, by_severity
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.methodologies import Method, methodology, part_of
from central.plant.model import Plant
from central.plant.names import ALWAYS, Span
from config.errors import InputError

_Calculated = TypeVar("_Calculated", bound=Calculation | CombinedCalculation)


def bare_calculation(
    method: Method, plant: Plant, hours: Hours | PreparedHours, period: Span = ALWAYS
) -> Calculation:
    """Return the same tonnes as `calculate`, with only the methodology's own findings."""
    calculation: Calculation = part_of(method, "calculate")(plant, hours, period)
    return calculation


def calculate(
    method: Method, plant: Plant, hours: Hours | PreparedHours, period: Span = ALWAYS
) -> Calculation:
    """Assess all the hours, and return the result for `period`.

    Raises InputError where the plant file lacks what the methodology needs. Thin data only give findings.
    """
    return calculate_period(method, assess(plant, hours), period)


def calculate_period(method: Method, assessment: Assessment, period: Span = ALWAYS) -> Calculation:
    """Return a methodology's result for one period of an assessment, with all its findings."""
    plant = assessment.plant
    calculation = bare_calculation(method, plant, assessment.table, period)
    table, sensitivities = calculation.timeline, calculation.sensitivities
    findings = [
        *(
            anomaly_finding(anomaly, sensitivities)
            for anomaly in table.anomalies
            if not is_overruled(anomaly, table)
        ),
        *instrument_findings(sensitivities),
        *unknown_flags(plant, assessment.table.hours),
        *calculation.result.findings,
    ]
    findings = list(answered(map(sensitivities.weighed, findings), table.hours))
    findings += _corrected_anomalies(method, assessment, table)
    impact = _impact(method, assessment, calculation)
    result = replace(
        calculation.result,
        findings=by_severity([*findings, *impact.findings]),
        corrections=impact.corrections,
        corrected_values=corrected_values(table.hours),
        without_corrections=impact.before,
    )
    return _with_result(calculation, result)


def with_finding(calculation: _Calculated, finding: Finding) -> _Calculated:
    """Return a calculation with one more finding, the first of its severity."""
    result = calculation.result
    return _with_result(calculation, replace(result, findings=by_severity([finding, *result.findings])))


def _with_result(calculation: _Calculated, result: Result) -> _Calculated:
    changeable: Any = calculation  # each methodology's own dataclass
    changed: _Calculated = dataclasses.replace(changeable, result=result)
    return changed


def _impact(method: Method, assessment: Assessment, calculation: Calculation) -> CorrectionImpact:
    plant, history, table = assessment.plant, assessment.table.hours, calculation.timeline
    # A closed period of reductions is compared whole, whichever part of it is reported on now.
    period = ALWAYS if methodology(method).credits else table.period

    def tonnes_of(hours: Hours | PreparedHours) -> HourlyTonnes:
        return bare_calculation(method, plant, hours, period).tonnes

    # The entries are the period's, but each scenario is prepared from the whole history, as the result is.
    hours = dataclasses.replace(
        table.hours,
        before_corrections=history.before_corrections,
        without_correction=history.without_correction,
    )
    tonnes = calculation.tonnes if period == table.period else tonnes_of(assessment.table)
    return correction_impact(method, plant, hours, tonnes, tonnes_of)


def _corrected_anomalies(method: Method, assessment: Assessment, table: PreparedHours) -> Iterator[Finding]:
    """Yield the anomalies that corrections have removed from the period, each as a note with its answer."""
    entries = [entry for entry in table.hours.corrections if entry.kind in CORRECTING]
    if not entries or not (before := assessment.before_corrections) or not before.table.anomalies:
        return
    uncorrected = bare_calculation(method, assessment.plant, before.table, table.period)
    sensitivities = uncorrected.sensitivities
    for anomaly in uncorrected.timeline.anomalies:
        answers = [
            entry for entry in entries if anomaly.instrument in entry.names and _overlap(anomaly, entry)
        ]
        remaining = (other for other in table.anomalies if other.instrument == anomaly.instrument)
        if answers and not any(_overlap(anomaly, other) for other in remaining):
            yield with_answer(sensitivities.weighed(anomaly_finding(anomaly, sensitivities)), answers)


def _overlap(anomaly: Anomaly, other: Anomaly | Correction) -> bool:
    return anomaly.start_s < other.end_s and other.start_s < anomaly.end_s


def calculate_sources(
    method: Method, plant: Plant, sources: Mapping[str, Hours | PreparedHours], period: Span = ALWAYS
) -> Calculation | CombinedCalculation:
    """Calculate each source by its own tables of the plant file. Several are added up into one result."""
    if len(sources) > 1 and methodology(method).credits:
        raise InputError(f"{method} credits one plant at a time; give one gateway")
    each = {name: calculate(method, plant.for_source(name), hours, period) for name, hours in sources.items()}
    if len(each) == 1:
        return next(iter(each.values()))
    common = _joined_fields(plant, {name: calculation.result for name, calculation in each.items()})
    result = part_of(method, "add_up")(plant, each, common)
    result = replace(result, findings=by_severity(result.findings))
    return CombinedCalculation(
        plant, result, each, added_tonnes([calculation.tonnes for calculation in each.values()])
    )


def _joined_fields(plant: Plant, by_source: dict[str, Result]) -> dict[str, Any]:
    """Return the fields that every `Result` has, for several sources together."""
    results = list(by_source.values())
    findings = [
        replace(finding, message=f"{name}: {finding.message}", source=name)
        for name, result in by_source.items()
        for finding in result.findings
    ]
    inputs = {
        key if key == "plant" or name in key else f"{name}: {key}": digest
        for name, result in by_source.items()
        for key, digest in result.inputs.items()
    }
    common = {
        "method": results[0].method,
        "plant": plant.general.name,
        "synthetic": any(result.synthetic for result in results),
        "findings": by_severity(findings),
        "fates": dict(sum((Counter(result.fates) for result in results), Counter())),
        "choices": list(dict.fromkeys(choice for result in results for choice in result.choices)),
        "inputs": inputs,
        "time_zone": results[0].time_zone,
        "period": results[0].period,
        "understood": {file: lines for result in results for file, lines in result.understood.items()},
    }
    for key in ("evidence", "corrections", "corrected_values"):
        common[key] = [entry for result in results for entry in getattr(result, key)]
    return common
