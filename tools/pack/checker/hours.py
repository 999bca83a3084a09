"""Recalculates the values of each hour from its signed records and their raw blocks.

An hour consists of one or more averaging periods. Each period's record is first checked against its raw
samples. The samples are then corrected and calibrated, converted to the units of the report, and summed.
Last, the sums of the periods are joined into means, weighted by time. "Central" is the server that made
the report.
"""

import json
import math
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from central.recalculation.blocks import Array, read_block
from central.recalculation.record_values import MALFORMED_DATA_ERRORS, difference_from_samples
from central.recalculation.samples import NEWEST_RULES, Samples, milliseconds, samples_of
from central.recalculation.site import NEVER_MEASURED, Json, Site, SiteCache
from central.recalculation.traces import CAPPED_HIGH, CAPPED_LOW, EXCLUDED, OVER_RANGE, ChannelTrace
from central.recalculation.units import factor_and_offset
from tools.pack.checker.chains import HOUR_MS, SignedPeriod, sha256
from tools.pack.checker.corrections import SampleChange, SampleCorrections, adjuster_for, sealed_changes
from tools.pack.checker.estimates import after_changes, changed_mean, sources_of

# The names and units in which the report states the hourly values.
CENTRAL_UNITS = (
    dict.fromkeys(("n2o", "n2o_primary", "n2o_ndf"), "mg/Nm3")
    | dict.fromkeys(("stack_flow", "reactor_gas_flow", "air_primary", "air_secondary", "air_seal"), "Nm3/h")
    | dict.fromkeys(("o2", "h2o", "ammonia_air_ratio"), "%")
    | dict.fromkeys(("stack_temperature", "oxidation_temperature"), "°C")
    | dict.fromkeys(("stack_pressure", "oxidation_pressure"), "Pa")
    | {"ammonia_flow": "t/h", "acid_production": "t/h", "operating": ""}
)
# The codes for "no measurement", as they appear after scaling by 1, 0.1, 0.01 or 0.001.
_SCALED_NO_VALUE_CODES = {round(code / 10**places, 3) for code in NEVER_MEASURED for places in range(4)}

# Remarks on an hour. The script lists them among the things that no signature proves.
REMARK_NO_BLOCK = "signed means with no raw block"
REMARK_ESTIMATED = "changed means that are estimates, because the raw block is missing"
REMARK_TWO_JOURNALS = "a choice between two journals that hold the same period"
REMARK_ASSUMED_OPERATING = "assumed to be operating"
NO_OPERATING_SIGNAL = "no operating signal"  # a flag: the gateway had no rule, or no samples
OPEN_TO_IMPORTS = (
    "open to imports"  # a flag: no samples show that the plant ran, so an import may say otherwise
)


class HourBatch(NamedTuple):
    """Some hours of one gateway, with everything that a worker process needs to recalculate them."""

    folder: Path  # the gateway's folder in the pack
    source: Json  # the gateway's part of pack.json
    settings: dict[str, Json]  # by digest
    hindsight: SampleCorrections  # the corrections, failed checks and QAL2 functions
    hours: dict[int, list[SignedPeriod]]  # by the hour's start in ms
    as_sealed: "HourBatch | None" = None  # the same, without what people did; it holds no hours
    counts_readings: bool = True  # as `Site` takes it


class Hour(NamedTuple):
    """One recalculated hour."""

    values: dict[tuple[str, str], float]  # by name and kind; the kind is "", "at least" or "while stopped"
    bases: dict[str, str | None]  # by name: wet or dry, or gauge or absolute
    remarks: set[str]
    faults: list[str]
    flags: set[str] = set()  # noqa: RUF012 - "abatement_bypass" and "over_range:NAME"
    channels: set[str] = set()  # noqa: RUF012 - the names for which the gateway has a channel
    estimated: set[str] = set()  # noqa: RUF012 - the names whose values are estimates
    sealed: "Hour | None" = None  # the hour as it was sealed, if that differs


def blank_hour() -> Hour:
    return Hour({}, {}, set(), [], set(), set(), set())


