"""Brings each record up to date with the logbook, the corrections log and the newest averaging rules."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from buffer.records import sha256_hex
from central.collecting.contents import CalibrationFunction, ChannelContent, HourlyContent
from central.corrections.entries import Correction
from central.hours.flags import CHART_SIGNAL, INVALIDATED, LOST_TO_CHECK, OUTSIDE_CALIBRATION_RANGE
from central.hours.reprocessing import findings
from central.hours.reprocessing.changes import Change, Changes, ChannelDependencies
from central.hours.reprocessing.channel_names import ChannelNames
from central.hours.reprocessing.from_means import from_means, has_bound, with_bounds
from central.hours.reprocessing.from_samples import RecalculatedPeriod, rework
from central.hours.reprocessing.logbook import LogbookIntervals, OutOfControlInterval
from central.hours.stored.records import StoredRecord
from central.hours.values import BEFORE_FAILED_CHECK, OUT_OF_CONTROL
from central.recalculation.site import SiteCache
from config.identity import with_identities
from config.site import Site
from gateway.averaging.period import within
from gateway.averaging.samples import NEVER_MEASURED, RULES

_FAULT_CODES = {round(code / 10**places, 3) for code in NEVER_MEASURED for places in range(4)}
_JUDGED_ANEW = {"over_range", "frozen", "reset"}  # exclusions that the newest rules may decide otherwise

_Marks = defaultdict[str, set[str]]  # by channel: what the findings will say of it


class RecordReprocessor:
    """Reprocesses one gateway's records.

    `tables` and `sites` are the versions of its settings, raw and parsed. `wanted` are the channels that the
    plant file reads. `block_of` fetches a record's raw block. With `keep_samples`, results include samples.
    """

    def __init__(
        self,
        tables: dict[str, dict[str, Any]],
        sites: Mapping[str, Site],
        logbook: LogbookIntervals,
        wanted: Collection[str],
        block_of: Callable[[StoredRecord], bytes | None],
        keep_samples: bool = False,
    ) -> None:
        self._tables, self._sites, self._logbook, self._block_of = SiteCache(tables), sites, logbook, block_of
        self._names, self._keep_samples = ChannelNames(sites.values(), wanted), keep_samples
        self._dependencies_by_config: dict[str, ChannelDependencies] = {}
        self._successors_found: dict[tuple[str, str], list[str]] = {}

    def reprocess(self, period: StoredRecord, corrections: Sequence[Correction] = ()) -> StoredRecord:
        """Return the period with its wanted channels up to date, under the names that the plant file uses.

        `corrections` are those that overlap the period.
        """
        sealed, renames = period.record, _renames(corrections)
        names = self._names.wanted_in(sealed, renames)
        marks: _Marks = defaultdict(set)

        # 1. Look the period up in the logbook.
        in_logbook = self._logbook.functions(period.start_ms, period.end_ms)
        functions = self._functions(sealed, in_logbook, renames) if in_logbook or sealed.calibrations else {}
        failures = [
            f for f in self._logbook.failures if f.last_good_ms < period.end_ms and period.start_ms < f.end_ms
        ]
        # 2. Recalculate the values. Most records need none of that.
        if (
            corrections
            or failures
            or self._keep_samples
            or _is_outdated(sealed)
            or _needs_change(sealed, functions)
        ):
            period = self._recalculate(period, names, functions, failures, corrections, marks)
        # 3. Flag the record, and mark its channels.
        channels, flags = period.record.channels, sealed.flags
        if self._is_outside_calibration(sealed, channels, names):
            flags = [*flags, OUTSIDE_CALIBRATION_RANGE]
        if "qal3_out_of_control" in flags and self._is_only_chart_signal(period, failures):
            flags = [*flags, CHART_SIGNAL]
        if len(in_logbook) > len(functions):
            self._mark_missing_functions(sealed, in_logbook, functions, marks)
        marks_by_name = self._marks_by_name(sealed, names, marks) if marks else {}
        # 4. Give the channels their wanted names.
        renamed = [name for name in names if names[name] != name]
        if renamed or renames:
            channels = self._under_wanted_names(channels, names)
        for name in renamed:
            if name not in renames:
                marks_by_name.setdefault(name, set()).add(findings.RENAMED)
        samples = period.samples and {name: period.samples[channel] for name, channel in names.items()}
        record = replace(period.record, flags=flags, channels=channels)
        return period._replace(record=record, marks=marks_by_name, samples=samples)

    def following(
        self, entry: Correction, record: HourlyContent, corrections: Sequence[Correction]
    ) -> set[str]:
        """Return the wanted names whose values in this record depend on a correction's channel.

        For a correction that says the plant ran, those that depend on the gateway's operating signals.
        """
        renames, dependencies = _renames(corrections), self._dependencies(record)
        channels = {self._names.find(entry.channel or "", record, renames)}
        if entry.share and dependencies.site and dependencies.site.operating:
            channels = {*dependencies.site.operating.witnesses}
        return {
            name
            for name, channel in self._names.wanted_in(record, renames).items()
            if channels & ({channel} if entry.kind == "rename" else dependencies.sources(channel))
        }

    def _recalculate(
        self,
        period: StoredRecord,
        names: Mapping[str, str],
        functions: Mapping[str, CalibrationFunction],
        failures: list[OutOfControlInterval],
        corrections: Sequence[Correction],
        marks: _Marks,
    ) -> StoredRecord:
        """Apply every change to the means, or to the samples where the means are not enough."""
        record, dependencies = period.record, self._dependencies(period.record)
        with_function = {*functions, *record.calibrations}  # now, or when it was sealed
        changes = self._changes(period, failures, corrections, marks)
        recalibrated = {
            name for name in with_function if functions.get(name) != record.calibrations.get(name)
        }
        _mark(marks, recalibrated, findings.RECALIBRATED)
        changed = {*changes, *recalibrated}
        for channel, function in functions.items():  # last, because corrections apply to uncalibrated values
            changes[channel].append(Change(function.b, function.a))
        sources = {source for channel in names.values() for source in dependencies.sources(channel, record)}
        used = sources & {*names.values(), *with_function} & record.channels.keys()

        is_outdated = _is_outdated(record)
        sealed = with_bounds(record, dependencies) if is_outdated else record
        channels, inexact = from_means(sealed, dependencies, changes, used, changed, functions.keys())
        averaged = None
        if inexact or is_outdated or self._keep_samples:
            averaged = self._from_block(period, changes, RULES if is_outdated else record.rules, used, marks)
        if averaged:
            _set_calibrated_means(averaged.channels, functions, dependencies)
            if is_outdated:
                _mark(
                    marks, _changed_by_rules(averaged, channels, changed, dependencies), findings.REAVERAGED
                )
            channels |= averaged.channels
            record = replace(record, operating=averaged.operating)
            period = period._replace(samples=averaged.samples if self._keep_samples else None)
        else:
            _mark(marks, inexact, findings.NO_BLOCK)
            _mark_unchecked(marks, used - inexact, record, dependencies.site)

        for channel in used & with_function:
            inside = _is_in_range(channel, channels[channel], functions.get(channel), dependencies.site)
            channels[channel] = replace(channels[channel], in_calibration_range=inside)
        return period._replace(record=replace(record, channels=channels))

    def _changes(
        self,
        period: StoredRecord,
        failures: list[OutOfControlInterval],
        corrections: Sequence[Correction],
        marks: _Marks,
    ) -> defaultdict[str, list[Change]]:
        """Return the changes that failed checks and corrections make to each channel's samples."""
        record, changes = period.record, defaultdict[str, list[Change]](list)
        by_identity = {figures.id or name: name for name, figures in record.channels.items()}
        for failure in failures:
            if failure.identity not in by_identity:
                continue
            for channel in self._dependencies(record).twins(by_identity[failure.identity]):
                if period.start_ms < failure.start_ms:
                    marks[channel].add(BEFORE_FAILED_CHECK)
                if failure.start_ms < period.end_ms:
                    marks[channel].add(OUT_OF_CONTROL)
                    changes[channel].append(Change(1, 0, LOST_TO_CHECK, failure.start_ms, failure.end_ms))
        for entry in corrections:
            found = self._names.find(entry.channel or "", record, _renames(corrections))
            if found and entry.kind in ("rescale", "invalidate"):
                reason = INVALIDATED if entry.kind == "invalidate" else ""
                span_ms = round(entry.start_s * 1000), round(entry.end_s * 1000)
                changes[found].append(Change(entry.factor or 1, entry.offset or 0, reason, *span_ms))
        return changes

    def _functions(
        self, record: HourlyContent, in_logbook: Mapping[str, CalibrationFunction], renames: Mapping[str, str]
    ) -> dict[str, CalibrationFunction]:
        """Return each channel's QAL2 function. A sealed one stays until its logbook entry has arrived."""
        later_names = {old: new for new, old in renames.items() if new not in record.channels}
        found = {}
        for name, figures in record.channels.items():
            identity, function = figures.id or name, record.calibrations.get(name)
            if function is None or self._logbook.knows(identity, function):
                function = in_logbook.get(identity) or in_logbook.get(later_names.get(name, ""))
            if function:
                found[name] = function
        return found

    def _from_block(
        self, period: StoredRecord, changes: Changes, rules: int, channels: set[str], marks: _Marks
    ) -> RecalculatedPeriod | None:
        """Average the raw block again. Return None if it is missing, altered or unreadable."""
        if period.record.config not in self._sites or (block := self._block_of(period)) is None:
            return None
        if sha256_hex(block) != period.record.raw:
            _mark(marks, channels, findings.BLOCK_ALTERED)
            return None
        return rework(period.record, block, self._tables, rules, changes, channels)

    def _is_outside_calibration(
        self, sealed: HourlyContent, channels: Mapping[str, ChannelContent], names: Mapping[str, str]
    ) -> bool:
        """Return whether a wanted channel depends on one that is outside its valid calibration range."""
        outside = [name for name, figures in channels.items() if figures.in_calibration_range is False]
        if not outside:
            return False
        dependencies = self._dependencies(sealed)
        return any(dependencies.sources(channel, sealed).intersection(outside) for channel in names.values())

    def _is_only_chart_signal(self, period: StoredRecord, failures: list[OutOfControlInterval]) -> bool:
        """Return whether the logbook has checks by then, but no failed one to explain the gateway's flag."""
        has_failed = any(failure.start_ms < period.end_ms for failure in failures)
        return self._logbook.first_check_ms < period.end_ms and not has_failed

    def _marks_by_name(
        self, sealed: HourlyContent, names: Mapping[str, str], marks: _Marks
    ) -> dict[str, set[str]]:
        """Give each wanted name the marks of every channel that it depends on."""
        dependencies = self._dependencies(sealed)
        return {
            name: {mark for source in dependencies.sources(channel, sealed) for mark in marks[source]}
            for name, channel in names.items()
        }

    def _under_wanted_names(
        self, channels: Mapping[str, ChannelContent], names: Mapping[str, str]
    ) -> dict[str, ChannelContent]:
        others = {name: figures for name, figures in channels.items() if name not in self._names.wanted}
        return others | {name: channels[channel] for name, channel in names.items()}

    def _mark_missing_functions(
        self,
        record: HourlyContent,
        in_logbook: Mapping[str, CalibrationFunction],
        functions: Mapping[str, CalibrationFunction],
        marks: _Marks,
    ) -> None:
        """Mark each channel with no QAL2 function whose register has one under an earlier name."""
        for identity in in_logbook:
            key = record.config, identity
            if key not in self._successors_found:
                self._successors_found[key] = self._successors(record.config, identity)
            for channel in self._successors_found[key]:
                if channel not in functions:
                    marks[channel].add(findings.FUNCTION_LOST)

    def _successors(self, config: str, identity: str) -> list[str]:
        """Return the channels that took over an identity's register, but not the identity.

        That happens when a channel is renamed on an older gateway, or on a new card.
        """
        site = self._sites.get(config)
        if not site or _has_identity(site, identity):
            return []
        earlier = [other for other in self._sites.values() if _has_identity(other, identity)]
        if not earlier:
            return []
        matched = with_identities(site, earlier[-1])
        return [name for name in site.all_channels if matched.id_of(name) == identity]

    def _dependencies(self, record: HourlyContent) -> ChannelDependencies:
        if record.config not in self._dependencies_by_config:
            self._dependencies_by_config[record.config] = ChannelDependencies(self._sites.get(record.config))
        return self._dependencies_by_config[record.config]


