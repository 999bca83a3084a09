"""What central needs of a record's content. A signature shows who wrote it, not that it makes sense."""

from datetime import datetime
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct

from buffer.records import Record
from gateway.validation.entries import LogbookEntry

HOUR_MS = 3_600_000
NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}"

Name = Annotated[str, Meta(pattern=rf"^{NAME_PATTERN}\Z")]
_Time = Annotated[datetime, Meta(tz=True)]
_Count = Annotated[int, Meta(ge=0, le=2**31)]
_Figure = Annotated[float, Meta(ge=-1e200, le=1e200)]


class SampleSubset(Struct, gc=False):
    """Some of a channel's samples: those of a stopped plant, or of a dual range's high one."""

    mean: _Figure | None
    count: _Count
    calibrated_mean: _Figure | msgspec.UnsetType | None = msgspec.UNSET
    at_least: _Figure | None = None
    at_least_count: _Count = 0

    @property
    def value(self) -> float | None:
        """The calibrated mean where there is a function, and never quietly the raw one."""
        return self.mean if self.calibrated_mean is msgspec.UNSET else self.calibrated_mean


class CalibrationFunction(Struct, gc=False):
    a: _Figure
    b: _Figure
    valid_range: tuple[float, float]


class ChannelContent(Struct, gc=False):
    unit: str
    mean: _Figure | None
    count: _Count
    expected: _Count
    excluded: dict[str, _Count] = {}
    basis: str | None = None
    calibrated_mean: _Figure | msgspec.UnsetType | None = msgspec.UNSET
    in_calibration_range: bool | None = None
    min: _Figure | None = None
    max: _Figure | None = None
    sd: _Figure | None = None
    capped: dict[str, _Count] | None = None
    at_least: _Figure | None = None
    at_least_count: _Count = 0
    stopped: SampleSubset | None = None
    high_range: SampleSubset | None = None
    id: str | None = None

    @property
    def value(self) -> float | None:
        """The calibrated mean where there is a function, and never quietly the raw one."""
        return self.mean if self.calibrated_mean is msgspec.UNSET else self.calibrated_mean


class HourlyContent(Struct, gc=False):
    start: _Time
    end: _Time
    operating: Annotated[float, Meta(ge=0, le=1)]
    flags: Annotated[list[Name], Meta(max_length=64)]
    channels: dict[str, ChannelContent]
    config: str
    raw: Annotated[str, Meta(pattern=r"^[0-9a-f]{64}\Z")]
    rules: int = 1
    calibrations: dict[str, CalibrationFunction] = {}

    @classmethod
    def of(cls, payload: bytes) -> "HourlyContent":
        try:
            return _decode_hourly(payload)
        except msgspec.ValidationError:  # of a doubled member only the last counts, as when it was verified
            return msgspec.convert(msgspec.json.decode(payload), cls)

    @property
    def place(self) -> dict[str, str]:
        """What `central.recalculation` needs of a record to read its block."""
        return {"start": self.start.isoformat(), "end": self.end.isoformat(), "config": self.config}

    @property
    def span_ms(self) -> tuple[int, int]:
        return _milliseconds(self.start), _milliseconds(self.end)


_decode_hourly = msgspec.json.Decoder(HourlyContent).decode


class PreviousJournal(Struct):
    journal: Name
    seq: Annotated[int, Meta(ge=0, le=2**53)]


class _Timed(Struct):
    time: _Time


class _Event(_Timed):
    event: Name
    follows: PreviousJournal | None = None


class RecordIndex(NamedTuple):
    """Where a record is filed in the store."""

    time_ms: int | None = None
    event: str | None = None
    raw: str | None = None
    follows: PreviousJournal | None = None
    fault: str | None = None


def filing_of(record: Record) -> RecordIndex:
    try:
        if record.envelope.kind == "hourly":
            hourly = msgspec.convert(record.members, HourlyContent)
            start_ms, end_ms = hourly.span_ms
            if not start_ms < end_ms <= start_ms - start_ms % HOUR_MS + HOUR_MS:
                raise ValueError("its period does not lie within one hour")
            return RecordIndex(start_ms, raw=hourly.raw)
        time_ms = _milliseconds(msgspec.convert(record.members, _Timed).time)
        if record.envelope.kind == "qal3":
            msgspec.convert(record.members, LogbookEntry)
            return RecordIndex(time_ms)
        event = msgspec.convert(record.members, _Event)
        return RecordIndex(time_ms, event.event, follows=event.follows)
    except (msgspec.ValidationError, ValueError, OverflowError) as error:
        return RecordIndex(fault=str(error))


def _milliseconds(moment: datetime) -> int:
    if not 1 < moment.year < 9999:  # at the calendar's ends, an offset gives a time that cannot be printed
        raise ValueError(f"the year {moment.year} is out of range")
    return round(moment.timestamp() * 1000)