class WeightedSums(NamedTuple):
    """Sums of samples, from which a mean is total / weight. After `scaled`, the weights are seconds."""

    weight: float = 0.0  # of the good samples
    total: float = 0.0
    floor_weight: float = 0.0  # the same two sums, including the over-range samples at their lower bound
    floor_total: float = 0.0
    over_range_weight: float = 0.0

    def plus(self, other: "WeightedSums", weight: float = 1.0) -> "WeightedSums":
        """Return these sums plus `weight` times the other sums."""
        return WeightedSums(*(value + added * weight for value, added in zip(self, other, strict=True)))

    def scaled(self, seconds: float, factor: float, offset: float) -> "WeightedSums":
        """Weight each sample by `seconds`, and convert its unit to value × factor + offset."""
        return WeightedSums(
            seconds * self.weight,
            seconds * (self.total * factor + self.weight * offset),
            seconds * self.floor_weight,
            seconds * (self.floor_total * factor + self.floor_weight * offset),
            seconds * self.over_range_weight,
        )


class ChannelPeriod(NamedTuple):
    """One channel's sums over one period, separately for the time when the plant ran and when it stopped."""

    basis: str | None
    running: WeightedSums
    stopped: WeightedSums
    least_coverage: float  # the share of the time for which a valid mean needs good samples


def block_path(folder: Path, journal: str, seq: int) -> Path:
    """Return the path of a record's raw block within a gateway's folder."""
    return folder / "blocks" / journal / f"{seq}.block"


def recalculate_hours(batch: HourBatch) -> dict[int, Hour]:
    """Recalculate the hours of a batch, and return them by their start in ms."""
    sites = SiteCache(batch.settings, batch.counts_readings)
    hours = {}
    for start_ms in batch.hours:
        calculator = _HourCalculator(batch, sites, start_ms)
        hours[start_ms] = calculator.calculate()
        if batch.as_sealed and calculator.differs_from(batch.as_sealed):
            sealed = _HourCalculator(batch.as_sealed._replace(hours=batch.hours), sites, start_ms).calculate()
            hours[start_ms] = hours[start_ms]._replace(sealed=sealed)
    return hours


def _changes_to(batch: HourBatch, record: Json, site: Site) -> list[SampleChange]:
    wanted = [name_settings["channel"] for name_settings in batch.source["names"].values()]
    return batch.hindsight.changes(record, site, _renames(batch, record), wanted)


def corrected_samples(
    batch: HourBatch, sites: SiteCache, record: Json, block: bytes | None, hour: Hour
) -> Samples | None:
    """Check a record against its raw block, and return its samples with today's corrections and functions.

    Raises ValueError if the two do not match. Without a block, adds a remark to `hour` and returns None.
    """
    site = sites[record["config"]]
    changes = _changes_to(batch, record, site)
    rules = NEWEST_RULES if _needs_newest_rules(record) else record.get("rules", 1)
    is_as_sealed = changes == sealed_changes(record, site) and rules == record.get("rules", 1)
    if block is None:
        hour.remarks.add(REMARK_NO_BLOCK)
        return None
    if sha256(block) != record["raw"]:
        raise ValueError("its raw block was altered")
    sealed_samples = samples_of(record, block, sites)
    if difference := difference_from_samples(record, sealed_samples, sites):
        raise ValueError(difference)
    if is_as_sealed:
        return sealed_samples
    return samples_of(record, block, sites, rules, adjuster_for(changes))


