"""Averages a logged file with the daemon's own code."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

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
from drivers.tables.heading_parser import read_statement
from drivers.tables.log import MeasurementLog
from drivers.tables.read_report import ReadReport
from drivers.tables.series import Series
from drivers.tables.slots import PeriodFrames, SlotFiller
from drivers.tables.targets import Target
from gateway.averaging.samples import RULES, FrozenValueDetector, no_value_codes
from gateway.evidence.columns import ColumnAccumulator

_Frame = tuple[int, list[float], list[int]]


def wanted_columns(site: Site) -> list[str]:
    return [channel.column or name for name, channel in site.channel.items()]


def channel_columns(table: Table, site: Site) -> dict[str, str]:
    """A column that is only named after its channel may be absent, but not all may."""
    found = {
        name: table.require(channel.column) if channel.column else table.find(name)
        for name, channel in site.channel.items()
    }
    if not any(found.values()):
        raise _no_channel(str(table.path), table.columns, site)
    return {name: column for name, column in found.items() if column}


def column_warnings(table: Table, site: Site) -> Iterator[str]:
    reading = LogChannelReader(site)
    reading.series(MeasurementLog(table, wanted_columns(site)))
    return reading.finish()


def replay(table: Table, site: Site) -> Iterator[dict[str, Any]]:
    """A record for every period from the first row's to the last row's."""
    return records([MeasurementLog(table, wanted_columns(site))], LogChannelReader(site), in_order=False)


class LogChannelReader:
    """Takes the site's channels from logs, which may be pieces of several files."""

    def __init__(self, site: Site, units: dict[str, str] | None = None) -> None:
        """`units` says what a channel's column is in."""
        self.site = site
        self.understood: list[ReadReport] = []
        self.bases: dict[str, str] = {}
        self._last: MeasurementLog | None = None
        self.targets = {
            name: _target(name, own, (units or {}).get(name)) for name, own in site.channel.items()
        }
        state = [self._state("stack_temperature", "°C", ""), self._state("stack_pressure", "Pa", "absolute")]
        for name in self.targets.keys() & {"stack_flow", "flow", "n2o"}:
            self.targets[name] = replace(self.targets[name], gas_state=(state[0], state[1]))

    def series(self, log: MeasurementLog) -> dict[str, Series]:
        if not self.understood or self.understood[-1] is not log.understood:
            self.understood.append(log.understood)
        found = {name: log.series(own, t) for name, t in self.targets.items() if (own := log.find(t.column))}
        log.finish()
        self._last = log
        for name, series in found.items():
            if series.basis and not self.targets[name].basis:
                self._take_basis(name, series)
        if not (found or log.shape.is_historians):  # a tag may still come
            raise _no_channel(log.table.source, log.understood.not_read, self.site, log)
        return found

    def finish(self) -> Iterator[str]:
        """Refuses a named column that never came, and gives the warnings."""
        for own in self.understood:
            if not own.columns:
                raise _no_channel(own.source, own.not_read, self.site, self._last)
        read = {column.name: column for own in self.understood for column in own.columns}
        unread = [heading for own in self.understood for heading in own.not_read]
        source, warnings = (
            self.understood[0].source,
            [line for own in self.understood for line in own.warnings],
        )
        for name, channel in self.site.channel.items():
            if name not in read and channel.column and self._last:
                raise self._last.absent(channel.column, unread)
            if name not in read:
                warnings.append(
                    f'{source}: has no column "{name}", so that channel is missing throughout; set its "column"'
                )
            elif read[name].converted and read[name].unit_is == "stated":
                column = f'column "{read[name].heading}" is in {read[name].unit}'
                warnings.append(
                    f"{source}: {column}, but channel.{name} is in {channel.unit}; its values are converted"
                )
        return iter(warnings)

    def _state(self, name: str, unit: str, basis: str) -> Target:
        own = self.targets.get(name)
        if own is None:
            return Target(name, name, unit, basis=basis)
        return replace(own, unit=unit, basis=basis, basis_is="assumed", usual_unit=f"{own.unit} {own.basis}")

    def _take_basis(self, name: str, series: Series) -> None:
        """For a channel that states none. A formula may need another."""
        if self.bases.get(name) == series.basis:
            return
        where = f'{series.column.source}: column "{series.column.name}" is {series.basis}'
        if self.bases.setdefault(name, series.basis) != series.basis:
            raise InputError(f"{where}, but earlier rows were {self.bases[name]}; replay them apart")
        channel = msgspec.structs.replace(self.site.channel[name], basis=series.basis)
        for mistake in Derivation(
            msgspec.structs.replace(self.site, channel=self.site.channel | {name: channel})
        ).mistakes:
            raise InputError(f"{where}, so {mistake}")


