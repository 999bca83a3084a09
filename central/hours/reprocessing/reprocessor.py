"""Brings each period's record up to what the logbook, the ledger and the newest averaging rules now say."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from buffer.records import sha256_hex
from central.collecting.contents import ChannelFigures, Function, Hourly
from central.corrections.entries import Correction
from central.hours.flags import CHART_SIGNAL, INVALIDATED, LOST_TO_CHECK, OUTSIDE_CALIBRATION_RANGE
from central.hours.reprocessing import remarks
from central.hours.reprocessing.changes import Change, Changes, ChannelDependencies
from central.hours.reprocessing.channel_names import ChannelNames
from central.hours.reprocessing.from_means import from_means, has_bound, with_bounds
from central.hours.reprocessing.from_samples import Reworked, rework
from central.hours.reprocessing.logbook import Logbook, OutOfControlInterval
from central.hours.stored.records import StoredRecord
from central.hours.values import BEFORE_FAILED_CHECK, OUT_OF_CONTROL
from central.recount.site import Sites
from config.identity import with_identities
from config.moved import keeps_old_members
from config.site import Site
from gateway.averaging.period import within
from gateway.averaging.samples import NEVER_MEASURED, RULES

_CODES = {round(code / 10**places, 3) for code in NEVER_MEASURED for places in range(4)}
_JUDGED_ANEW = {"over_range", "frozen", "reset"}


@keeps_old_members
class RecordReprocessor:
    def __init__(
        self,
        tables: dict[str, dict[str, Any]],
        sites: Mapping[str, Site],
        logbook: Logbook,
        wanted: Collection[str],
        block_of: Callable[[StoredRecord], bytes | None],
        keep_samples: bool = False,
    ) -> None:
        """`wanted`: the channels that the plant file reads. `tables` and `sites` are the journalled settings."""
        self._tables, self._sites, self._logbook, self._block_of = Sites(tables), sites, logbook, block_of
        self._names, self._keep_samples = ChannelNames(sites.values(), wanted), keep_samples
        self._wirings: dict[str, ChannelDependencies] = {}
        self._heirs: dict[tuple[str, str], list[str]] = {}

    def reprocess(self, period: StoredRecord, corrections: Sequence[Correction] = ()) -> StoredRecord:
        """Mends the wanted channels, and gives them those names. `corrections` overlap the period."""
        record, wiring = period.record, self._wiring(period.record)
        renames = _renames(corrections)
        names = self._names.wanted_in(record, renames)
        held = self._logbook.functions(period.start_ms, period.end_ms)
        functions = self._functions(record, held, renames) if held or record.calibrations else {}
        failures = [
            f for f in self._logbook.failures if f.last_good_ms < period.end_ms and period.start_ms < f.end_ms
        ]
        marks: defaultdict[str, set[str]] = defaultdict(set)
        if (
            corrections
            or failures
            or self._keep_samples
            or _is_outdated(record)
            or _needs_more(record, functions)
        ):
            period = self._mend(period, names, functions, failures, corrections, marks)
        flags, channels = record.flags, period.record.channels
        if any(own.in_calibration_range is False for own in channels.values()):
            sources = (own for name in names.values() for own in wiring.sources(name, record))
            if any(own in channels and channels[own].in_calibration_range is False for own in sources):
                flags = [*flags, OUTSIDE_CALIBRATION_RANGE]
        if "qal3_out_of_control" in flags and self._logbook.first_check_ms < period.end_ms:
            flags = flags if any(own.start_ms < period.end_ms for own in failures) else [*flags, CHART_SIGNAL]
        if len(held) > len(functions):
            for channel in self._heirs_without_function(record, held, functions):
                marks[channel].add(remarks.FUNCTION_LOST)
        said = {
            name: set().union(*(marks[own] for own in wiring.sources(channel, record)))
            for name, channel in (names.items() if marks else ())
        }
        for name, channel in names.items():
            if name != channel and name not in renames:
                said.setdefault(name, set()).add(remarks.RENAMED)
        if renames or any(name != channel for name, channel in names.items()):
            others = {name: own for name, own in channels.items() if name not in self._names.wanted}
            channels = others | {name: channels[own] for name, own in names.items()}
        mended = replace(period.record, flags=flags, channels=channels)
        samples = period.samples and {name: period.samples[own] for name, own in names.items()}
        return period._replace(record=mended, marks=said, samples=samples)

    def following(self, entry: Correction, record: Hourly, corrections: Sequence[Correction]) -> set[str]:
        """The wanted names that follow an entry's channel in this record, or the witnesses of operation."""
        renames, wiring = _renames(corrections), self._wiring(record)
        channels = {self._names.find(entry.channel or "", record, renames)}
        if entry.share and wiring.site and wiring.site.operating:
            channels = {*wiring.site.operating.witnesses}
        return {
            name
            for name, own in self._names.wanted_in(record, renames).items()
            if channels & ({own} if entry.kind == "rename" else wiring.sources(own))
        }

    def _mend(
        self,
        period: StoredRecord,
        names: Mapping[str, str],
        functions: Mapping[str, Function],
        failures: list[OutOfControlInterval],
        corrections: Sequence[Correction],
        marks: defaultdict[str, set[str]],
    ) -> StoredRecord:
        record, wiring = period.record, self._wiring(period.record)
        changes = self._changes(period, failures, corrections, marks)
        for channel in {*functions, *record.calibrations}:
            if functions.get(channel) != record.calibrations.get(channel):
                marks[channel].add(remarks.RECALIBRATED)
        new = {*changes, *(channel for channel, own in marks.items() if remarks.RECALIBRATED in own)}
        for channel, function in functions.items():
            changes[channel].append(Change(function.b, function.a))
        behind = {own for channel in names.values() for own in wiring.sources(channel, record)}
        used = behind & {*names.values(), *functions, *record.calibrations} & record.channels.keys()
        is_outdated, reworked = _is_outdated(record), None
        sealed = with_bounds(record, wiring) if is_outdated else record
        channels, inexact = from_means(sealed, wiring, changes, used, new, functions.keys())
        if inexact or is_outdated or self._keep_samples:
            reworked = self._rework(period, changes, RULES if is_outdated else record.rules, used, marks)
        if reworked:
            for channel, own in reworked.channels.items():
                if wiring.sources(channel) & functions.keys():
                    own.calibrated_mean = own.mean
                if is_outdated and not wiring.sources(channel) & new and _differs(own, channels[channel]):
                    marks[channel].add(remarks.REAVERAGED)
            channels |= reworked.channels
            record = replace(record, operating=reworked.operating)
            period = period._replace(samples=reworked.samples if self._keep_samples else None)
        else:
            for channel in used:
                if mark := remarks.NO_BLOCK if channel in inexact else _unseen(record, channel, wiring.site):
                    marks[channel].add(mark)
        for channel in used & {*functions, *record.calibrations}:
            inside = self._is_in_range(channel, channels[channel], functions.get(channel), wiring)
            channels[channel] = replace(channels[channel], in_calibration_range=inside)
        return period._replace(record=replace(record, channels=channels))

    def _changes(
        self,
        period: StoredRecord,
        failures: list[OutOfControlInterval],
        corrections: Sequence[Correction],
        marks: defaultdict[str, set[str]],
    ) -> defaultdict[str, list[Change]]:
        record, changes = period.record, defaultdict[str, list[Change]](list)
        by_identity = {own.id or name: name for name, own in record.channels.items()}
        for failure in (own for own in failures if own.identity in by_identity):
            for channel in self._wiring(record).twins(by_identity[failure.identity]):
                if period.start_ms < failure.start_ms:
                    marks[channel].add(BEFORE_FAILED_CHECK)
                if failure.start_ms < period.end_ms:
                    marks[channel].add(OUT_OF_CONTROL)
                    changes[channel].append(Change(1, 0, LOST_TO_CHECK, failure.start_ms, failure.end_ms))
        for entry in corrections:
            found = self._names.find(entry.channel or "", record, _renames(corrections))
            if found and entry.kind in ("rescale", "invalidate"):
                lost = INVALIDATED if entry.kind == "invalidate" else ""
                span_ms = round(entry.start_s * 1000), round(entry.end_s * 1000)
                changes[found].append(Change(entry.factor or 1, entry.offset or 0, lost, *span_ms))
        return changes

    def _functions(
        self, record: Hourly, held: Mapping[str, Function], renames: Mapping[str, str]
    ) -> dict[str, Function]:
        """By channel. A record keeps its own function while that one's entry has not come."""
        later_names = {old: new for new, old in renames.items() if new not in record.channels}
        found = {}
        for name, figures in record.channels.items():
            identity, own = figures.id or name, record.calibrations.get(name)
            if own is None or self._logbook.knows(identity, own):
                own = held.get(identity) or held.get(later_names.get(name, ""))
            if own:
                found[name] = own
        return found

    def _rework(
        self,
        period: StoredRecord,
        changes: Changes,
        rules: int,
        channels: set[str],
        marks: defaultdict[str, set[str]],
    ) -> Reworked | None:
        block = self._block_of(period) if period.record.config in self._sites else None
        if block is not None and sha256_hex(block) != period.record.raw:
            for channel in channels:
                marks[channel].add(remarks.BLOCK_ALTERED)
            return None
        return None if block is None else rework(period.record, block, self._tables, rules, changes, channels)

    def _is_in_range(
        self, channel: str, figures: ChannelFigures, function: Function | None, wiring: ChannelDependencies
    ) -> bool | None:
        least = wiring.site.min_coverage_of(channel) if wiring.site else 0
        if function is None or figures.value is None or not figures.count >= max(1, least * figures.expected):
            return None
        return within(figures.value, *function.valid_range)

    def _heirs_without_function(
        self, record: Hourly, held: Mapping[str, Function], functions: Mapping[str, Function]
    ) -> list[str]:
        """An older gateway, or a new card, can rename a channel without keeping its identity."""
        site = self._sites.get(record.config)
        for identity in held:
            if site and (record.config, identity) not in self._heirs:
                known_as = {site.id_of(name) for name in site.all_channels}
                earlier = [s for s in self._sites.values() if identity in map(s.id_of, s.all_channels)]
                heir = with_identities(site, earlier[-1]) if earlier and identity not in known_as else None
                names = [name for name in site.all_channels if heir and heir.id_of(name) == identity]
                self._heirs[record.config, identity] = names
        heirs = (name for identity in held for name in self._heirs.get((record.config, identity), ()))
        return [name for name in heirs if name not in functions]

    def _wiring(self, record: Hourly) -> ChannelDependencies:
        if record.config not in self._wirings:
            self._wirings[record.config] = ChannelDependencies(self._sites.get(record.config))
        return self._wirings[record.config]