class _HourCalculator:
    """Collects the periods of one hour, and joins them into the hour's values."""

    def __init__(self, batch: HourBatch, sites: SiteCache, start_ms: int) -> None:
        self._batch, self._sites, self._start_ms = batch, sites, start_ms
        self._hour = blank_hour()
        self._records: list[Json] = []
        self._periods_by_name = defaultdict[str, list[ChannelPeriod]](list)
        self._running_s = 3600.0  # the plant counts as running, except when it was seen to be stopped
        self._has_operating_signal = False
        self._used_spans_ms: list[tuple[int, int]] = []
        self._left_out_spans_ms: list[tuple[int, int]] = []  # of the periods that the report does not use

    def calculate(self) -> Hour:
        hour = self._hour
        for _, journal, seq, payload in sorted(self._batch.hours[self._start_ms]):
            record = json.loads(payload)
            span_ms = milliseconds(record["start"]), milliseconds(record["end"])
            try:
                self._add_period(journal, seq, record, span_ms)
            except MALFORMED_DATA_ERRORS as error:
                hour.faults.append(f"record {seq} of journal {journal}, from {record['start']}: {error}")
        # The report may leave a signed period out only if another journal holds the same period.
        for span_ms in self._left_out_spans_ms:
            hour.remarks.add(REMARK_TWO_JOURNALS)
            if not self._overlaps_used_period(span_ms):
                hour.faults.append(
                    "a signed period of this hour is left out, and no other period replaces it"
                )

        corrections = self._batch.hindsight.corrections(self._start_ms, self._start_ms + 1, "operating")
        running_s = max(round(self._running_s, 6), 0)
        for name, periods in self._periods_by_name.items():
            corrected_share = corrections[-1]["share"] if corrections else None
            _set_hourly_means(hour, name, periods, running_s, corrected_share)

        # The plant file may name a channel that measures the operating share directly.
        measured_share = hour.values.get(("operating", ""), math.nan)
        has_measured_share = 0 <= measured_share <= 1
        is_operation_known = self._has_operating_signal or running_s < 3600 or has_measured_share
        if not corrections and not (self._has_running_samples() and is_operation_known):
            hour.flags.add(OPEN_TO_IMPORTS)
            if not is_operation_known:
                hour.flags.add(NO_OPERATING_SIGNAL)
            if running_s == 3600:
                hour.remarks.add(REMARK_ASSUMED_OPERATING)
        hour.values["operating", ""] = running_s / 3600
        if has_measured_share:
            hour.values["operating", ""] *= measured_share
        return hour

    def differs_from(self, as_sealed: HourBatch) -> bool:
        """Return whether people have changed this hour, by a correction, a logbook entry or a channel's name."""
        batch = self._batch
        if batch.source is not as_sealed.source:
            return True
        if batch.hindsight.corrections(self._start_ms, self._start_ms + HOUR_MS, "rename", "operating"):
            return True
        sites = [(record, self._sites[record["config"]]) for record in self._records]
        return any(_changes_to(batch, *pair) != _changes_to(as_sealed, *pair) for pair in sites)

    def _add_period(self, journal: str, seq: int, record: Json, span_ms: tuple[int, int]) -> None:
        """Check one record, and add its sums unless the report leaves it out."""
        batch = self._batch
        path = block_path(batch.folder, journal, seq)
        block = read_block(path) if path.exists() else None
        if block is None and seq not in batch.source["without_block"].get(journal, ()):
            raise ValueError("its raw block was removed")
        samples = corrected_samples(batch, self._sites, record, block, self._hour)
        if seq in batch.source["left_out"].get(journal, ()):
            self._left_out_spans_ms.append(span_ms)
            return
        if self._overlaps_used_period(span_ms):
            raise ValueError("its period is counted twice")
        self._used_spans_ms.append(span_ms)
        self._records.append(record)
        self._hour.flags.update({"abatement_bypass"} & set(record["flags"]))

        seconds = (span_ms[1] - span_ms[0]) / 1000
        site = self._sites[record["config"]]
        if samples:
            self._running_s -= seconds * (int(samples.stopped.sum()) / max(samples.slots, 1))
        else:
            self._running_s -= seconds * (1 - record["operating"])
        self._has_operating_signal |= "operating" in site.table and "no_samples" not in record["flags"]
        for name, period in _channel_periods(batch, site, record, samples, seconds, self._hour).items():
            self._periods_by_name[name].append(period)

    def _overlaps_used_period(self, span_ms: tuple[int, int]) -> bool:
        start_ms, end_ms = span_ms
        return any(
            start_ms < used_end and used_start < end_ms for used_start, used_end in self._used_spans_ms
        )

    def _has_running_samples(self) -> bool:
        """Return whether any channel has a usable sample from the time when the plant ran."""
        all_periods = self._periods_by_name.values()
        return any(period.running.floor_weight for periods in all_periods for period in periods)