def records(
    logs: Iterable[MeasurementLog], reading: LogChannelReader, in_order: bool
) -> Iterator[dict[str, Any]]:
    """With `in_order`, a period is let go once the rows have passed it; see `slots.OutOfOrderError`."""
    slots, averager = SlotFiller(reading.site), _Averager(reading)
    for log in logs:
        passed_ms = slots.add(log, reading.series(log))
        for frames in slots.take(passed_ms if in_order else -math.inf):
            yield from averager.records(frames)
    reading.finish()
    for frames in slots.take(math.inf):
        yield from averager.records(frames)


class _Averager:
    def __init__(self, reading: LogChannelReader) -> None:
        self._site, self._bases = reading.site, reading.bases
        self._settings = FrameSettings.of(reading.site)
        limits = [channel.frozen_seconds for channel in reading.site.channel.values()]
        self._watches = {
            position: FrozenValueDetector(limit) for position, limit in enumerate(limits) if limit
        }
        self._seq, self._lead = 0, list[_Frame]()
        self._previous: PeriodFrames | None = None

    def records(self, frames: PeriodFrames) -> Iterator[dict[str, Any]]:
        """Of the empty periods before these frames, and then of theirs."""
        gateway, previous = self._site.gateway, self._previous
        if previous:
            earlier_ms, later_ms = previous.slots_ms[-1], frames.slots_ms[0]
            if later_ms - earlier_ms > gateway.max_gap_days * 86_400_000:
                raise InputError(
                    f"{frames.source}: nothing lies between row {previous.last_row} ({iso_utc(earlier_ms / 1000)}) and "
                    f"row {frames.first_row} ({iso_utc(later_ms / 1000)}); mend a mistyped date, or raise max_gap_days"
                )
            for start_ms in range(previous.start_ms + gateway.period_ms, frames.start_ms, gateway.period_ms):
                yield self._record(PeriodFrames(start_ms, [], [], []))
        for position, watch in self._watches.items():
            qualities = frames.qualities[position]
            for index, (slot_ms, value) in enumerate(
                zip(frames.slots_ms, frames.values[position], strict=True)
            ):
                if qualities[index] < FIRST_EXCLUDED and watch.is_frozen(slot_ms / 1000, value):
                    qualities[index] = Quality.FROZEN
        self._previous = frames
        yield self._record(frames)

    def _record(self, frames: PeriodFrames) -> dict[str, Any]:
        end_ms = frames.start_ms + self._site.gateway.period_ms

        def primed() -> ColumnAccumulator:
            period = ColumnAccumulator(
                frames.start_ms, end_ms, self._settings, already_scaled=True, rules=RULES
            )
            for frame in self._lead:
                period.add(*frame, 0)
            return period

        period = primed()
        if not period.add_columns(frames.slots_ms, frames.values, frames.qualities):
            period, rows = primed(), (zip(*own, strict=True) for own in (frames.values, frames.qualities))
            for slot_ms, values, qualities in zip(frames.slots_ms, *rows, strict=True):
                period.add(slot_ms, values, qualities, 0)
        lead_ms = period.lead_ms()  # they prime a totaliser
        self._lead = [frame for frame in self._lead if frame[0] in lead_ms]
        self._lead += [
            (slot_ms, [own[index] for own in frames.values], [own[index] for own in frames.qualities])
            for index, slot_ms in enumerate(frames.slots_ms if lead_ms else ())
            if slot_ms in lead_ms
        ]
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


def _target(name: str, channel: Channel, given_unit: str | None) -> Target:
    column = channel.column or name
    basis = channel.basis or "".join(read_statement(channel.unit, is_unit=True).bases[:1])
    codes = no_value_codes(channel)
    return Target(
        name,
        column,
        channel.unit,
        given_unit,
        f"if you know what it is in, say --unit {name}=UNIT",
        basis,
        "given" if basis else "assumed",
        is_n2o=any(
            "n2o" in read_statement(text).name.casefold() for text in (name, column, channel.point or "")
        ),
        no_values=frozenset({*codes, *(round(code * channel.scale + channel.offset, 9) for code in codes)}),
        no_values_are_given=channel.no_value is not None,
    )


def _no_channel(
    source: str, headings: list[str], site: Site, log: MeasurementLog | None = None
) -> InputError:
    if log and (named := next(filter(None, (channel.column for channel in site.channel.values())), None)):
        return log.absent(named, headings)
    return InputError(
        f"{source}: no column is named like a channel ({', '.join(site.channel)}); "
        f'its columns are {", ".join(quoted(own)[1:-1] for own in headings[:50])}; set column = "…" for each channel'
    )