def _renames(corrections: Sequence[Correction]) -> dict[str, str]:
    return {entry.channel or "": entry.was for entry in corrections if entry.was}


def _has_identity(site: Site, identity: str) -> bool:
    return identity in map(site.id_of, site.all_channels)


def _mark(marks: _Marks, channels: Iterable[str], mark: str) -> None:
    for channel in channels:
        marks[channel].add(mark)


def _is_outdated(record: HourlyContent) -> bool:
    """Return whether a record of the first averaging rules may come out differently under the newest."""
    if record.rules > 1:
        return False
    return (
        record.operating < 1
        or "settings_changed" in record.flags
        or any(map(_needs_newest_rules, record.channels.values()))
    )


def _needs_newest_rules(figures: ChannelContent) -> bool:
    has_code = figures.min is not None and figures.min < 0 and round(figures.min, 3) in _FAULT_CODES
    return bool(has_code or figures.capped or not _JUDGED_ANEW.isdisjoint(figures.excluded))


def _needs_change(record: HourlyContent, functions: Mapping[str, CalibrationFunction]) -> bool:
    """Return whether the QAL2 functions differ from the sealed ones, or samples were beyond the range."""
    if functions != record.calibrations:
        return True
    return any(figures.capped or has_bound(figures) for figures in record.channels.values())


