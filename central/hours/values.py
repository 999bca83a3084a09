"""The hourly values as they were read from a file or the store, before any decision is made about them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import msgspec
import numpy as np

from central.corrections.entries import Correction
from central.findings import Finding
from central.hours.evidence import Evidence, Qal2Function, RecordUsed, journal_spans
from central.hours.provenance import Provenance, Provenances, upgrade_origins
from central.hours.quality import QualityRecords
from central.hours.trail import AuditTrail
from central.imports.values import ImportedValue
from central.plant.names import HOUR_S, UNITS, Floats, Gauze, Integers, Mask, Texts
from config.errors import InputError
from config.times import epoch_seconds, iso_utc

# Flags that central sets for one instrument, as in `flag_of(OUT_OF_CONTROL, "n2o")`.
OUT_OF_CONTROL = "out_of_control"  # samples are invalid after a failed check
BEFORE_FAILED_CHECK = "before_failed_check"  # between the last good check and a failed one; the value is used
OVER_RANGE = "over_range"  # some samples lay above the measuring range, and are excluded
IMPORTED = "imported"  # an imported value fills a gap in the gateway's data
CORRECTED = "corrected"  # a correction changed the value; for "operating", a person has stated the share
INCLUDES_STOP = "includes_stop"  # the plant started or stopped in the hour, and the mean covers all of it
CALIBRATION_OVERDUE = "calibration_overdue"  # of a meter that the value depends on; the value is used
INSTRUMENT_FLAGS = (
    OUT_OF_CONTROL, BEFORE_FAILED_CHECK, OVER_RANGE, IMPORTED, CORRECTED, INCLUDES_STOP, CALIBRATION_OVERDUE,
)  # fmt: skip
# The fields of `Hours` that map an instrument's name, or a flag, to an array.
_ARRAY_FIELDS = (
    *("columns", "origins", "missing_reasons", "flags", "at_least", "while_stopped", "systems"),
    *("lowest", "highest", "spread", "provenance", "coverage"),
)

_Dated = TypeVar("_Dated", Correction, Qal2Function)


def flag_of(flag: str, name: str) -> str:
    """Return the flag that applies to one instrument, such as "over_range:n2o"."""
    return f"{flag}:{name}"


class Qal3Check(msgspec.Struct, frozen=True):
    """One point of a zero or span check, for the reports."""

    time: float  # UTC seconds
    channel: str
    point: str  # "zero" or "span"
    reference: float
    measured: float
    verdict: str  # "ok", "precision", "drift_positive" or "drift_negative"
    unit: str = ""
    s_ams: float | None = None


@dataclass(frozen=True)
class Hours:
    """One row for each hour that has a record. An hour with no record is left out, not filled with NaN.

    Every array is as long as `starts`. There may be no rows at all: the calculation then says so.
    """

    # UTC seconds, ascending, whole hours apart (in a zone such as India's they may all fall at half past).
    starts: Integers
    # Name in UNITS -> values in its unit; NaN is missing, which includes "too few samples". Leave out a
    # name that the plant does not measure. Where `operating` is absent or NaN, `ammonia_flow` decides.
    columns: Mapping[str, Floats]
    # What was read -> its hex SHA-256. Results repeat these, so the same data must give the same hash.
    inputs: Mapping[str, str] = field(default_factory=dict)
    # The findings from loading the hours. A result lists them with the findings of its calculation.
    findings: tuple[Finding, ...] = ()
    # Name -> where each value came from, for display: "gateway, calibrated", "shifts.xlsx". See `provenance`.
    origins: Mapping[str, Texts] = field(default_factory=dict)
    # Name -> why a value is NaN, in a few words: "coverage", "timeout". Gap lists show these.
    missing_reasons: Mapping[str, Texts] = field(default_factory=dict)
    # A gateway's flag, such as "qal3_out_of_control" -> the hours that carry it.
    flags: Mapping[str, Mask] = field(default_factory=dict)
    # The points of the zero and span checks, in order of time.
    qal3: tuple[Qal3Check, ...] = ()
    # Campaign name -> its imported certificate. The plant file's own `gauze` wins, and a clash is reported.
    gauzes: Mapping[str, Gauze] = field(default_factory=dict)
    # Name -> the lower bound of the mean, with samples above the range taken at its limit; NaN if there were
    # none. A valid value may have a bound too. Here and below, unit and moisture basis are the column's.
    at_least: Mapping[str, Floats] = field(default_factory=dict)
    # Name -> the mean over the part of the hour, 1 − operating, in which the plant was thought stopped.
    while_stopped: Mapping[str, Floats] = field(default_factory=dict)
    # Name -> the measuring system that was named for an imported value; "" where none was.
    systems: Mapping[str, Texts] = field(default_factory=dict)
    # N2O summed over periods shorter than the hour, divided by N2O from the hour's means; NaN if not known.
    short_period_ratio: Floats | None = None
    # The corrections log's entries in force for these hours: corrections and explanations; closed periods.
    corrections: tuple[Correction, ...] = ()
    closed: tuple[Correction, ...] = ()
    # The same hours with no correction applied, and a function that returns them without the correction of
    # a given number. Both are None if there is no correction.
    before_corrections: "Hours | None" = None
    without_correction: "Callable[[int], Hours] | None" = None
    # Only for hours from the store: see `evidence`.
    gateway: str = ""
    records: tuple[RecordUsed, ...] = ()
    functions: tuple[Qal2Function, ...] = ()
    # A file's name -> the lines of its read report, which says how the table reader interpreted it.
    understood: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Name -> the lowest and the highest of the hour's valid samples, and their standard deviation (`spread`).
    lowest: Mapping[str, Floats] = field(default_factory=dict)
    highest: Mapping[str, Floats] = field(default_factory=dict)
    spread: Mapping[str, Floats] = field(default_factory=dict)
    # Name -> where each value came from, as flags that code can test.
    provenance: Mapping[str, Provenances] = field(default_factory=dict)
    # The tonnes of acid that the imported invoices account for, by month.
    invoices: tuple[ImportedValue, ...] = ()
    # Name -> the share of the operating time that valid samples cover; only for `Methodology.part_time`.
    coverage: Mapping[str, Floats] = field(default_factory=dict)
    # The concentrations and flows that stay wet, because there is no h2o and their product needs none.
    wet_names: tuple[str, ...] = ()
    # Only for hours from the store: the calibrations of meters and the inspections in the logbook.
    quality: QualityRecords = field(default_factory=QualityRecords)
    # Only for hours from the store: what people did, and the records whose raw blocks were read.
    trail: "AuditTrail[Hours] | None" = None
    blocks_read: frozenset[tuple[str, int]] = frozenset()

    def __post_init__(self) -> None:
        if not self.provenance:
            upgraded = {name: upgrade_origins(origins) for name, origins in self.origins.items()}
            object.__setattr__(self, "provenance", upgraded)
        if unknown := sorted(set(self.columns) - set(UNITS)):
            raise ValueError(f"not names that central understands: {unknown}")
        for field_name in _ARRAY_FIELDS:
            arrays = getattr(self, field_name)
            if wrong_length := [name for name, array in arrays.items() if len(array) != len(self.starts)]:
                raise ValueError(f"not one value for each hour: {wrong_length}")
        intervals_s = np.diff(self.starts)
        if (intervals_s < 0).any():
            raise ValueError("the hours are not in order")
        bad_intervals = np.flatnonzero((intervals_s == 0) | (intervals_s % HOUR_S != 0))
        if len(bad_intervals):
            index = bad_intervals[0]
            earlier, later = iso_utc(int(self.starts[index])), iso_utc(int(self.starts[index + 1]))
            if earlier == later:
                raise InputError(f"the hour {later} is given twice; keep one of the two")
            raise InputError(f"{earlier} and {later} are not whole hours apart; give one row for each hour")

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def evidence(self) -> Evidence | None:
        """The signed records and QAL2 functions behind these hours; None for hours from a file."""
        if not self.gateway:
            return None
        journals = journal_spans(self.records)
        keys = list(dict.fromkeys(span.public_key for span in journals))
        return Evidence(self.gateway, keys, journals, list(self.functions))

    @property
    def moisture_basis(self) -> str:
        """The basis of the values as they are used: "wet" if all are wet and no h2o can dry them, else "dry"."""
        return "wet" if self.wet_names else "dry"

    def flagged(self, flag: str, name: str) -> Mask:
        """Return the hours in which an instrument carries a flag."""
        return self.flags.get(flag_of(flag, name), np.zeros(len(self), dtype=bool))

    def has_provenance(self, provenance: Provenance, name: str) -> Mask:
        """Return the hours in which an instrument's value has this provenance."""
        if name not in self.provenance:
            return np.zeros(len(self), dtype=bool)
        return provenance.holds_in(self.provenance[name])

    def answers(
        self, name: str | None, start_s: float, end_s: float, code: str = "cross_check"
    ) -> list[Correction]:
        """Return the corrections and explanations that together cover a warning's period.

        The list is empty unless they cover all of it. A rescale or a rename does not count, because an
        anomaly that is still found afterwards was not fixed by it. An explanation that names a finding's code
        answers only that.
        """
        covering = []
        covered_until_s = start_s
        for entry in sorted(self.corrections, key=lambda entry: entry.start_s):
            is_answer = name in entry.names and entry.kind not in ("rescale", "rename")
            if entry.finding:
                is_answer = entry.finding == code and entry.channel in (None, name)
            if is_answer and entry.start_s <= covered_until_s < min(entry.end_s, end_s):
                covering.append(entry)
                covered_until_s = entry.end_s
        return covering if covered_until_s >= end_s else []

    def between(self, start_s: float, end_s: float) -> "Hours":
        """Return the hours that start within [start, end), with their findings and log entries."""
        rows = (self.starts >= start_s) & (self.starts < end_s)
        cut_fields: dict[str, Any] = {}
        for field_name in _ARRAY_FIELDS:
            cut_fields[field_name] = {name: array[rows] for name, array in getattr(self, field_name).items()}
        if self.short_period_ratio is not None:
            cut_fields["short_period_ratio"] = self.short_period_ratio[rows]
        if self.before_corrections is not None:
            cut_fields["before_corrections"] = self.before_corrections.between(start_s, end_s)
        if without := self.without_correction:
            cut_fields["without_correction"] = lambda number: without(number).between(start_s, end_s)
        return replace(
            self,
            starts=self.starts[rows],
            findings=tuple(finding for finding in self.findings if _concerns(finding, start_s, end_s)),
            qal3=tuple(check for check in self.qal3 if start_s <= check.time < end_s),
            corrections=_overlapping(self.corrections, start_s, end_s),
            closed=tuple(entry for entry in self.closed if start_s <= entry.start_s and entry.end_s <= end_s),
            records=tuple(record for record in self.records if start_s <= record.hour_s < end_s),
            invoices=tuple(
                total for total in self.invoices if total.start_s < end_s and start_s < total.end_s
            ),
            quality=self.quality.between(start_s, end_s),
            trail=self.trail and self.trail.between(start_s, end_s),
            functions=_overlapping(self.functions, start_s, end_s),
            **cut_fields,
        )


def _overlapping(entries: tuple[_Dated, ...], start_s: float, end_s: float) -> tuple[_Dated, ...]:
    """Return the corrections or QAL2 functions that are in force during some of [start, end)."""
    overlapping = []
    for entry in entries:
        ends_later = entry.end is None or epoch_seconds(entry.end) > start_s
        if epoch_seconds(entry.start) < end_s and ends_later:
            overlapping.append(entry)
    return tuple(overlapping)


def _concerns(finding: Finding, start_s: float, end_s: float) -> bool:
    """Return whether a finding concerns a period. An error, or a finding with no dates, always does."""
    if finding.severity == "error" or not finding.start or not finding.end:
        return True
    return epoch_seconds(finding.start) < end_s and epoch_seconds(finding.end) > start_s
