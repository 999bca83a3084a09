"""The quality records behind a gateway's hours: calibrations of meters, inspections, and what was overdue."""

from dataclasses import dataclass, replace

from msgspec import Struct

from config.times import epoch_seconds


class MeterCalibration(Struct, frozen=True, kw_only=True):
    """One calibration of a meter, from the gateway's logbook. Times are in UTC."""

    gateway: str
    instrument: str
    description: str
    time: str
    valid_until: str | None
    serial: str | None
    certificate: str | None
    by: str | None  # the laboratory
    error_percent: float | None
    who: str | None  # logged it
    signed_off_by: str | None


class InspectionDone(Struct, frozen=True, kw_only=True):
    """One inspection, from the gateway's logbook. Times are in UTC."""

    gateway: str
    inspection: str
    time: str
    fault: str | None  # what was found wrong
    who: str | None
    signed_off_by: str | None


@dataclass(frozen=True)
class Overdue:
    """A period in which a calibration or an inspection was overdue, in UTC seconds. It may be open-ended."""

    what: str  # for messages: "the calibration of flow_meter"
    start_s: float
    end_s: float
    names: tuple[str, ...] = ()  # central's names of the values that depend on the instrument


@dataclass(frozen=True)
class FailedCalibration:
    """A calibration that found too large an error, which may have lasted since the one before (UTC seconds)."""

    instrument: str
    start_s: float
    end_s: float
    names: tuple[str, ...]  # central's names of the values that depend on the instrument
    error_percent: float
    max_error_percent: float


@dataclass(frozen=True)
class QualityRecords:
    """A gateway's calibrations and inspections, and the periods in which one was overdue."""

    calibrations: tuple[MeterCalibration, ...] = ()
    inspections: tuple[InspectionDone, ...] = ()
    overdue_calibrations: tuple[Overdue, ...] = ()
    overdue_inspections: tuple[Overdue, ...] = ()
    failed_calibrations: tuple[FailedCalibration, ...] = ()

    def between(self, start_s: float, end_s: float) -> "QualityRecords":
        """Return the inspections made in [start, end), and the calibrations made in it or last before it."""
        earlier = [record for record in self.calibrations if epoch_seconds(record.time) < start_s]
        last_before = {record.instrument: record for record in earlier}
        within = [record for record in self.calibrations if start_s <= epoch_seconds(record.time) < end_s]
        inspections = [record for record in self.inspections if start_s <= epoch_seconds(record.time) < end_s]
        return replace(self, calibrations=(*last_before.values(), *within), inspections=tuple(inspections))
