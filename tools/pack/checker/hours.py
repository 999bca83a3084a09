"""From an hour's records and blocks to its values, under central's names and in central's units."""

import json
import math
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from central.recalculation.blocks import Array
from central.recalculation.record_values import UNREADABLE, difference_from_samples
from central.recalculation.samples import NEWEST_RULES, Samples, milliseconds, samples_of
from central.recalculation.site import NEVER_MEASURED, Json, Site, SiteCache
from central.recalculation.traces import CAPPED_HIGH, CAPPED_LOW, EXCLUDED, ChannelTrace
from central.recalculation.units import factor_and_offset
from tools.pack.checker.chains import SignedPeriod, sha256
from tools.pack.checker.corrections import SampleCorrections, adjusting, sealed_changes

CENTRAL_UNITS = (
    dict.fromkeys(("n2o", "n2o_primary"), "mg/Nm3")
    | dict.fromkeys(("stack_flow", "reactor_gas_flow", "air_primary", "air_secondary", "air_seal"), "Nm3/h")
    | dict.fromkeys(("o2", "h2o", "ammonia_air_ratio"), "%")
    | dict.fromkeys(("stack_temperature", "oxidation_temperature"), "°C")
    | dict.fromkeys(("stack_pressure", "oxidation_pressure"), "Pa")
    | {"ammonia_flow": "t/h", "acid_production": "t/h", "operating": ""}
)
_CODES = {round(code / 10**places, 3) for code in NEVER_MEASURED for places in range(4)}


class HourBatch(NamedTuple):
    folder: Path
    source: Json  # the gateway's part of pack.json
    settings: dict[str, Json]
    hindsight: SampleCorrections
    hours: dict[int, list[SignedPeriod]]


class Hour(NamedTuple):
    values: dict[tuple[str, str], float]  # by name, and "", "at least" or "while stopped"
    bases: dict[str, str | None]
    remarks: set[str]
    faults: list[str]


class WeightedSums(NamedTuple):
    """Each sample weighs as much as the time that it stands for."""

    weight: float = 0.0  # of the good samples
    total: float = 0.0
    floor_weight: float = 0.0  # the same, with the over-range samples taken at their limit
    floor_total: float = 0.0
    over_range_weight: float = 0.0

    def plus(self, other: "WeightedSums", weight: float = 1.0) -> "WeightedSums":
        return WeightedSums(*(own + more * weight for own, more in zip(self, other, strict=True)))

    def scaled(self, seconds: float, factor: float, offset: float) -> "WeightedSums":
        count, total, floors, floor_total, over = (seconds * own for own in self)
        return WeightedSums(
            count, total * factor + count * offset, floors, floor_total * factor + floors * offset, over
        )


class ChannelPeriod(NamedTuple):
    """One channel in one period."""

    basis: str | None
    running: WeightedSums
    stopped: WeightedSums
    least_coverage: float


NO_BLOCK, NOT_SEEN = "signed means with no raw block", "central's estimates, for want of a raw block"
TWICE, ASSUMED = "a choice between two journals that hold the same period", "assumed to be operating"


def block_path(folder: Path, journal: str, seq: int) -> Path:
    return folder / "blocks" / journal / f"{seq}.block"


def work_out(batch: HourBatch) -> dict[int, Hour]:
    sites = SiteCache(batch.settings)
    return {start_ms: _hour(batch, sites, start_ms) for start_ms in batch.hours}


def in_hindsight(
    batch: HourBatch, sites: SiteCache, record: Json, block: bytes | None, hour: Hour
) -> Samples | None:
    """Checks the record against its block, and gives its samples as they count now."""
    site, wanted = sites[record["config"]], [own["channel"] for own in batch.source["names"].values()]
    changes = batch.hindsight.changes(record, site, _renames(batch, record), wanted)
    rules = NEWEST_RULES if _is_outdated(record) else record.get("rules", 1)
    is_as_sealed = changes == sealed_changes(record, site) and rules == record.get("rules", 1)
    if block is None:
        is_bounded = any("capped" in own or "at_least" in str(own) for own in record["channels"].values())
        hour.remarks.add(NO_BLOCK if is_as_sealed and not is_bounded else NOT_SEEN)
        return None
    if sha256(block) != record["raw"]:
        raise ValueError("its raw block was altered")
    sealed = samples_of(record, block, sites)
    if difference := difference_from_samples(record, sealed, sites):
        raise ValueError(difference)
    return sealed if is_as_sealed else samples_of(record, block, sites, rules, adjusting(changes))


