"""The entry point for calculating a result under any methodology.

The methodology calculates the tonnes. This module then adds what all methodologies have in common: the
findings about instruments, the tonnes that each finding affects, and the effects of corrections. It also adds
up the emission sources of an installation that has several.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

from msgspec.structs import replace

from central.anomalies import Anomaly
from central.calculating.answers import Answers
from central.calculating.assessment import Assessment, assess
from central.calculating.cabinet import CabinetReview
from central.calculating.choices import Choice
from central.calculating.correction_impact import CorrectionImpact, correction_impact
from central.calculating.instrument_findings import (
    anomaly_finding,
    instrument_findings,
    is_overruled,
    unknown_flags,
    with_answer,
)
from central.calculating.materiality import one_warning_per_cause, with_materiality, with_repeats_summed
from central.calculating.monitoring import crediting_period_findings, monitoring_of
from central.calculating.period_scope import PeriodScope
from central.calculating.quality_findings import quality_findings
from central.calculating.reconciliation import Reconciliation, combined_steps, reconcile
from central.calculating.result import Calculation, CombinedCalculation, Result, corrected_values, sources_of
from central.calculating.steps import ReconciliationStep
from central.calculating.tonnes import HourlyTonnes, added_tonnes
from central.corrections.entries import CORRECTING_KINDS, Correction
from central.findings import Finding, by_severity
from central.hours.prepared import PreparedHours
from central.hours.values import Hours
from central.methodologies import Method, methodology, part_of
from central.plant.model import Plant
from central.plant.names import ALWAYS, Span
from config.errors import InputError
from config.text import counted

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

    Raises InputError if the plant file lacks a setting that the methodology needs. Missing data give
    findings.
    """
    return calculate_period(method, assess(plant, hours), period)


def calculate_period(method: Method, assessment: Assessment, period: Span = ALWAYS) -> Calculation:
    """Return a methodology's result for one period of an assessment, with all its findings."""
    plant = assessment.plant
    scope = PeriodScope(method, plant, period)
    calculation = bare_calculation(
        method, plant, dataclasses.replace(assessment.table, concerned_s=scope.spans_s), period
    )
    table = calculation.timeline
    answers = Answers(plant, table)
    reconciliation, cabinet = _audit(method, assessment, calculation)
    findings = _weighed_findings(
        assessment, calculation, [*reconciliation.findings, *cabinet.findings], scope, answers
    )
    findings += filter(scope.has_finding, _corrected_anomalies(method, assessment, table))
    impact = _impact_of_corrections(method, assessment, calculation, reconciliation.steps, scope)
    listed = {entry.number for entry in impact.corrections}
    result = replace(
        calculation.result,
        findings=by_severity(
            answers.with_action(answers.applied(one)) for one in (*findings, *impact.findings)
        ),
        corrections=impact.corrections,
        corrected_values=[one for one in corrected_values(table.hours) if one.correction in listed],
        without_corrections=impact.before,
        reconciliation=reconciliation.steps,
        cabinet=cabinet.actions,
        closings=list(impact.closings),
        monitoring=monitoring_of(method, plant, table) if methodology(method).credits else None,
    )
    return _with_result(calculation, result)


def _audit(
    method: Method, assessment: Assessment, calculation: Calculation
) -> tuple[Reconciliation, CabinetReview]:
    """Find the tonnes of what people did, by calculating without it. Hours from files have no audit trail."""
    plant, history, table = assessment.plant, assessment.table.hours, calculation.timeline

    def tonnes_under(other_plant: Plant, hours: Hours) -> HourlyTonnes:
        return bare_calculation(method, other_plant, hours, table.period).tonnes

    reconciliation = Reconciliation([], [])
    if history.trail:
        span_s = methodology(method).rests_on(plant, table.period)
        reconciliation = reconcile(method, plant, history.trail, span_s, calculation.tonnes, tonnes_under)
    needed_names, _ = methodology(method).columns(plant)
    cabinet = CabinetReview(
        plant, history, table, calculation.tonnes, partial(tonnes_under, plant), needed_names
    )
    return reconciliation, cabinet


