"""Reads the calibrations and inspections from a gateway's logbook, and finds when each was overdue.

The due dates follow the rules of the gateway's reminders. An instrument or inspection that was removed from
the settings is followed up to the time of its removal, so removing it does not hide the past.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from central.hours.quality import FailedCalibration, InspectionDone, MeterCalibration, Overdue, QualityRecords
from central.hours.values import CALIBRATION_OVERDUE, Hours, flag_of
from central.plant.model import Plant
from central.plant.names import UNITS, Mask
from config.site import Instrument, Reminders, Site
from config.times import iso_utc, time_zone
from gateway.validation.entries import LogbookEntry, in_effect, signed_off_by
from gateway.validation.reminders import DAY_SECONDS, calibration_due_seconds, inspection_due_seconds

_Table = TypeVar("_Table")
SiteHistory = list[tuple[float, Site]]  # each version of the settings, after the time it came into force


class _Declared(NamedTuple):
    """When a table was in the settings, in UTC seconds, and the last settings that had it."""

    since_s: float
    until_s: float
    site: Site


def quality_records(
    gateway: str, entries: list[LogbookEntry], history: SiteHistory, plant: Plant
) -> QualityRecords:
    """Return a gateway's quality records, from all its logbook entries and versions of its settings."""
    signatories = signed_off_by(entries)
    entries = in_effect(entries)
    calibrations: list[MeterCalibration] = []
    failed: list[FailedCalibration] = []
    overdue = list(_overdue_analyser_tests(entries, history, plant))
    for name, declared in _declared(history, lambda site: site.instrument).items():
        instrument = (declared.site.instrument or {})[name]
        made = [entry for entry in entries if entry.type == "meter_calibration" and entry.instrument == name]
        calibrations += [_calibration(gateway, entry, instrument, signatories) for entry in made]
        names = _dependent_names(name, history, plant)
        failed += _failed(name, instrument, made, names)
        valid = [(entry.seconds, calibration_due_seconds(entry, instrument)) for entry in made]
        # Hours before the first calibration count only if the settings ask for calibrations.
        first_s = (
            -math.inf if instrument.calibration_days else min((start for start, _ in valid), default=math.inf)
        )
        for start_s, end_s in _uncovered(valid, first_s, declared.until_s):
            overdue.append(Overdue(f"the calibration of {name}", start_s, end_s, names))
    inspections = [entry for entry in entries if entry.type == "inspection"]
    return QualityRecords(
        calibrations=tuple(sorted(calibrations, key=lambda record: record.time)),
        inspections=tuple(_inspection(gateway, entry, signatories) for entry in inspections),
        overdue_calibrations=tuple(overdue),
        overdue_inspections=tuple(_overdue_inspections(inspections, history)),
        failed_calibrations=tuple(failed),
    )


def overdue_flags(records: QualityRecords, hours: Hours) -> dict[str, Mask]:
    """Return the flag `calibration_overdue` of each value that a meter gave while its calibration was overdue."""
    flags: dict[str, Mask] = {}
    for period in records.overdue_calibrations:
        overdue = (hours.starts >= period.start_s) & (hours.starts < period.end_s)
        for name in hours.columns.keys() & set(period.names):
            flag = flag_of(CALIBRATION_OVERDUE, name)
            flags[flag] = flags.get(flag, False) | (overdue & ~np.isnan(hours.columns[name]))
    return {flag: flagged for flag, flagged in flags.items() if flagged.any()}


def _declared(
    history: SiteHistory, tables_of: Callable[[Site], Mapping[str, _Table] | None]
) -> dict[str, _Declared]:
    """Return, by name, every table of one kind that the settings ever had."""
    declared: dict[str, _Declared] = {}
    ends_s = [*(time_s for time_s, _ in history[1:]), math.inf]
    for (time_s, site), end_s in zip(history, ends_s, strict=False):
        for name in tables_of(site) or {}:
            since_s = declared[name].since_s if name in declared else time_s
            declared[name] = _Declared(since_s, end_s, site)
    return declared


def _uncovered(
    valid: list[tuple[float, float]], start_s: float, end_s: float
) -> Iterator[tuple[float, float]]:
    """Yield the parts of [start, end) in which nothing was valid. Each period of `valid` ends the one before."""
    due_s = start_s
    for made_s, next_due_s in [*sorted(valid), (math.inf, math.inf)]:
        if due_s < min(made_s, end_s):
            yield due_s, min(made_s, end_s)
        due_s = max(next_due_s, start_s)