def _renames(corrections: Sequence[Correction]) -> dict[str, str]:
    return {entry.channel or "": entry.was for entry in corrections if entry.was}


def _is_outdated(record: Hourly) -> bool:
    """Whether the first rules may have left out, or believed, something that the newest would not."""
    if record.rules > 1:
        return False
    return (
        record.operating < 1
        or "settings_changed" in record.flags
        or any(map(_is_doubtful, record.channels.values()))
    )


def _is_doubtful(figures: ChannelFigures) -> bool:
    has_code = figures.min is not None and figures.min < 0 and round(figures.min, 3) in _CODES
    return bool(has_code or figures.capped or not _JUDGED_ANEW.isdisjoint(figures.excluded))


def _needs_more(record: Hourly, functions: Mapping[str, Function]) -> bool:
    return functions != record.calibrations or any(
        own.capped or has_bound(own) for own in record.channels.values()
    )


def _unseen(record: Hourly, channel: str, site: Site | None) -> str | None:
    """What to say of a record of the first rules that cannot be averaged again."""
    if record.rules > 1 or site is None:
        return None
    if _is_doubtful(record.channels[channel]):
        return remarks.NO_BLOCK
    if record.operating == 1:
        return None
    # Where a site sends no blocks, every true stop would be a warning.
    return remarks.STOP_UNSEEN if site.mqtt and not site.mqtt.raw else remarks.STOP_UNCHECKED


def _differs(new: ChannelFigures, old: ChannelFigures) -> bool:
    if new.value is None or old.value is None:
        return new.value != old.value
    return abs(new.value - old.value) > 1e-6 * abs(old.value) + 1e-9
