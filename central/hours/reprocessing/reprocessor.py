"""Brings each record up to date with the logbook, the corrections log and the newest averaging rules.

`RecordReprocessor.reprocess` shows the steps. Most records need no change, and pass through quickly. For the
others, the changes are first applied to the sealed means. The raw block is read and averaged again only where
the means cannot give the exact result, or where the samples are needed.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from buffer.records import sha256_hex
from central.collecting.contents import CalibrationFunction, ChannelContent, HourlyContent
from central.corrections.entries import Correction
from central.hours.flags import CHART_SIGNAL, INVALIDATED, OUT_OF_CONTROL_REASON, OUTSIDE_CALIBRATION_RANGE
from central.hours.reprocessing import findings
from central.hours.reprocessing.changes import Change, Changes, ChannelDependencies
from central.hours.reprocessing.channel_names import ChannelNames
from central.hours.reprocessing.from_means import from_means, has_bound, with_bounds
from central.hours.reprocessing.from_samples import RecalculatedPeriod, recalculate_from_samples
from central.hours.reprocessing.logbook import LogbookIntervals, OutOfControlInterval
from central.hours.stored.records import StoredRecord
from central.hours.values import BEFORE_FAILED_CHECK, OUT_OF_CONTROL
from central.plant.names import Floats
from central.recalculation.site import SiteCache
from config.identity import with_identities
from config.site import Site
from gateway.averaging.period import within
from gateway.averaging.samples import NEVER_MEASURED, RULES

# The codes with which instruments report "no value", also when scaled by 0.1, 0.01 or 0.001.
_FAULT_CODES = {round(code / 10**places, 3) for code in NEVER_MEASURED for places in range(4)}
# The reasons for excluding a sample that the newest averaging rules may decide differently.
_RULE_DEPENDENT_EXCLUSIONS = {"over_range", "frozen", "reset"}

_Marks = defaultdict[str, set[str]]  # by channel: its flags, and the codes of the findings about it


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
        self._site_cache = SiteCache(tables)
        self._sites = sites
        self._logbook = logbook
        self._block_of = block_of
        self._names = ChannelNames(sites.values(), wanted)
        self._keep_samples = keep_samples
        self._dependencies_by_config: dict[str, ChannelDependencies] = {}
        self._successors_cache: dict[tuple[str, str], list[str]] = {}
        self._lifted: str | None = None
        self._ignores_failures = False

    def variant(
        self, logbook: LogbookIntervals | None = None, wanted: Collection[str] = (), lifted: str | None = None
    ) -> "RecordReprocessor":
        """Return a reprocessor with another logbook or other channels, or one that disregards a mode."""
        variant = copy.copy(self)
        variant._logbook = logbook or self._logbook
        variant._ignores_failures = lifted == OUT_OF_CONTROL
        variant._lifted = None if variant._ignores_failures else lifted
        if wanted:
            variant._names = ChannelNames(self._sites.values(), wanted)
        return variant

    def reprocess(self, period: StoredRecord, corrections: Sequence[Correction] = ()) -> StoredRecord:
        """Return the period with its wanted channels up to date, under the names that the plant file uses.

        `corrections` are those that overlap the period.
        """
        sealed = period.record
        renames = _renames(corrections)
        names = self._names.wanted_in(sealed, renames)  # wanted name -> the record's channel
        marks: _Marks = defaultdict(set)

        # 1. Look the period up in the logbook.
        in_logbook = self._logbook.functions(period.start_ms, period.end_ms)
        functions: dict[str, CalibrationFunction] = {}
        if in_logbook or sealed.calibrations:
            functions = self._functions_by_channel(sealed, in_logbook, renames)
        failures = [] if self._ignores_failures else self._failures_affecting(period)
        # 2. Recalculate the values. Most records do not need that.
        if (
            corrections
            or failures
            or self._keep_samples
            or self._lifted
            or _is_outdated(sealed)
            or _needs_change(sealed, functions)
        ):
            period = self._recalculate(period, names, functions, failures, corrections, marks)
        # 3. Flag the record, and mark its channels.
        channels = period.record.channels
        flags = sealed.flags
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
            _mark_renamed_at_gateway(marks_by_name, renamed, renames)
        samples = _samples_by_name(period.samples, names) if period.samples else period.samples
        record = replace(period.record, flags=flags, channels=channels)
        return period._replace(record=record, marks=marks_by_name, samples=samples)

    def affected_names(
        self, entry: Correction, record: HourlyContent, corrections: Sequence[Correction]
    ) -> set[str]:
        """Return the wanted names whose values in this record depend on a correction's channel.

        For a correction that says the plant ran, return those that depend on the gateway's operating signals.
        """
        renames = _renames(corrections)
        dependencies = self._dependencies(record)
        channels = {self._names.find(entry.channel or "", record, renames)}
        if entry.share and dependencies.site and dependencies.site.operating:
            channels = {*dependencies.site.operating.signal_thresholds}
        names = self._names.wanted_in(record, renames)
        if entry.kind == "rename":
            return {name for name, channel in names.items() if channel in channels}
        return {name for name, channel in names.items() if channels & dependencies.sources(channel)}

    def _failures_affecting(self, period: StoredRecord) -> list[OutOfControlInterval]:
        """Return the out-of-control intervals that overlap a period, counted from the last passed check."""
        failures = []
        for failure in self._logbook.failures:
            if failure.last_good_ms < period.end_ms and period.start_ms < failure.end_ms:
                failures.append(failure)
        return failures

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
        record = period.record
        dependencies = self._dependencies(record)

        # 1. Collect the changes, and choose the channels to recalculate.
        with_function = {*functions, *record.calibrations}  # now, or when it was sealed
        changes = self._sample_changes(period, failures, corrections, marks)
        recalibrated = {
            name for name in with_function if functions.get(name) != record.calibrations.get(name)
        }
        _mark(marks, recalibrated, findings.RECALIBRATED)
        changed = {*changes, *recalibrated}
        for channel, function in functions.items():  # last, because corrections apply to uncalibrated values
            changes[channel].append(Change(function.b, function.a))
        sources = {source for channel in names.values() for source in dependencies.sources(channel, record)}
        used = sources & {*names.values(), *with_function} & record.channels.keys()

        # 2. Apply the changes to the means.
        is_outdated = _is_outdated(record)
        sealed = with_bounds(record, dependencies) if is_outdated else record
        channels, inexact = from_means(sealed, dependencies, changes, used, changed, functions.keys())

        # 3. Where that is not enough, average the raw block again. Only it has the readings above the range.
        averaged = None
        is_over_range = any(has_bound(channels[channel]) for channel in used)
        if inexact or is_outdated or is_over_range or self._keep_samples or self._lifted:
            rules = RULES if is_outdated else record.rules
            averaged = self._average_block(period, changes, rules, used, marks)
        if averaged:
            _set_calibrated_means(averaged.channels, functions, dependencies)
            if is_outdated:
                changed_by_rules = _changed_by_rules(averaged, channels, changed, dependencies)
                _mark(marks, changed_by_rules, findings.REAVERAGED)
            channels |= averaged.channels
            record = replace(record, operating=averaged.operating)
            samples = averaged.samples if self._keep_samples else None
            period = period._replace(samples=samples)
        else:
            _mark(marks, inexact, findings.NO_BLOCK)
            _mark_unchecked(marks, used - inexact, record, dependencies.site)

        # 4. Check the new means against the valid calibration range.
        for channel in used & with_function:
            is_in_range = _is_in_range(channel, channels[channel], functions.get(channel), dependencies.site)
            channels[channel] = replace(channels[channel], in_calibration_range=is_in_range)
        return period._replace(record=replace(record, channels=channels))

    def _sample_changes(
        self,
        period: StoredRecord,
        failures: list[OutOfControlInterval],
        corrections: Sequence[Correction],
        marks: _Marks,
    ) -> defaultdict[str, list[Change]]:
        """Return the changes that failed checks and corrections make to each channel's samples."""
        record = period.record
        changes: defaultdict[str, list[Change]] = defaultdict(list)
        by_identity = {content.id or name: name for name, content in record.channels.items()}
        for failure in failures:
            if failure.identity not in by_identity:
                continue
            for channel in self._dependencies(record).on_same_register(by_identity[failure.identity]):
                if period.start_ms < failure.start_ms:
                    marks[channel].add(BEFORE_FAILED_CHECK)
                if failure.start_ms < period.end_ms:
                    marks[channel].add(OUT_OF_CONTROL)
                    changes[channel].append(
                        Change(1, 0, OUT_OF_CONTROL_REASON, failure.start_ms, failure.end_ms)
                    )
        for entry in corrections:
            corrected_channel = self._names.find(entry.channel or "", record, _renames(corrections))
            if corrected_channel and entry.kind in ("rescale", "invalidate"):
                reason = INVALIDATED if entry.kind == "invalidate" else ""
                span_ms = round(entry.start_s * 1000), round(entry.end_s * 1000)
                changes[corrected_channel].append(
                    Change(entry.factor or 1, entry.offset or 0, reason, *span_ms)
                )
        return changes

    def _functions_by_channel(
        self, record: HourlyContent, in_logbook: Mapping[str, CalibrationFunction], renames: Mapping[str, str]
    ) -> dict[str, CalibrationFunction]:
        """Return each channel's QAL2 function according to the logbook.

        A function that is sealed in the record stays in use as long as its logbook entry has not arrived.
        """
        later_names = {old: new for new, old in renames.items() if new not in record.channels}
        functions = {}
        for name, content in record.channels.items():
            identity = content.id or name
            function = record.calibrations.get(name)
            if function is None or self._logbook.has_entry_for(identity, function):
                function = in_logbook.get(identity) or in_logbook.get(later_names.get(name, ""))
            if function:
                functions[name] = function
        return functions

    def _average_block(
        self, period: StoredRecord, changes: Changes, rules: int, channels: set[str], marks: _Marks
    ) -> RecalculatedPeriod | None:
        """Average the raw block again. Return None if it is missing, altered or unreadable."""
        if period.record.config not in self._sites:
            return None
        block = self._block_of(period)
        if block is None:
            return None
        if sha256_hex(block) != period.record.raw:
            _mark(marks, channels, findings.BLOCK_ALTERED)
            return None
        return recalculate_from_samples(
            period.record, block, self._site_cache, rules, changes, channels, self._lifted
        )

    def _is_outside_calibration(
        self, sealed: HourlyContent, channels: Mapping[str, ChannelContent], names: Mapping[str, str]
    ) -> bool:
        """Return whether a wanted channel depends on one that is outside its valid calibration range."""
        outside = [name for name, content in channels.items() if content.in_calibration_range is False]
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
        others = {name: content for name, content in channels.items() if name not in self._names.wanted}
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
            if key not in self._successors_cache:
                self._successors_cache[key] = self._successors(record.config, identity)
            for channel in self._successors_cache[key]:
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
    """Return the renames among these corrections, as new name -> old name."""
    return {entry.channel or "": entry.was for entry in corrections if entry.was}


