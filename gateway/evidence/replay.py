"""Averages a data logger's file into hourly records, with the same code that the running gateway uses.

`LogChannelReader` finds the column of each channel in the site file, and converts its unit. `SlotFiller`
places the rows on the gateway's sampling grid, and each period is then averaged. The records are not signed.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal

import msgspec

from buffer.frames import FrameSettings
from buffer.records import RECORD_VERSION
from config.errors import InputError
from config.formulas import Derivation
from config.site import Channel, Site
from config.times import iso_utc
from drivers.quality import FIRST_EXCLUDED, Quality
from drivers.tables import Table
from drivers.tables.column import quoted
from drivers.tables.heading_parser import parse_heading
from drivers.tables.log import MeasurementLog
from drivers.tables.read_report import ReadReport
from drivers.tables.series import Series
from drivers.tables.slots import PeriodFrames, SlotFiller
from drivers.tables.targets import Target
from gateway.averaging.samples import RULES, FrozenValueDetector, no_value_codes
from gateway.evidence.columns import ColumnAccumulator

_Frame = tuple[int, list[float], list[int]]  # time in ms, values and qualities


def wanted_columns(site: Site) -> list[str]:
    """Return the name of the column in which each measured channel is expected."""
    return [channel.column or name for name, channel in site.channel.items()]


def channel_columns(table: Table, site: Site) -> dict[str, str]:
    """Return the table's column for each channel that has one.

    A column that a channel names in its setting `column` must exist. A channel without that setting may be
    absent, but at least one channel must be found.
    """
    columns = {}
    for name, channel in site.channel.items():
        column = table.require(channel.column) if channel.column else table.find(name)
        if column:
            columns[name] = column
    if not columns:
        raise _no_channel_error(str(table.path), table.columns, site)
    return columns


def column_warnings(table: Table, site: Site) -> Iterator[str]:
    """Return the warnings about a table's columns, such as a missing channel or a converted unit."""
    reader = LogChannelReader(site)
    reader.series(MeasurementLog(table, wanted_columns(site)))
    return reader.finish()


def replay(table: Table, site: Site) -> Iterator[dict[str, Any]]:
    """Yield a record for every period from the table's first row to its last."""
    return records([MeasurementLog(table, wanted_columns(site))], LogChannelReader(site), in_order=False)