def _renames(batch: HourBatch, record: Json) -> dict[str, str]:
    """Map new channel names to old ones, as the corrections log states them for a record's period."""
    span_ms = milliseconds(record["start"]), milliseconds(record["end"])
    return {rename["channel"]: rename["was"] for rename in batch.hindsight.corrections(*span_ms, "rename")}


def _needs_newest_rules(record: Json) -> bool:
    """Return whether a record of averaging rules 1 shows an event that the newest rules handle better.

    Rules 1 may have excluded or accepted the wrong samples there, so the newest rules decide.
    """

    def is_suspect(members: Json) -> bool:
        has_code = members["min"] is not None and round(members["min"], 3) in _SCALED_NO_VALUE_CODES
        if has_code or "capped" in members:
            return True
        return bool(members["excluded"].keys() & {"over_range", "frozen", "reset"})

    stopped_or_changed = record["operating"] < 1 or "settings_changed" in record["flags"]
    if record.get("rules", 1) != 1:
        return False
    return stopped_or_changed or any(map(is_suspect, record["channels"].values()))


def _channel_periods(
    batch: HourBatch, site: Site, record: Json, samples: Samples | None, seconds: float, hour: Hour
) -> dict[str, ChannelPeriod]:
    """Return the sums of one period that lasted `seconds`, under the report's names and in its units.

    Without `samples`, the sums come from the means in the signed record.
    """
    names = batch.source["names"]
    renames = _renames(batch, record)
    wanted = [name_settings["channel"] for name_settings in names.values()]
    periods = {}
    for name, unit in CENTRAL_UNITS.items():
        name_settings = names.get(name)
        if name_settings is None:  # a pack from a release that did not know this name
            continue
        channel = batch.hindsight.find_channel(name_settings["channel"], site, renames, wanted)
        if not channel:
            continue
        hour.channels.add(name)
        if samples:
            slots = samples.slots
            running, stopped = _running_and_stopped_sums(samples, channel, name, hour)
        else:
            slots = seconds / site.table["gateway"]["sample_seconds"]
            running, stopped = _stated_sums(batch, site, record, channel, name, hour)
        if running.over_range_weight or stopped.over_range_weight:
            hour.flags.add(f"over_range:{name}")
        if not (running.floor_weight or stopped.floor_weight):
            continue
        try:
            factor, offset = factor_and_offset(site.units[channel], unit)
        except ValueError:  # the gateway's unit cannot be converted, so the plant file's unit is used
            factor, offset = name_settings["plant_file_to_unit"]
            hour.remarks.add(f'{name} is taken as {factor:g} × its "{site.units[channel]}" + {offset:g}')
        periods[name] = ChannelPeriod(
            site.bases[channel],
            running.scaled(seconds / slots, factor, offset),
            stopped.scaled(seconds / slots, factor, offset),
            name_settings["least_coverage"] or site.min_coverage_of(channel),
        )
    return periods


def _running_and_stopped_sums(samples: Samples, channel: str, name: str, hour: Hour) -> list[WeightedSums]:
    """Return a channel's sums for the time when the plant ran, and for the time when it stopped."""
    trace = samples.adjusted[channel]
    if not np.count_nonzero(trace.qualities) and not np.count_nonzero(samples.stopped):  # most hours
        count, total = len(trace.values), float(np.add.reduce(trace.values))
        return [WeightedSums(count, total, count, total), WeightedSums()]
    if ((trace.qualities == OVER_RANGE) & ~samples.stopped).any():
        hour.flags.add(f"over_range:{name}")
    # Capped samples are excluded, except those capped at the low end while the plant was stopped.
    return [
        _sample_sums(trace, ~samples.stopped, CAPPED_LOW),
        _sample_sums(trace, samples.stopped, CAPPED_HIGH),
    ]