def _has_identity(site: Site, identity: str) -> bool:
    return identity in map(site.id_of, site.all_channels)


def _mark(marks: _Marks, channels: Iterable[str], mark: str) -> None:
    for channel in channels:
        marks[channel].add(mark)


def _mark_renamed_at_gateway(
    marks_by_name: dict[str, set[str]], renamed: list[str], renames: Mapping[str, str]
) -> None:
    """Mark the names whose channel had another name in the record, unless a correction renamed it."""
    for name in renamed:
        if name not in renames:
            marks_by_name.setdefault(name, set()).add(findings.RENAMED)


def _samples_by_name(samples: Mapping[str, Floats], names: Mapping[str, str]) -> dict[str, Floats]:
    return {name: samples[channel] for name, channel in names.items()}


def _is_outdated(record: HourlyContent) -> bool:
    """Return whether a record of averaging rules 1 may give a different result under the newest rules."""
    if record.rules > 1:
        return False
    return (
        record.operating < 1
        or "settings_changed" in record.flags
        or any(map(_needs_newest_rules, record.channels.values()))
    )


def _needs_newest_rules(content: ChannelContent) -> bool:
    """Return whether a channel had samples that the newest averaging rules may treat differently."""
    has_fault_code = content.min is not None and content.min < 0 and round(content.min, 3) in _FAULT_CODES
    return bool(
        has_fault_code or content.capped or not _RULE_DEPENDENT_EXCLUSIONS.isdisjoint(content.excluded)
    )


