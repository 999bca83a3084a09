"""The content that central requires of a record, as types with limits.

A signature proves who wrote a record, but not that its content is usable, so the content is validated too.
docs/reference/mqtt.md describes each member.
"""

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
_Number = Annotated[float, Meta(ge=-1e200, le=1e200)]


class SampleSubset(Struct, gc=False):
    """Statistics of some of a channel's samples: those of a stopped plant, or of the high range."""

    mean: _Number | None
    count: _Count
    calibrated_mean: _Number | msgspec.UnsetType | None = msgspec.UNSET
    at_least: _Number | None = None
    at_least_count: _Count = 0

    @property
    def value(self) -> float | None:
        """The calibrated mean if a QAL2 function applied, even if that mean is None; else the raw mean."""
        return self.mean if self.calibrated_mean is msgspec.UNSET else self.calibrated_mean


class CalibrationFunction(Struct, gc=False):
    """A QAL2 calibration function (EN 14181): calibrated value = a + b × measured value."""

    a: _Number
    b: _Number
    valid_range: tuple[float, float]


class ChannelContent(Struct, gc=False):
    """One channel's statistics in an hourly record. Values are in `unit`."""

    unit: str
    mean: _Number | None
    count: _Count  # the samples in the mean
    expected: _Count  # the period's samples, minus those of a stopped plant
    excluded: dict[str, _Count] = {}  # the number of excluded samples, by quality
    basis: str | None = None  # wet or dry
    calibrated_mean: _Number | msgspec.UnsetType | None = msgspec.UNSET
    in_calibration_range: bool | None = None
    min: _Number | None = None
    max: _Number | None = None
    sd: _Number | None = None
    capped: dict[str, _Count] | None = None
    at_least: _Number | None = None  # a lower bound of the mean, if samples were above the measuring range
    at_least_count: _Count = 0
    stopped: SampleSubset | None = None
    high_range: SampleSubset | None = None
    id: str | None = None  # the channel's identity, which stays the same when it is renamed

    @property
    def value(self) -> float | None:
        """The calibrated mean if a QAL2 function applied, even if that mean is None; else the raw mean."""
        return self.mean if self.calibrated_mean is msgspec.UNSET else self.calibrated_mean


class HourlyContent(Struct, gc=False):
    """The content of an hourly record. Its period, [start, end), may be shorter than an hour."""

    start: _Time
    end: _Time
    operating: Annotated[float, Meta(ge=0, le=1)]  # the share of the period
    flags: Annotated[list[Name], Meta(max_length=64)]
    channels: dict[str, ChannelContent]
    config: str  # the SHA-256 of the settings in force
    raw: Annotated[str, Meta(pattern=r"^[0-9a-f]{64}\Z")]  # the SHA-256 of the raw block
    rules: int = 1  # the version of the averaging rules
    calibrations: dict[str, CalibrationFunction] = {}

    @classmethod
    def of(cls, payload: bytes) -> "HourlyContent":
        """Decode an hourly record's JSON payload."""
        try:
            return _decode_hourly(payload)
        except msgspec.ValidationError:
            # If a JSON member appears twice, only the last counts, as it did when the record was verified.
            return msgspec.convert(msgspec.json.decode(payload), cls)

    @property
    def block_context(self) -> dict[str, str]:
        """The JSON fields that `central.recalculation` needs in order to read this record's raw block."""
        return {"start": self.start.isoformat(), "end": self.end.isoformat(), "config": self.config}

    @property
    def span_ms(self) -> tuple[int, int]:
        """The period's start and end, in milliseconds since the epoch."""
        return _milliseconds(self.start), _milliseconds(self.end)


_decode_hourly = msgspec.json.Decoder(HourlyContent).decode


class PreviousJournal(Struct):
    """The journal that a new journal follows, and its last known sequence number."""

    journal: Name
    seq: Annotated[int, Meta(ge=0, le=2**53)]


class _TimedContent(Struct):
    time: _Time


class _EventContent(_TimedContent):
    event: Name
    follows: PreviousJournal | None = None


class RecordIndex(NamedTuple):
    """The values by which the store indexes a record. If its content is unusable, only `fault` is set."""

    time_ms: int | None = None  # for an hourly record, the start of its period
    event: str | None = None
    raw: str | None = None  # the SHA-256 of the raw block
    follows: PreviousJournal | None = None
    fault: str | None = None  # why the content is unusable


def index_of(record: Record) -> RecordIndex:
    """Validate a record's content, and return the values by which the store indexes it."""
    try:
        if record.envelope.kind == "hourly":
            hourly = msgspec.convert(record.members, HourlyContent)
            start_ms, end_ms = hourly.span_ms
            if not start_ms < end_ms <= start_ms - start_ms % HOUR_MS + HOUR_MS:
                raise ValueError("its period does not lie within one hour")
            return RecordIndex(start_ms, raw=hourly.raw)
        time_ms = _milliseconds(msgspec.convert(record.members, _TimedContent).time)
        if record.envelope.kind == "qal3":
            msgspec.convert(record.members, LogbookEntry)
            return RecordIndex(time_ms)
        event = msgspec.convert(record.members, _EventContent)
        return RecordIndex(time_ms, event.event, follows=event.follows)
    except (msgspec.ValidationError, ValueError, OverflowError) as error:
        return RecordIndex(fault=str(error))


def _milliseconds(moment: datetime) -> int:
    if not 1 < moment.year < 9999:  # in these years, a UTC offset can give a date that cannot be printed
        raise ValueError(f"the year {moment.year} is out of range")
    return round(moment.timestamp() * 1000)