def _weighed_findings(
    assessment: Assessment,
    calculation: Calculation,
    of_audit: list[Finding],
    scope: PeriodScope,
    answers: Answers,
) -> list[Finding]:
    """Return the findings of the methodology and about the instruments, each with its tonnes and severity."""
    plant, table, sensitivities = assessment.plant, calculation.timeline, calculation.sensitivities
    totals = calculation.tonnes.totals()
    result_t, most_t = totals.n2o_t, math.inf
    is_credit = totals.measure == "reductions"
    if is_credit:
        result_t = abs(totals.tco2e) / (plant.general.gwp or 1)
        most_t = max(result_t, totals.n2o_t)  # a fault cannot take more than all reductions or all emissions

    anomalies = {
        sensitivities.with_affected_tonnes(anomaly_finding(anomaly, sensitivities), most_t): anomaly
        for anomaly in table.anomalies
        if not is_overruled(anomaly, table)
    }
    others = [
        *instrument_findings(sensitivities),
        *quality_findings(sensitivities),
        *unknown_flags(plant, assessment.table.hours),
        *calculation.result.findings,
        *of_audit,
    ]
    if is_credit:
        others += crediting_period_findings(plant, table, calculation.tonnes)
    weighed = list(filter(scope.has_finding, [*anomalies, *map(sensitivities.with_affected_tonnes, others)]))
    least_t = result_t * plant.cross_checks.materiality_percent / 100
    weighed += _outside_findings(
        [answers.applied(one) for one in anomalies if scope.acts_from_outside(one)], least_t
    )
    no_signal = {finding for finding, anomaly in anomalies.items() if anomaly.has_no_signal}
    # Credits rest on screened means, and a gross error changes which other hours pass the screening.
    unlimited = {
        finding
        for finding, anomaly in anomalies.items()
        if anomaly.is_saturated or (is_credit and anomaly.is_gross and finding.n2o_t_at_stake)
    }
    # Causes are found before answers, so that answering a cause does not bring up its symptoms as new warnings.
    findings = []
    for finding, grouped in zip(weighed, one_warning_per_cause(weighed, no_signal), strict=True):
        answered = answers.applied(finding)
        findings.append(replace(answered, part_of=grouped.part_of) if answered.answer else grouped)
    findings = with_materiality(findings, result_t, plant.cross_checks.materiality_percent, unlimited)
    return with_repeats_summed(findings, years=int(table.reported.sum()) / 8766)


def _outside_findings(findings: list[Finding], least_t: float) -> Iterator[Finding]:
    """Yield one warning for the open anomalies of other periods that can change this one's result."""
    if material := [one for one in findings if not one.answer and (one.n2o_t_at_stake or 0) > least_t]:
        message = (
            f"This result also depends on other periods, which have {counted(len(material), 'open warning')} of the "
            f"cross-checks. The first began at {min(str(one.start) for one in material)}."
        )
        yield Finding("warning", "other_period_open", message).advising(
            "Calculate that period, and answer them there."
        )


def with_finding(calculation: _Calculated, finding: Finding) -> _Calculated:
    """Return a calculation with one more finding, listed first among those of its severity and tonnes."""
    result, finding = calculation.result, _answerable(finding, sources_of(calculation).values())
    return _with_result(calculation, replace(result, findings=by_severity([finding, *result.findings])))


def _answerable(finding: Finding, sources: Iterable[Calculation]) -> Finding:
    """Apply the answers to a finding about the whole installation. They are entered for its first source."""
    first = next(iter(sources))
    answers = Answers(first.plant, first.timeline)
    return answers.with_action(answers.applied(finding))


def _with_result(calculation: _Calculated, result: Result) -> _Calculated:
    untyped: Any = calculation  # `Calculation` is a protocol, but every implementation is a dataclass
    changed: _Calculated = dataclasses.replace(untyped, result=result)
    return changed


def _impact_of_corrections(
    method: Method,
    assessment: Assessment,
    calculation: Calculation,
    steps: list[ReconciliationStep],
    scope: PeriodScope,
) -> CorrectionImpact:
    plant = assessment.plant
    history = assessment.table.hours
    table = calculation.timeline

    def tonnes_of(hours: Hours | PreparedHours) -> HourlyTonnes:
        return bare_calculation(method, plant, hours, table.period).tonnes

    # Only this period's corrections are listed. The hours without them come from the whole history, as the
    # result itself does.
    hours = dataclasses.replace(
        table.hours,
        before_corrections=history.before_corrections,
        without_correction=history.without_correction,
    )
    # With reductions, a closed period is compared as a whole, even if only a part of it is reported now.
    whole = calculation.tonnes
    if methodology(method).credits and table.period != ALWAYS:
        whole = bare_calculation(method, plant, assessment.table).tonnes
    return correction_impact(
        method, plant, hours, calculation.tonnes, tonnes_of, steps, whole, scope.has_correction
    )


