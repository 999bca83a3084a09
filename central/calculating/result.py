"""The types and fields that the results of all methodologies share.

A `Result` is the part that is written as JSON. A `Calculation` holds it together with the hourly values that
the reports need.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import msgspec
import numpy as np

from central.calculating.arithmetic import mean_and_sd
from central.calculating.choices import Choice
from central.calculating.data_findings import data_findings
from central.calculating.hour_status import HourStatuses, count_statuses
from central.calculating.invoices import InvoicedMonth, invoice_findings, invoiced_months
from central.calculating.monitoring import Monitoring
from central.calculating.sensitivities import Sensitivities
from central.calculating.steps import CabinetAction, Closing, ReconciliationStep
from central.calculating.tonnes import HourlyTonnes, Totals
from central.corrections.entries import CORRECTING_KINDS, Correction
from central.findings import Finding, by_severity
from central.hours.evidence import Evidence
from central.hours.prepared import PreparedHours
from central.hours.quality import InspectionDone, MeterCalibration
from central.hours.values import Hours
from central.plant.model import Plant
from central.plant.names import ALWAYS, UNITS, Span
from config.errors import InputError
from config.times import iso_utc
from config.version import PROGRAM

T = TypeVar("T")


class CorrectedValues(msgspec.Struct, frozen=True):
    """An instrument's means over the hours that a correction changed; None where those have no value."""

    correction: int  # its number in the corrections log
    name: str
    unit: str
    hours: int
    mean_before: float | None
    mean_after: float | None


class ReportedPeriod(msgspec.Struct, frozen=True):
    """The period that a result was asked for, in UTC. None is an open end."""

    start: str | None
    end: str | None


class Result(msgspec.Struct, frozen=True, kw_only=True):
    """The fields that every methodology's result has. Their names are the keys of its JSON."""

    method: str
    plant: str
    synthetic: bool
    findings: list[Finding]
    fates: dict[str, int]  # the number of hours with each status
    choices: list[Choice]
    inputs: dict[str, str]  # the SHA-256 of each input, by its name
    time_zone: str = "UTC"  # in which calendar years begin and end
    period: ReportedPeriod | None = None  # None if no period was asked for
    evidence: list[Evidence] = []  # the signed records and QAL2 functions of each gateway
    corrections: list[Correction] = []  # the corrections and explanations
    corrected_values: list[CorrectedValues] = []
    without_corrections: Totals | None = None  # None if there is no correction
    understood: dict[str, tuple[str, ...]] = {}  # for each input file, the report on how it was read
    made_by: str = PROGRAM
    moisture_basis: str = "dry"  # of concentrations and flows: "dry", "wet", or "dry and wet" by source
    calibrations: list[MeterCalibration] = []  # of the meters; `evidence` has the analyser's
    inspections: list[InspectionDone] = []
    invoices: list[InvoicedMonth] = []  # each month's production against its invoices
    # For a result from the store: the steps from the result as measured to this one, what was done at the
    # gateway before the records were sealed, and every closing of the period.
    reconciliation: list[ReconciliationStep] = []
    cabinet: list[CabinetAction] = []
    closings: list[Closing] = []
    monitoring: Monitoring | None = None  # for reductions: the project, its period and its instruments


class Calculation(Protocol):
    """A result with the hourly values behind it. Each methodology's class adds further fields."""

    @property
    def plant(self) -> Plant: ...
    @property
    def timeline(self) -> PreparedHours: ...
    @property
    def result(self) -> Result: ...
    @property
    def fates(self) -> HourStatuses: ...  # the status of each hour
    @property
    def tonnes(self) -> HourlyTonnes: ...
    @property
    def sensitivities(self) -> Sensitivities: ...


@dataclass(frozen=True)
class CombinedCalculation:
    """The calculations of several emission sources, and their sum."""

    plant: Plant
    result: Result
    sources: dict[str, Calculation]
    tonnes: HourlyTonnes


def sources_of(calculation: Calculation | CombinedCalculation) -> dict[str, Calculation]:
    """Return the calculation of each emission source by name. A single source has the empty name."""
    if isinstance(calculation, CombinedCalculation):
        return calculation.sources
    return {"": calculation}


def common_fields(
    method: str, plant: Plant, timeline: PreparedHours, fates: HourStatuses, findings: Iterable[Finding]
) -> dict[str, Any]:
    """Return the fields of `Result` that are filled in the same way under every methodology."""
    hours = timeline.hours
    evidence = []
    if gateway_evidence := hours.evidence:
        evidence.append(gateway_evidence)
    invoices = invoiced_months(timeline)
    return {
        "moisture_basis": hours.moisture_basis,
        "calibrations": list(hours.quality.calibrations),
        "inspections": list(hours.quality.inspections),
        "invoices": invoices,
        "period": _reported_period(timeline.period),
        "evidence": evidence,
        "time_zone": plant.general.time_zone,
        "understood": dict(hours.understood),
        "method": method,
        "plant": plant.general.name,
        "synthetic": plant.general.synthetic,
        "findings": by_severity([*findings, *data_findings(timeline), *invoice_findings(plant, invoices)]),
        "fates": count_statuses(fates),
        "inputs": input_hashes(plant, timeline),
    }


def _reported_period(period: Span) -> ReportedPeriod | None:
    if period == ALWAYS:
        return None
    start_s, end_s = period
    start = iso_utc(start_s) if math.isfinite(start_s) else None
    end = iso_utc(end_s) if math.isfinite(end_s) else None
    return ReportedPeriod(start, end)


def corrected_values(hours: Hours) -> list[CorrectedValues]:
    """Return the means before and after each correction, for each instrument that it changed."""
    uncorrected = hours.before_corrections
    if uncorrected is None:
        return []
    changes: list[CorrectedValues] = []
    for entry in hours.corrections:
        if entry.kind in CORRECTING_KINDS:
            changes += _changed_means(entry, uncorrected or hours, hours)
    return changes


def _changed_means(entry: Correction, before: Hours, after: Hours) -> Iterator[CorrectedValues]:
    before = before.between(entry.start_s, entry.end_s)
    after = after.between(entry.start_s, entry.end_s)
    _, rows_before, rows_after = np.intersect1d(before.starts, after.starts, return_indices=True)
    for name in entry.names:
        old = before.columns.get(name, np.full(len(before), np.nan))[rows_before]
        new = after.columns.get(name, np.full(len(after), np.nan))[rows_after]
        differs = (old != new) & ~(np.isnan(old) & np.isnan(new))
        if differs.any():
            means = (mean_and_sd(values[differs & ~np.isnan(values)])[0] for values in (old, new))
            yield CorrectedValues(entry.number, name, UNITS[name], int(differs.sum()), *means)


def input_hashes(plant: Plant, timeline: PreparedHours) -> dict[str, str]:
    """Return the SHA-256 of the plant file and of each other input, by name."""
    return {"plant": plant.sha256, **timeline.hours.inputs}


def required(plant: Plant, method: str, setting: T | None, what: str) -> T:
    """Return a setting that a methodology needs, or raise `InputError` if the plant file lacks it."""
    if setting is None:
        raise InputError(f"{plant.path}: {method} needs {what}; add it")
    return setting


def crediting_settings(plant: Plant, method: str) -> tuple[float, float]:
    """Return the GWP of N2O and the design capacity in t of acid a year, which crediting needs."""
    return (
        required(plant, method, plant.general.gwp, '"gwp" under [plant]'),
        required(plant, method, plant.general.design_capacity_t, '"design_capacity_t" under [plant]'),
    )