def _needs_change(record: HourlyContent, functions: Mapping[str, CalibrationFunction]) -> bool:
    """Return whether the QAL2 functions differ from the sealed ones, or samples were beyond the range."""
    if functions != record.calibrations:
        return True
    return any(content.capped or has_bound(content) for content in record.channels.values())


def _is_in_range(
    channel: str, content: ChannelContent, function: CalibrationFunction | None, site: Site | None
) -> bool | None:
    """Return whether a mean is in the valid calibration range; None with no function or too few samples."""
    min_coverage = site.min_coverage_of(channel) if site else 0
    if (
        function is None
        or content.value is None
        or not content.count >= max(1, min_coverage * content.expected)
    ):
        return None
    return within(content.value, *function.valid_range)


def _set_calibrated_means(
    channels: Mapping[str, ChannelContent],
    functions: Mapping[str, CalibrationFunction],
    dependencies: ChannelDependencies,
) -> None:
    """Set each calibrated mean to the new mean, because the functions were already applied to the samples."""
    for channel, content in channels.items():
        if dependencies.sources(channel) & functions.keys():
            content.calibrated_mean = content.mean


def _changed_by_rules(
    averaged: RecalculatedPeriod,
    before: Mapping[str, ChannelContent],
    changed: set[str],
    dependencies: ChannelDependencies,
) -> Iterator[str]:
    """Yield the channels whose means differ for no other reason than the newer averaging rules."""
    for channel, content in averaged.channels.items():
        if not dependencies.sources(channel) & changed and _differs(content, before[channel]):
            yield channel


def _mark_unchecked(marks: _Marks, channels: set[str], record: HourlyContent, site: Site | None) -> None:
    """Mark the channels that remain suspect because a record of rules 1 cannot be averaged again."""
    if record.rules > 1 or site is None:
        return
    # If a site never sends raw blocks, this is only a note. Otherwise every real stop would give a warning.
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