def _corrected_anomalies(method: Method, assessment: Assessment, table: PreparedHours) -> Iterator[Finding]:
    """Yield a note for each anomaly that corrections have removed from the period, quoting them."""
    entries = [entry for entry in table.hours.corrections if entry.kind in CORRECTING_KINDS]
    if not entries:
        return
    before = assessment.before_corrections
    if not before or not before.table.anomalies:
        return
    uncorrected = bare_calculation(method, assessment.plant, before.table, table.period)
    sensitivities = uncorrected.sensitivities
    for anomaly in uncorrected.timeline.anomalies:
        answers = [
            entry for entry in entries if anomaly.instrument in entry.names and _overlap(anomaly, entry)
        ]
        remaining = (other for other in table.anomalies if other.instrument == anomaly.instrument)
        if answers and not any(_overlap(anomaly, other) for other in remaining):
            yield with_answer(
                sensitivities.with_affected_tonnes(anomaly_finding(anomaly, sensitivities)), answers
            )


def _overlap(anomaly: Anomaly, other: Anomaly | Correction) -> bool:
    return anomaly.start_s < other.end_s and other.start_s < anomaly.end_s


def calculate_sources(
    method: Method, plant: Plant, sources: Mapping[str, Hours | PreparedHours], period: Span = ALWAYS
) -> Calculation | CombinedCalculation:
    """Calculate each emission source with its own settings, and add up the results if there are several.

    `sources` holds the hours of each gateway by its ID.
    """
    if len(sources) > 1 and methodology(method).credits:
        raise InputError(f"{method} credits one plant at a time; give one gateway")
    calculations = {
        name: calculate(method, plant.for_source(name), hours, period) for name, hours in sources.items()
    }
    if len(calculations) == 1:
        return _with_missing_sources(next(iter(calculations.values())), method, plant, sources)
    common = _combined_fields(plant, {name: calculation.result for name, calculation in calculations.items()})
    result = part_of(method, "add_up")(plant, calculations, common)
    findings = [one if one.source else _answerable(one, calculations.values()) for one in result.findings]
    result = replace(result, findings=by_severity(findings))
    tonnes = added_tonnes([calculation.tonnes for calculation in calculations.values()])
    return _with_missing_sources(
        CombinedCalculation(plant, result, calculations, tonnes), method, plant, sources
    )


def _with_missing_sources(
    calculation: _Calculated, method: Method, plant: Plant, given: Collection[str]
) -> _Calculated:
    """Add a warning if the plant file names emission sources that an installation's result lacks."""
    missing = [name for name in plant.sources if name not in given]
    if not missing or methodology(method).credits or not calculation.result.evidence:
        return calculation
    message = f"The plant file names the source {', '.join(missing)}, which is not in this result."
    action = "For the whole installation, repeat --gateway for each source."
    return with_finding(calculation, Finding("warning", "source_missing", message).advising(action))


def _combined_fields(plant: Plant, by_source: dict[str, Result]) -> dict[str, Any]:
    """Return the fields that every `Result` has, for several sources together."""
    results = list(by_source.values())
    findings: list[Finding] = []
    status_counts: Counter[str] = Counter()
    choices: list[Choice] = []
    input_hashes = {}
    read_reports: dict[str, tuple[str, ...]] = {}
    for name, result in by_source.items():
        findings += [
            replace(finding, message=f"{name}: {finding.message}", source=name) for finding in result.findings
        ]
        status_counts += Counter(result.fates)
        choices += result.choices
        read_reports |= result.understood
        for input_name, digest in result.inputs.items():
            # The plant file is shared. Every other input is labelled with its source.
            if input_name != "plant" and name not in input_name:
                input_name = f"{name}: {input_name}"
            input_hashes[input_name] = digest
    common = {
        "method": results[0].method,
        "plant": plant.general.name,
        "synthetic": any(result.synthetic for result in results),
        "findings": by_severity(findings),
        "fates": dict(status_counts),
        "choices": list(dict.fromkeys(choices)),
        "inputs": input_hashes,
        "time_zone": results[0].time_zone,
        "period": results[0].period,
        "understood": read_reports,
        "reconciliation": combined_steps({name: result.reconciliation for name, result in by_source.items()}),
        "moisture_basis": " and ".join(sorted({result.moisture_basis for result in results})),
    }
    for key in (
        "evidence",
        "corrections",
        "corrected_values",
        "calibrations",
        "inspections",
        "invoices",
        "cabinet",
        "closings",
    ):
        common[key] = [entry for result in results for entry in getattr(result, key)]
    return common