class LogChannelReader:
    """Reads the site's channels from a series of logs. Each log is a file or a piece of a file."""

    def __init__(self, site: Site, units: dict[str, str] | None = None) -> None:
        """`units` gives, by channel, the unit of its column where the user has stated it."""
        self.site = site
        self.read_reports: list[ReadReport] = []  # how each file was read
        self.bases: dict[str, str] = {}  # the bases that the files state, for channels that have none
        self._last_log: MeasurementLog | None = None
        self.targets = {
            name: _target(name, channel, (units or {}).get(name)) for name, channel in site.channel.items()
        }
        # These two are needed to convert a flow or a concentration from actual to normal conditions.
        temperature = self._gas_state_target("stack_temperature", "°C", "")
        pressure = self._gas_state_target("stack_pressure", "Pa", "absolute")
        for name in self.targets.keys() & {"stack_flow", "flow", "n2o"}:
            self.targets[name] = replace(self.targets[name], gas_state=(temperature, pressure))

    def series(self, log: MeasurementLog) -> dict[str, Series]:
        """Return the values of each channel that has a column in this log, in the channel's unit."""
        if not self.read_reports or self.read_reports[-1] is not log.report:
            self.read_reports.append(log.report)
        series_by_name = {}
        for name, target in self.targets.items():
            if column := log.find(target.column):
                series_by_name[name] = log.series(column, target)
        log.finish()
        self._last_log = log
        for name, series in series_by_name.items():
            if series.basis and not self.targets[name].basis:
                self._adopt_basis(name, series)
        # A historian's export has one row for each tag and time, so a channel may appear in a later piece.
        if not (series_by_name or log.shape.is_historian_export):
            raise _no_channel_error(log.table.source, log.report.not_read, self.site, log)
        return series_by_name

    def finish(self) -> Iterator[str]:
        """Return the warnings about all logs. Raise InputError if a required column never appeared."""
        unread_headings = []
        warnings = []
        for report in self.read_reports:
            if not report.columns:
                raise _no_channel_error(report.source, report.not_read, self.site, self._last_log)
            unread_headings += report.not_read
            warnings += report.warnings
        columns_read = {column.name: column for report in self.read_reports for column in report.columns}
        source = self.read_reports[0].source
        for name, channel in self.site.channel.items():
            column = columns_read.get(name)
            if column is None:
                if channel.column and self._last_log:
                    raise self._last_log.missing_column_error(channel.column, unread_headings)
                warnings.append(
                    f'{source}: has no column "{name}", so that channel is missing throughout; '
                    'set its "column"'
                )
            elif column.converted and column.unit_is == "stated":
                warnings.append(
                    f'{source}: column "{column.heading}" is in {column.unit}, '
                    f"but channel.{name} is in {channel.unit}; its values are converted"
                )
        return iter(warnings)

    def _gas_state_target(self, name: str, unit: str, basis: str) -> Target:
        """Return how to read the stack's temperature or pressure in `unit`, even if it is not a channel."""
        target = self.targets.get(name)
        if target is None:
            return Target(name, name, unit, basis=basis)
        usual_unit = f"{target.unit} {target.basis}"
        return replace(target, unit=unit, basis=basis, basis_is="assumed", usual_unit=usual_unit)

    def _adopt_basis(self, name: str, series: Series) -> None:
        """Take the basis, such as wet or dry, that a file states for a channel whose settings state none.

        Raises InputError if earlier rows had another basis, or if a formula needs another.
        """
        if self.bases.get(name) == series.basis:
            return
        where = f'{series.column.source}: column "{series.column.name}" is {series.basis}'
        if self.bases.setdefault(name, series.basis) != series.basis:
            raise InputError(f"{where}, but earlier rows were {self.bases[name]}; replay them apart")
        channel = msgspec.structs.replace(self.site.channel[name], basis=series.basis)
        site = msgspec.structs.replace(self.site, channel=self.site.channel | {name: channel})
        if mistakes := Derivation(site).mistakes:
            raise InputError(f"{where}, so {mistakes[0]}")


def records(
    logs: Iterable[MeasurementLog], reading: LogChannelReader, in_order: bool
) -> Iterator[dict[str, Any]]:
    """Yield a record for every period of the logs.

    With `in_order`, a period is averaged and freed as soon as the rows have passed it, which saves memory.
    A row that then goes back in time raises `slots.OutOfOrderError`.
    """
    slots = SlotFiller(reading.site)
    averager = _Averager(reading)
    for log in logs:
        passed_ms = slots.add(log, reading.series(log))
        complete_until_ms = passed_ms if in_order else -math.inf
        for frames in slots.take(complete_until_ms):
            yield from averager.records(frames)
    reading.finish()
    for frames in slots.take(math.inf):
        yield from averager.records(frames)