def _failed(
    name: str, instrument: Instrument, made: list[LogbookEntry], names: tuple[str, ...]
) -> Iterator[FailedCalibration]:
    """Yield the calibrations of one meter that found an error above its limit."""
    previous_s = -math.inf
    for entry in sorted(made, key=lambda entry: entry.seconds):
        error, limit = entry.error_percent or 0, instrument.max_error_percent
        if abs(error) > limit:
            yield FailedCalibration(name, previous_s, entry.seconds, names, error, limit)
        previous_s = entry.seconds


def _dependent_names(name: str, history: SiteHistory, plant: Plant) -> tuple[str, ...]:
    """Return central's names of the values that an instrument ever gave, or that were derived from them."""
    names: list[str] = []
    for _, site in history:
        if instrument := (site.instrument or {}).get(name):
            names += [*_names_from(instrument.channels, site, plant), *instrument.imported]
    return tuple(dict.fromkeys(names))


def _names_from(channels: Collection[str], site: Site, plant: Plant) -> Iterator[str]:
    """Yield central's names of these channels, and of the channels that are derived from them."""

    def depends(channel: str) -> bool:
        inputs = site.derived[channel].inputs.values() if channel in site.derived else ()
        return channel in channels or any(depends(source) for source in inputs if isinstance(source, str))

    return (name for name in UNITS if depends(plant.source_name(name)))


def _overdue_analyser_tests(
    entries: list[LogbookEntry], history: SiteHistory, plant: Plant
) -> Iterator[Overdue]:
    """Yield the periods in which a channel with a QAL2 function was overdue for its annual test or a new QAL2."""
    for channel, declared in _declared(history, lambda site: site.all_channels).items():
        site = declared.site
        intervals = site.reminders or Reminders()
        of_channel = [entry for entry in entries if entry.identity == site.id_of(channel)]
        first_s = min(
            (entry.seconds for entry in of_channel if entry.type == "calibration"), default=math.inf
        )
        for what, types, days in (
            (f"the annual test of {channel}", ("calibration", "annual_test"), intervals.annual_test_days),
            (f"a new QAL2 of {channel}", ("calibration",), intervals.qal2_days),
        ):
            if not days or first_s == math.inf:
                continue
            valid = list(_valid_after(of_channel, types, days))
            for start_s, end_s in _uncovered(valid, first_s, declared.until_s):
                yield Overdue(what, start_s, end_s, tuple(_names_from([channel], site, plant)))


def _valid_after(
    entries: Iterable[LogbookEntry], types: Collection[str], days: float
) -> Iterator[tuple[float, float]]:
    """Yield how long each entry of these types is valid. Nothing falls due once the QAL2 function has ended."""
    for entry in entries:
        if entry.type in types:
            yield entry.seconds, entry.seconds + days * DAY_SECONDS
        elif entry.restarts_channel:
            yield entry.seconds, math.inf


def _overdue_inspections(inspections: list[LogbookEntry], history: SiteHistory) -> Iterator[Overdue]:
    for name, declared in _declared(history, lambda site: site.inspection).items():
        every_days = (declared.site.inspection or {})[name].every_days
        zone = time_zone(declared.site.gateway.timezone)
        times_s = [entry.seconds for entry in inspections if entry.inspection == name]
        if min(times_s, default=math.inf) > declared.since_s:  # the first one has a whole interval too
            times_s.append(declared.since_s)
        valid = [(time_s, inspection_due_seconds(time_s, every_days, zone)) for time_s in times_s]
        for start_s, end_s in _uncovered(valid, declared.since_s, declared.until_s):
            yield Overdue(f"the inspection {name}", start_s, end_s)


def _calibration(
    gateway: str, entry: LogbookEntry, instrument: Instrument, signatories: Mapping[int, str]
) -> MeterCalibration:
    due_s = calibration_due_seconds(entry, instrument)
    return MeterCalibration(
        gateway=gateway,
        instrument=entry.instrument or "",
        description=instrument.description,
        time=iso_utc(entry.seconds),
        valid_until=iso_utc(due_s) if due_s < math.inf else None,
        serial=entry.serial,
        certificate=entry.certificate,
        by=entry.by,
        error_percent=entry.error_percent,
        who=entry.who,
        signed_off_by=signatories.get(entry.entry),
    )


def _inspection(gateway: str, entry: LogbookEntry, signatories: Mapping[int, str]) -> InspectionDone:
    return InspectionDone(
        gateway=gateway,
        inspection=entry.inspection or "",
        time=iso_utc(entry.seconds),
        fault=entry.fault,
        who=entry.who,
        signed_off_by=signatories.get(entry.entry),
    )