def _is_in_range(
    channel: str, figures: ChannelContent, function: CalibrationFunction | None, site: Site | None
) -> bool | None:
    """Return whether a mean is in the valid calibration range; None with no function or too few samples."""
    least = site.min_coverage_of(channel) if site else 0
    if function is None or figures.value is None or not figures.count >= max(1, least * figures.expected):
        return None
    return within(figures.value, *function.valid_range)


def _set_calibrated_means(
    channels: Mapping[str, ChannelContent],
    functions: Mapping[str, CalibrationFunction],
    dependencies: ChannelDependencies,
) -> None:
    """The functions were applied to the samples, so the new means are calibrated already."""
    for channel, figures in channels.items():
        if dependencies.sources(channel) & functions.keys():
            figures.calibrated_mean = figures.mean


def _changed_by_rules(
    averaged: RecalculatedPeriod,
    before: Mapping[str, ChannelContent],
    changed: set[str],
    dependencies: ChannelDependencies,
) -> Iterator[str]:
    """Yield the channels whose means differ for no other reason than the newer averaging rules."""
    for channel, figures in averaged.channels.items():
        if not dependencies.sources(channel) & changed and _differs(figures, before[channel]):
            yield channel


def _mark_unchecked(marks: _Marks, channels: set[str], record: HourlyContent, site: Site | None) -> None:
    """Mark what stays in doubt where a record of the first rules cannot be averaged again."""
    if record.rules > 1 or site is None:
        return
    # Where a site sends no blocks, every true stop would be a warning.
    stop_mark = findings.STOP_UNSEEN if site.mqtt and not site.mqtt.raw else findings.STOP_UNCHECKED
    for channel in channels:
        if _needs_newest_rules(record.channels[channel]):
            marks[channel].add(findings.NO_BLOCK)
        elif record.operating != 1:
            marks[channel].add(stop_mark)


def _differs(new: ChannelContent, old: ChannelContent) -> bool:
    if new.value is None or old.value is None:
        return new.value != old.value
    return abs(new.value - old.value) > 1e-6 * abs(old.value) + 1e-9