def _hour(batch: HourBatch, sites: SiteCache, start_ms: int) -> Hour:
    hour, parts, running_s = Hour({}, {}, set(), []), defaultdict[str, list[ChannelPeriod]](list), 3600.0
    used_ms, left_out_ms, has_rule = list[tuple[int, int]](), list[tuple[int, int]](), False
    for _, journal, seq, payload in sorted(batch.hours[start_ms]):
        record, path = json.loads(payload), block_path(batch.folder, journal, seq)
        span_ms = milliseconds(record["start"]), milliseconds(record["end"])
        try:
            block = path.read_bytes() if path.exists() else None
            if block is None and seq not in batch.source["without_block"].get(journal, ()):
                raise ValueError("its raw block was removed")
            samples = in_hindsight(batch, sites, record, block, hour)
            if seq in batch.source["left_out"].get(journal, ()):
                left_out_ms.append(span_ms)
                continue
            if any(_overlap(span_ms, other) for other in used_ms):
                raise ValueError("its period is counted twice")
            used_ms.append(span_ms)
            seconds, site = (span_ms[1] - span_ms[0]) / 1000, sites[record["config"]]
            running_s -= seconds * (
                int(samples.stopped.sum()) / max(samples.slots, 1) if samples else 1 - record["operating"]
            )
            has_rule |= "operating" in site.table and "no_samples" not in record["flags"]
            for name, part in _parts(batch, site, record, samples, seconds, hour).items():
                parts[name].append(part)
        except UNREADABLE as error:
            hour.faults.append(f"record {seq} of journal {journal}, from {record['start']}: {error}")
    for span_ms in left_out_ms:
        hour.remarks.add(TWICE)
        if not any(_overlap(span_ms, other) for other in used_ms):
            hour.faults.append("a signed period of this hour is left out, and no other stands in its place")
    stated = batch.hindsight.corrections(start_ms, start_ms + 1, "operating")
    running_s = max(round(running_s, 6), 0)
    for name, own in parts.items():
        _join(hour, name, own, running_s, stated[-1]["share"] if stated else None)
    is_blind = not any(part.running.floor_weight for own in parts.values() for part in own)
    share = hour.values.get(("operating", ""), math.nan)
    if not stated and (is_blind or not (has_rule or running_s < 3600 or 0 <= share <= 1)):
        hour.remarks.add(ASSUMED)
    hour.values["operating", ""] = running_s / 3600 * (share if 0 <= share <= 1 else 1)
    return hour


def _overlap(one: tuple[int, int], other: tuple[int, int]) -> bool:
    return one[0] < other[1] and other[0] < one[1]


def _renames(batch: HourBatch, record: Json) -> dict[str, str]:
    span_ms = milliseconds(record["start"]), milliseconds(record["end"])
    return {own["channel"]: own["was"] for own in batch.hindsight.corrections(*span_ms, "rename")}


def _is_outdated(record: Json) -> bool:
    """Where the first rules may have left out or believed something, the newest ones decide."""

    def is_doubtful(own: Json) -> bool:
        has_code = own["min"] is not None and round(own["min"], 3) in _CODES
        return has_code or "capped" in own or bool(own["excluded"].keys() & {"over_range", "frozen", "reset"})

    is_eventful = record["operating"] < 1 or "settings_changed" in record["flags"]
    return record.get("rules", 1) == 1 and (is_eventful or any(map(is_doubtful, record["channels"].values())))


def _parts(
    batch: HourBatch, site: Site, record: Json, samples: Samples | None, seconds: float, hour: Hour
) -> dict[str, ChannelPeriod]:
    names, renames, parts = batch.source["names"], _renames(batch, record), {}
    wanted = [own["channel"] for own in names.values()]
    for name, own in ((name, names[name]) for name in CENTRAL_UNITS):
        if not (channel := batch.hindsight.channel(own["channel"], site, renames, wanted)):
            continue
        if samples:
            trace, slots = samples.adjusted[channel], samples.slots
            sums = _sums(trace, ~samples.stopped, CAPPED_LOW), _sums(trace, samples.stopped, CAPPED_HIGH)
        else:
            figures, slots = record["channels"][channel], seconds / site.table["gateway"]["sample_seconds"]
            sums = _stated_sums(figures), _stated_sums(figures.get("stopped", {}))
        if sums[0].floor_weight or sums[1].floor_weight:
            try:
                factor, offset = factor_and_offset(site.units[channel], CENTRAL_UNITS[name])
            except ValueError:  # the plant file says what the gateway's spelling means
                factor, offset = own["plant_file_to_unit"]
                hour.remarks.add(f'{name} is taken as {factor:g} × its "{site.units[channel]}" + {offset:g}')
            running, stopped = (part.scaled(seconds / slots, factor, offset) for part in sums)
            least = own["least_coverage"] or site.least_coverage(channel)
            parts[name] = ChannelPeriod(site.bases[channel], running, stopped, least)
    return parts


def _sums(trace: ChannelTrace, rows: Array, first_lost: int) -> WeightedSums:
    if not np.count_nonzero(rows):
        return WeightedSums()
    good = floors = trace.values[rows & (trace.qualities < first_lost)]
    is_bounded = rows & ~np.isnan(trace.bounds)
    if over := np.count_nonzero(is_bounded):
        floors = np.where(is_bounded, trace.bounds, trace.values)[
            is_bounded | (rows & (trace.qualities < EXCLUDED))
        ]
    total = float(np.add.reduce(good))
    return WeightedSums(len(good), total, len(floors), float(floors.sum()) if over else total, int(over))


def _stated_sums(figures: Json) -> WeightedSums:
    count, mean = figures.get("count", 0), figures.get("calibrated_mean", figures.get("mean")) or 0.0
    return WeightedSums(count, count * mean, count, count * mean)


def _join(hour: Hour, name: str, parts: list[ChannelPeriod], running_s: float, share: float | None) -> None:
    """`share` is the operating share that a correction states. What it adds is taken from the stopped time."""

    def mean(sums: WeightedSums, of_seconds: float) -> float:
        is_covered = sums.weight and sums.weight >= (least_coverage - 1e-9) * of_seconds
        return sums.total / sums.weight if is_covered else math.nan

    hour.bases[name], running, stopped, least_coverage = parts[-1]
    for part in (part for part in parts[:-1] if part.basis == hour.bases[name]):
        running, stopped = running.plus(part.running), stopped.plus(part.stopped)
    if share is None:
        hour.values[name, "while stopped"] = mean(stopped, 3600 - running_s)
    elif share * 3600 > running_s:
        running = running.plus(stopped, (share * 3600 - running_s) / (3600 - running_s))
        running_s = share * 3600
    if running_s and share != 0:
        hour.values[name, ""] = mean(running, running_s)
    bounded = running if running_s else stopped
    if bounded.over_range_weight and share != 0:
        hour.values[name, "at least"] = bounded.floor_total / bounded.floor_weight