def _sample_sums(trace: ChannelTrace, rows: Array, first_excluded_quality: int) -> WeightedSums:
    """Return the sums of the samples in `rows`, with a weight of 1 for each sample."""
    if not np.count_nonzero(rows):
        return WeightedSums()
    good = trace.values[rows & (trace.qualities < first_excluded_quality)]
    total = float(np.add.reduce(good))
    is_over_range = rows & ~np.isnan(trace.bounds)
    over_range_count = int(np.count_nonzero(is_over_range))
    if not over_range_count:
        return WeightedSums(len(good), total, len(good), total, 0)
    included = is_over_range | (rows & (trace.qualities < EXCLUDED))
    with_bounds = np.where(is_over_range, trace.bounds, trace.values)[included]
    return WeightedSums(len(good), total, len(with_bounds), float(with_bounds.sum()), over_range_count)


def _stated_sums(
    batch: HourBatch, site: Site, record: Json, channel: str, name: str, hour: Hour
) -> list[WeightedSums]:
    """Return the sums of the running and of the stopped time that follow from a channel's signed means."""
    members = record["channels"][channel]
    identities = {site.ids[source] for source in sources_of(channel, site)}
    changes, sealed = (
        [change for change in every if change.identity in identities]
        for every in (_changes_to(batch, record, site), sealed_changes(record, site))
    )
    capped = members.get("capped", {})
    is_over_range = "over_range" in members["excluded"] or "over_range" in capped
    if is_over_range:
        hour.flags.add(f"over_range:{name}")
    is_inherited = any(change.identity != site.ids[channel] for change in changes)
    if (is_inherited and (changes != sealed or is_over_range)) or (
        is_over_range and "at_least" not in members
    ):
        hour.remarks.add(REMARK_ESTIMATED)
        hour.estimated.add(name)
    all_sums = []
    for part, stated in (("", members), ("stopped", members.get("stopped", {}))):
        count = max(stated.get("count", 0) - sum(stated.get("capped", {}).values()), 0)
        mean = stated.get("calibrated_mean", stated.get("mean")) or 0.0
        bound, bound_count = stated.get("at_least", math.nan), stated.get("at_least_count", 0)
        if count and (changes != sealed or capped or (changes and bound_count)):
            mean = changed_mean(channel, part, record, site, changes)
        bound = after_changes(bound, channel, record, site, changes)
        sums = WeightedSums() if math.isnan(mean) else WeightedSums(count, count * mean, count, count * mean)
        if not math.isnan(bound):
            sums = sums._replace(
                floor_weight=bound_count, floor_total=bound_count * bound, over_range_weight=1
            )
        all_sums.append(sums)
    return all_sums


def _set_hourly_means(
    hour: Hour, name: str, periods: list[ChannelPeriod], running_s: float, corrected_share: float | None
) -> None:
    """Join one channel's periods, and store its means in `hour`. A mean with too few samples is NaN.

    `corrected_share` is the operating share that a correction states, if any. Where it adds running time,
    the mean for that time is taken from the samples of the stopped time.
    """
    basis, running, stopped, least_coverage = periods[-1]
    hour.bases[name] = basis
    for period in periods[:-1]:
        if period.basis == basis:  # wet and dry values are never mixed
            running = running.plus(period.running)
            stopped = stopped.plus(period.stopped)

    def mean(sums: WeightedSums, duration_s: float) -> float:
        is_covered = sums.weight and sums.weight >= (least_coverage - 1e-9) * duration_s
        return sums.total / sums.weight if is_covered else math.nan

    if corrected_share is None:
        hour.values[name, "while stopped"] = mean(stopped, 3600 - running_s)
    elif corrected_share * 3600 > running_s:
        running = running.plus(stopped, (corrected_share * 3600 - running_s) / (3600 - running_s))
        running_s = corrected_share * 3600
    if corrected_share == 0:
        return
    if running_s:
        hour.values[name, ""] = mean(running, running_s)
    sums = running if running_s else stopped
    if sums.over_range_weight:
        hour.values[name, "at least"] = sums.floor_total / sums.floor_weight