class _Averager:
    """Turns the frames of one period after another into records."""

    def __init__(self, reader: LogChannelReader) -> None:
        self._site = reader.site
        self._bases = reader.bases
        self._settings = FrameSettings.of(reader.site)
        self._frozen_detectors = {
            position: FrozenValueDetector(channel.frozen_seconds)
            for position, channel in enumerate(reader.site.channel.values())
            if channel.frozen_seconds
        }
        self._seq = 0
        self._lead: list[_Frame] = []  # earlier frames that give the totalisers their previous readings
        self._previous: PeriodFrames | None = None

    def records(self, frames: PeriodFrames) -> Iterator[dict[str, Any]]:
        """Yield a record for each empty period since the previous frames, and then one for these frames."""
        gateway, previous = self._site.gateway, self._previous
        if previous:
            earlier_ms, later_ms = previous.slots_ms[-1], frames.slots_ms[0]
            if later_ms - earlier_ms > gateway.max_gap_days * 86_400_000:
                raise InputError(
                    f"{frames.source}: nothing lies between row {previous.last_row} "
                    f"({iso_utc(earlier_ms / 1000)}) and row {frames.first_row} "
                    f"({iso_utc(later_ms / 1000)}); correct a mistyped date, or raise max_gap_days"
                )
            for start_ms in range(previous.start_ms + gateway.period_ms, frames.start_ms, gateway.period_ms):
                yield self._record(PeriodFrames(start_ms, [], [], []))
        self._mark_frozen_values(frames)
        self._previous = frames
        yield self._record(frames)

    def _mark_frozen_values(self, frames: PeriodFrames) -> None:
        for position, detector in self._frozen_detectors.items():
            values, qualities = frames.values[position], frames.qualities[position]
            for index, (slot_ms, value) in enumerate(zip(frames.slots_ms, values, strict=True)):
                if qualities[index] < FIRST_EXCLUDED and detector.is_frozen(slot_ms / 1000, value):
                    qualities[index] = Quality.FROZEN

    def _record(self, frames: PeriodFrames) -> dict[str, Any]:
        """Average one period: by whole columns if that is possible, and otherwise frame by frame."""
        period = self._new_period(frames.start_ms)
        if not period.add_columns(frames.slots_ms, frames.values, frames.qualities):
            period = self._new_period(frames.start_ms)
            value_rows = zip(*frames.values, strict=True)
            quality_rows = zip(*frames.qualities, strict=True)
            for slot_ms, values, qualities in zip(frames.slots_ms, value_rows, quality_rows, strict=True):
                period.add(slot_ms, values, qualities, 0)
        self._keep_lead(frames, period.lead_ms())
        self._seq += 1
        record = period.record()
        for name, basis in self._bases.items():
            record["channels"][name]["basis"] = basis
        envelope = {
            "v": RECORD_VERSION,
            "gateway": self._site.gateway.id,
            "journal": "replay",
            "seq": self._seq,
            "kind": "hourly",
        }
        return envelope | record

    def _new_period(self, start_ms: int) -> ColumnAccumulator:
        """Return an accumulator that already has the lead frames."""
        end_ms = start_ms + self._site.gateway.period_ms
        period = ColumnAccumulator(start_ms, end_ms, self._settings, already_scaled=True, rules=RULES)
        for frame in self._lead:
            period.add(*frame, 0)
        return period

    def _keep_lead(self, frames: PeriodFrames, lead_ms: set[int]) -> None:
        """Keep the frames at the times `lead_ms` as the lead of the next period."""
        self._lead = [frame for frame in self._lead if frame[0] in lead_ms]
        if not lead_ms:
            return
        for index, slot_ms in enumerate(frames.slots_ms):
            if slot_ms in lead_ms:
                values = [column[index] for column in frames.values]
                qualities = [column[index] for column in frames.qualities]
                self._lead.append((slot_ms, values, qualities))


def _target(name: str, channel: Channel, given_unit: str | None) -> Target:
    """Return the description of a channel that the table reader needs to find and convert its column."""
    column = channel.column or name
    basis = channel.basis or "".join(parse_heading(channel.unit, is_unit=True).bases[:1])
    basis_is: Literal["given", "assumed"] = "given" if basis else "assumed"
    codes = no_value_codes(channel)
    # A logger may write a no-value code as it came, or scale it like any value.
    scaled_codes = [round(code * channel.scale + channel.offset, 9) for code in codes]
    labels = name, column, channel.point or ""
    return Target(
        name,
        column,
        channel.unit,
        given_unit,
        f"if you know what it is in, say --unit {name}=UNIT",
        basis,
        basis_is,
        is_n2o=any("n2o" in parse_heading(label).name.casefold() for label in labels),
        no_values=frozenset({*codes, *scaled_codes}),
        no_values_are_given=channel.no_value is not None,
    )


def _no_channel_error(
    source: str, headings: list[str], site: Site, log: MeasurementLog | None = None
) -> InputError:
    """Return the error for a file in which no column belongs to a channel."""
    named_columns = [channel.column for channel in site.channel.values() if channel.column]
    if log and named_columns:
        return log.missing_column_error(named_columns[0], headings)
    listed_headings = ", ".join(quoted(heading)[1:-1] for heading in headings[:50])
    return InputError(
        f"{source}: no column is named like a channel ({', '.join(site.channel)}); "
        f'its columns are {listed_headings}; set column = "…" for each channel'
    )
