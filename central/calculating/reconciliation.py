"""The reconciliation: the steps that lead from the result as measured to the result as reported.

"As measured" is the result of the signed records alone, as they were sealed. `changes` lists what people did
to them, each with the state of the hours before it and after it. A step's tonnes are the difference between
the results in those two states. The last state is the reported one, so the steps add up.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from central.calculating.changes import AS_MEASURED, Change, State, changes_of, plant_in
from central.calculating.steps import ReconciliationStep
from central.calculating.tonnes import HourlyTonnes
from central.findings import Finding
from central.hours.trail import AuditTrail
from central.hours.values import Hours
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import HOUR_S, Span
from config.numbers import format_number, format_tonnes
from config.times import iso_utc

TonnesUnder = Callable[[Plant, Hours], HourlyTonnes]
_NO_CHANGE_T = 1e-9
# The steps that are warnings when they favour the operator. A correction has a finding of its own.
_WARNING_CODES = {
    "qal2": "logbook_favours_operator",
    "logbook": "logbook_favours_operator",
    "replacing_import": "import_favours_operator",
    "withdrawal": "withdrawal_favours_operator",
}


class Reconciliation(NamedTuple):
    """The steps of a reconciliation, and the warnings about them."""

    steps: list[ReconciliationStep]
    findings: list[Finding]


def reconcile(
    method: Method,
    plant: Plant,
    trail: AuditTrail[Hours],
    span_s: Span,
    reported: HourlyTonnes,
    tonnes_of: TonnesUnder,
) -> Reconciliation:
    """Return the steps to the `reported` tonnes, which depend on the hours of `span_s`."""
    changes, last_state = changes_of(method, plant, trail, span_s)
    by_state = {last_state: reported}

    def tonnes_in(state: State) -> HourlyTonnes:
        if state not in by_state:
            earlier_plant = plant_in(state, method, plant, trail.remapped)
            by_state[state] = tonnes_of(earlier_plant, trail.hours_in(state.hours, earlier_plant))
        return by_state[state]

    measured = tonnes_in(AS_MEASURED).totals()
    description = "As measured: the signed records as they were sealed"
    steps = [ReconciliationStep("measured", description, measured.n2o_t, measured.tco2e)]
    findings: list[Finding] = []
    for change in changes:
        before, after = reported, reported
        if change.before != change.after:
            before, after = tonnes_in(change.before), tonnes_in(change.after)
        step = _step(change, before, after)
        if change.is_always_shown or step.favours_operator or _changes_tonnes(step):
            steps.append(step)
        if step.favours_operator and step.step in _WARNING_CODES:
            findings.append(_warning(step, change, after, plant))
        elif step.step == "import" and _shortfall_t(before, after):
            findings.append(
                Finding(
                    "warning", "import_favours_operator", f"In the operator's favour: {step.description}."
                )
            )
    steps += _remainder(steps, reported)
    return Reconciliation(steps, findings)


def stopped_without_evidence_h(before: HourlyTonnes, after: HourlyTonnes) -> float:
    """Return the hours that had no result before a change, and count as stopped after it.

    Such a change moves no tonnes, but it removes a gap that the operator would have had to fill.
    """
    if after.measure != "emissions":
        return 0.0
    _, rows_before, rows_after = np.intersect1d(before.starts, after.starts, return_indices=True)
    was_open = np.isnan(before.n2o_t[rows_before]) & (before.operating[rows_before] != 0)
    share_before = np.nan_to_num(before.operating[rows_before], nan=1)
    return float(np.nansum((share_before - after.operating[rows_after]).clip(0)[was_open]))


def _shortfall_t(before: HourlyTonnes, after: HourlyTonnes) -> float:
    """Return the tonnes by which newly filled hours are below the mean rate, if they give under half of it."""
    if after.measure != "emissions":
        return 0.0
    filled = ~np.isnan(after.n2o_t) & ~np.isin(after.starts, before.starts[~np.isnan(before.n2o_t)])
    usual_t, given_t = (
        np.nansum(after.operating[filled]) * before.mean_n2o_t_per_h(),
        after.n2o_t[filled].sum(),
    )
    return float(usual_t - given_t) if given_t < usual_t / 2 else 0.0


def combined_steps(by_source: dict[str, Sequence[ReconciliationStep]]) -> list[ReconciliationStep]:
    """Join the reconciliations of several sources. Their results as measured are added up."""
    measured = [steps[0] for steps in by_source.values() if steps]
    if not measured:
        return []
    n2o_t, tco2e = sum(step.n2o_t for step in measured), sum(step.tco2e for step in measured)
    joined = [replace(measured[0], n2o_t=n2o_t, tco2e=tco2e)]
    for name, steps in by_source.items():
        joined += [
            replace(step, description=f"{name}: {step.description}", source=name) for step in steps[1:]
        ]
    return joined


def _step(change: Change, before: HourlyTonnes, after: HourlyTonnes) -> ReconciliationStep:
    old, new = before.totals(), after.totals()
    description = change.description
    stopped_h = stopped_without_evidence_h(before, after)
    if stopped_h:
        estimate_t = format_tonnes(stopped_h * before.mean_n2o_t_per_h())
        description += (
            f". It counts {format_number(stopped_h, 1)} h that had no result as stopped; "
            f"at the mean rate they would give {estimate_t} t N2O"
        )
    shortfall_t = _shortfall_t(before, after)
    if shortfall_t:
        description += f". The hours that it fills are {format_tonnes(shortfall_t)} t N2O below the mean rate"
    return ReconciliationStep(
        step=change.kind,
        description=description,
        n2o_t=new.n2o_t - old.n2o_t,
        tco2e=new.tco2e - old.tco2e,
        who=change.who,
        time=change.time,
        number=change.number,
        favours_operator=new.favours_operator_over(old) or stopped_h > 0 or shortfall_t > 0,
    )


def _changes_tonnes(step: ReconciliationStep) -> bool:
    return max(abs(step.n2o_t), abs(step.tco2e)) > _NO_CHANGE_T


def _remainder(steps: Sequence[ReconciliationStep], reported: HourlyTonnes) -> Iterator[ReconciliationStep]:
    """Yield what the other steps leave, if anything. It comes from the changes to other periods."""
    totals = reported.totals()
    n2o_t = totals.n2o_t - sum(step.n2o_t for step in steps)
    tco2e = totals.tco2e - sum(step.tco2e for step in steps)
    if abs(n2o_t) > _NO_CHANGE_T * max(totals.n2o_t, 1) or abs(tco2e) > _NO_CHANGE_T * max(
        abs(totals.tco2e), 1000
    ):
        description = "Imports and corrections of other periods, through the usual readings that they imply"
        is_favourable = totals.favours_operator_over(replace(totals, tco2e=totals.tco2e - tco2e))
        yield ReconciliationStep("other_periods", description, n2o_t, tco2e, favours_operator=is_favourable)


def _warning(step: ReconciliationStep, change: Change, after: HourlyTonnes, plant: Plant) -> Finding:
    """Return the warning about a step in the operator's favour, on the hours that the step concerns."""
    code = _WARNING_CODES[step.step]
    effect = f"{after.measure} {format_number(step.tco2e, 1, signed=True)} tCO2e"
    message = f"In the operator's favour: {step.description} ({step.who or 'unnamed'}; {effect})."
    affected_t = abs(step.n2o_t if after.measure == "emissions" else step.tco2e / (plant.general.gwp or 1))
    starts = after.starts[(after.starts + HOUR_S > change.span_s[0]) & (after.starts < change.span_s[1])]
    if not len(starts) or not affected_t:
        return Finding("warning", code, message)
    start, end = iso_utc(int(starts[0])), iso_utc(int(starts[-1]) + HOUR_S)
    return Finding("warning", code, message, start, end, len(starts), change.instrument, affected_t)
