"""The hourly values that every calculation starts from, whether they come from a file or the store."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from central.findings import Finding
from central.plant.names import HOUR_S, UNITS, Floats, Gauze, Integers, Mask, Texts
from config.errors import InputError
from config.times import iso_utc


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
    # Raised on loading; results list them with their own.
    findings: tuple[Finding, ...] = ()
    # Name -> where each value came from, in a few words: "gateway", "gateway, calibrated", "shifts.xlsx".
    origins: Mapping[str, Texts] = field(default_factory=dict)
    # Name -> why a value is NaN, in a few words: "coverage", "timeout". Gap lists show these.
    missing_reasons: Mapping[str, Texts] = field(default_factory=dict)
    # A gateway's flag, such as "qal3_out_of_control" -> the hours that carry it.
    flags: Mapping[str, Mask] = field(default_factory=dict)
    # In order of time.
    qal3: tuple[Qal3Check, ...] = ()
    # Campaign name -> its imported certificate. The plant file's own `gauze` wins, and a clash is reported.
    gauzes: Mapping[str, Gauze] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if unknown := sorted(set(self.columns) - set(UNITS)):
            raise ValueError(f"not names that central understands: {unknown}")
        for arrays in (self.columns, self.origins, self.missing_reasons, self.flags):
            if uneven := [name for name, array in arrays.items() if len(array) != len(self.starts)]:
                raise ValueError(f"not one value for each hour: {uneven}")
        steps = np.diff(self.starts)
        if (steps < 0).any():
            raise ValueError("the hours are not in order")
        for index in np.flatnonzero((steps == 0) | (steps % HOUR_S != 0))[:1]:
            earlier, later = iso_utc(int(self.starts[index])), iso_utc(int(self.starts[index + 1]))
            if earlier == later:
                raise InputError(f"the hour {later} is given twice; keep one of the two")
            raise InputError(f"{earlier} and {later} are not whole hours apart; give one row for each hour")

    def __len__(self) -> int:
        return len(self.starts)

    def between(self, start_s: float, end_s: float) -> "Hours":
        """Just the hours that start within [start, end)."""
        rows = (self.starts >= start_s) & (self.starts < end_s)
        return replace(
            self,
            starts=self.starts[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
            origins={name: texts[rows] for name, texts in self.origins.items()},
            missing_reasons={name: texts[rows] for name, texts in self.missing_reasons.items()},
            flags={name: mask[rows] for name, mask in self.flags.items()},
            qal3=tuple(check for check in self.qal3 if start_s <= check.time < end_s),
        )
