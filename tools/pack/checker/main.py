"""The command line: checks the pack and prints the verdict.

For each gateway, the script verifies the records, recalculates the hours and the tonnes, and compares them with
the reports. It then lists everything that affects the result but was entered by people, so that no signature
proves it. The exit status is 0 if no fault was found, 1 for a fault, and 2 for a wrong option.
"""

import argparse
import csv
import json
import math
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from central.recalculation.blocks import read_block
from central.recalculation.parallel import map_in_parallel
from central.recalculation.record_values import MALFORMED_DATA_ERRORS
from central.recalculation.samples import QUALITIES, Samples, milliseconds
from central.recalculation.site import Json, SiteCache
from central.recalculation.traces import CAPPED_LOW
from tools.pack.checker.chains import (
    HOUR_MS,
    SignedRecords,
    anchor_lines,
    read_corrections_log,
    read_records,
    sha256,
)
from tools.pack.checker.comparison import Comparison, time_text
from tools.pack.checker.corrections import SampleCorrections, as_sealed
from tools.pack.checker.files import check_names, file_faults, file_sha256
from tools.pack.checker.hours import (
    Hour,
    HourBatch,
    blank_hour,
    block_path,
    corrected_samples,
    recalculate_hours,
)
from tools.pack.checker.plant_file import PlantFile
from tools.pack.checker.reports import emission_faults, reconciliation_faults, reduction_faults
from tools.pack.checker.totals import SourceTotals, source_totals, tonnes_table

PACK_FORMAT = 2  # the version of the pack's layout; format 1 has no reconciliation
_HOURS_PER_BATCH = 100
_LIKELY_YEARS_MS = 631_152_000_000, 4_102_444_800_000  # 1990 to 2100; other records come from a wrong clock
_MAX_PRINTED_FAULTS = 30
UNREADABLE = (*MALFORMED_DATA_ERRORS, OSError, CalamineError, StopIteration, zipfile.BadZipFile, csv.Error)


def print_line(text: str) -> None:
    """Print one line. Control characters are replaced, so that text in the pack cannot forge lines."""
    print("".join(character if character.isprintable() else " " for character in text))


class PackCheck:
    """One check of a pack. `contents` is the content of pack.json, and `keys` are those that the verifier trusts."""

    def __init__(self, pack: Path, contents: Json, keys: list[str], faults: list[str]) -> None:
        self.faults = faults
        self.table: list[str] = []  # the lines of the table of tonnes
        self.details: list[str] = []  # the lines about each gateway
        self._pack, self._contents, self._keys = pack, contents, keys

    def run(self) -> None:
        """Check the whole pack, and fill `faults`, `table` and `details`."""
        try:
            self._check_result()
        finally:  # if a file cannot be read, its hash may show why
            self.faults += file_faults(self._pack, self._contents)

    def _check_result(self) -> None:
        pack, contents, sources = self._pack, self._contents, self._contents["sources"]
        workbook = CalamineWorkbook.from_path(pack / "report.xlsx")
        result = json.loads((pack / "result.json").read_bytes())
        notes = workbook.get_sheet_by_name("Notes").to_python()
        hashes = {str(row[1]): str(row[2]) for row in notes if row[0] == "SHA-256"}
        plant = PlantFile(pack, sources[0]["gateway"], contents.get("typed_times", {}))
        is_eu_ets = contents["method"] == "eu-ets"

        # 1. Check that the parts belong together, and that nothing is left out.
        if hashes["plant"] != file_sha256(pack / "plant.toml"):
            self.faults.append("plant.toml is not the plant file that the report names")
        if (result["method"], result["inputs"]) != (contents["method"], hashes):
            self.faults.append("result.json does not name the methodology and the inputs of this pack")
        is_format_wrong = contents["format"] == 1 and "Reconciliation" in workbook.sheet_names
        if is_format_wrong or result.get("made_by", contents["made_by"]) != contents["made_by"]:
            self.faults.append("pack.json does not name the version that wrote the reports")
        sheets = [name for name in workbook.sheet_names if re.fullmatch(r"Hours(_\d+)?", name)]
        if sorted(sheets) != sorted(source["sheet"] for source in sources):
            self.faults.append("pack.json does not list the workbook's sheets of hours")
        self.faults += _completeness_faults(sources, self._keys, plant.source_names if is_eu_ets else [])

        # 2. Recalculate each gateway's hours and tonnes.
        totals = []
        for source in sources:
            faults: list[str] = []
            try:
                sheet = workbook.get_sheet_by_name(source["sheet"]).to_python(skip_empty_area=False)
                totals.append(self._check_source(source, sheet, result, faults))
            finally:
                self.faults += [f"{_source_name(source)}: {fault}" for fault in faults]

        # 3. Hold the reports against the tonnes. After a fault in the hours, that would only repeat it.
        is_signed_pack = any(source["gateway"] for source in sources)
        self.table = list(tonnes_table(result, plant, totals, is_eu_ets, is_signed_pack))
        if self.faults:
            return
        if is_eu_ets:
            self.faults += emission_faults(pack, workbook, result, plant, totals)
        else:
            self.faults += reduction_faults(pack, workbook, result, plant)
        if is_signed_pack and (contents["format"] > 1 or "reconciliation" in result):
            self.faults += reconciliation_faults(result, plant, totals, is_eu_ets)

    def _check_source(
        self, source: Json, sheet: list[list[Any]], result: Json, faults: list[str]
    ) -> SourceTotals:
        """Check one gateway's records and its sheet of hours, and return its tonnes."""
        pack, method = self._pack, self._contents["method"]
        plant = PlantFile(pack, source["gateway"], self._contents.get("typed_times", {}))
        faults += plant.name_faults(method, source["names"])

        # 1. Verify the signatures and the hash chains.
        folder = pack / "gateways" / source["gateway"]
        signed = read_records(folder, source, self._keys, faults)
        log_entries, anchors = [], []
        if source["gateway"]:
            last_hash = result["inputs"].get(f"ledger of {source['gateway']}")
            log_entries = read_corrections_log(folder / "corrections.jsonl", last_hash, faults)
            anchors = list(anchor_lines(folder / "corrections.jsonl", signed, log_entries, faults))
            faults += _unshown_entries(folder / "corrections.jsonl", source, result)
        corrections = SampleCorrections(signed, log_entries)

        # 2. Recalculate the hours from their raw samples: as they are now, and as they were sealed.
        period_ms = _period_ms(result)
        first_ms, end_ms = milliseconds(source["start"]), milliseconds(source["end"])
        needed_ms = period_ms if method == "eu-ets" else _LIKELY_YEARS_MS
        periods = {
            start_ms: signed.hours[start_ms]
            for start_ms in sorted(signed.hours)
            if first_ms <= start_ms < end_ms or needed_ms[0] <= start_ms < needed_ms[1]
        }
        sealed = HourBatch(
            folder, _with_default_channels(source, signed), signed.settings, as_sealed(signed), {}
        )
        hours = _recalculate_in_parallel(
            HourBatch(
                folder, source, signed.settings, corrections, periods, sealed, self._contents["format"] > 1
            )
        )

        # 3. Compare them with the workbook and with hours.csv, and calculate the tonnes.
        comparison = Comparison(
            pack, folder, source, sheet, corrections, _measured_since_ms(source, signed, hours)
        )
        faults += comparison.faults(hours)
        faults += comparison.total_faults(is_hours_run_exact=method == "am0034")
        totals = source_totals(
            comparison, hours, plant, method == "eu-ets", period_ms, [] if faults else faults
        )

        # 4. Say what was found.
        heading = f"{_source_name(source)}: {len(hours):,} signed hours"
        self.details.append(f"{heading}, {_span_text(list(periods))}" if periods else heading)
        marked_entries = _with_operator_marks(result, log_entries)
        lines = [
            *_signed_facts(signed, corrections),
            *anchors,
            *_unsigned_inputs(source, marked_entries, comparison),
            *_unread_channels(source, signed),
        ]
        lines += [
            f'- "{text}" in plant.toml is {time}'
            for text, time in self._contents.get("typed_times", {}).items()
        ]
        if outside := len(signed.hours) - len(periods):
            lines.append(
                f"{outside:,} signed hours lie outside the report's period, and are not in the result."
            )
        self.details += [f"  {line}" for line in lines]
        return totals


def check(pack: Path, contents: Json, keys: list[str], faults: list[str]) -> None:
    """Check the whole pack, append every problem to `faults`, and print the verdict and all that was found."""
    pack_check = PackCheck(pack, contents, keys, faults)
    try:
        pack_check.run()
    except UNREADABLE as error:
        faults.append(unreadable_text(error))
    print_line(_verdict(faults))
    for line in ["", *pack_check.table, "", *_fault_lines(faults), *pack_check.details]:
        print_line(line)
    print_line(
        f"The SHA-256 of pack.json, which identifies every file of this pack: {file_sha256(pack / 'pack.json')}"
    )
    print_line(_verdict(faults))


def _verdict(faults: list[str]) -> str:
    if faults:
        return f"FAILED. Faults: {len(faults):,}"
    return "OK: the reported result follows from the signed samples and the inputs that this output lists."


def _fault_lines(faults: list[str]) -> list[str]:
    return [f"FAULT: {fault}" for fault in faults[:_MAX_PRINTED_FAULTS]]


def unreadable_text(error: Exception) -> str:
    """Return the fault for an error in reading the pack."""
    return f"the pack cannot be read completely, so a file is damaged or incomplete ({type(error).__name__}: {error})"


def _source_name(source: Json) -> str:
    return source["gateway"] or "hours files"


def _completeness_faults(sources: list[Json], keys: list[str], named_sources: list[str]) -> Iterator[str]:
    """Yield a message for each key that signed nothing, and each source of the plant file that the pack lacks."""
    used_keys = {
        journal["public_key"] for source in sources for journal in source["journals"] if journal["last_seq"]
    }
    if keys and not used_keys:
        yield "you gave a key, but nothing in this pack is signed"
    for key in sorted(set(keys) - used_keys) if used_keys else ():
        yield f"the key {key} signed nothing in this pack: a gateway or a journal is missing, or the key is not needed"
    gateways = [source["gateway"] for source in sources]
    for name in named_sources if all(gateways) else ():
        if name not in gateways:
            yield f"plant.toml names the source {name}, which is missing from this pack"


def _unshown_entries(path: Path, source: Json, result: Json) -> Iterator[str]:
    """Yield a message for each correction of the period, or its withdrawal, that the reconciliation lacks."""
    if "reconciliation" not in result:
        return
    shown = {
        step["number"] for step in result["reconciliation"] if step["step"] in ("correction", "withdrawal")
    }
    first_ms, end_ms = _period_ms(result)
    correcting = set()
    for entry in map(json.loads, path.read_bytes().splitlines()):
        is_correcting = (
            entry["kind"] not in ("explain", "close", "withdraw") or entry.get("withdraws") in correcting
        )
        if is_correcting and milliseconds(entry["start"]) < end_ms and first_ms < milliseconds(entry["end"]):
            correcting.add(entry["number"])
    for number in sorted(correcting - shown):
        yield f"entry {number} of the corrections log is not in the reconciliation"


def _period_ms(result: Json) -> tuple[float, float]:
    """Return the period that a result reports on."""
    period = result.get("period") or {}
    first_ms = milliseconds(period["start"]) if period.get("start") else _LIKELY_YEARS_MS[0]
    return first_ms, milliseconds(period["end"]) if period.get("end") else _LIKELY_YEARS_MS[1]


def _with_default_channels(source: Json, signed: SignedRecords) -> Json:
    """Return the source with each value read from the channel of its own name, where the gateway has one."""
    channels = {
        name for table in signed.settings.values() for name in (*table["channel"], *table.get("derived", ()))
    }
    remapped = {
        name: stated for name, stated in source["names"].items() if name in channels - {stated["channel"]}
    }
    if not remapped:
        return source
    defaults = {
        name: stated | {"channel": name, "plant_file_to_unit": [math.nan, 0]}
        for name, stated in remapped.items()
    }
    return source | {"names": source["names"] | defaults}


def _measured_since_ms(source: Json, signed: SignedRecords, hours: dict[int, Hour]) -> dict[str, float]:
    """Return the first hour in which the gateway had a channel for each name."""
    since_ms: dict[str, float] = {}
    for start_ms in sorted(signed.hours):
        if start_ms in hours:
            names = hours[start_ms].channels
        elif since_ms and start_ms > max(hours, default=0):
            break
        else:
            channels = json.loads(signed.hours[start_ms][0].payload)["channels"]
            names = {name for name, stated in source["names"].items() if stated["channel"] in channels}
        since_ms = dict.fromkeys(names, start_ms) | since_ms
    return since_ms


def _with_operator_marks(result: Json, log_entries: list[Json]) -> list[Json]:
    """Mark the corrections that favour the operator, by the entry itself or by result.json."""
    marked = {entry["number"] for entry in result["corrections"] if entry.get("favours_operator")}
    return [
        entry | {"favours_operator": True} if entry["number"] in marked else entry for entry in log_entries
    ]


def _recalculate_in_parallel(all_hours: HourBatch) -> dict[int, Hour]:
    """Recalculate hours in small batches on all cores, and show the progress if there is a terminal."""
    periods = list(all_hours.hours.items())
    batches = (
        all_hours._replace(hours=dict(periods[first : first + _HOURS_PER_BATCH]))
        for first in range(0, len(periods), _HOURS_PER_BATCH)
    )
    hours: dict[int, Hour] = {}
    for _, recalculated in map_in_parallel(recalculate_hours, batches, os.cpu_count() or 1):
        hours |= recalculated
        if sys.stderr.isatty():
            progress = f"{len(hours):,} of {len(periods):,} hours" if len(hours) < len(periods) else ""
            print(progress.ljust(40), end="\r", file=sys.stderr)
    return hours


def _span_text(starts_ms: list[int]) -> str:
    """Describe the time from the start of the first hour to the end of the last."""
    return f"from {time_text(starts_ms[0])} to {time_text(starts_ms[-1] + HOUR_MS)}"


def _signed_facts(signed: SignedRecords, corrections: SampleCorrections) -> Iterator[str]:
    """Yield a line for each journal, QAL2 function and failed check."""
    for journal, (seq, digest) in signed.ends.items():
        yield f"journal {journal} ends at record {seq}, with the hash {digest}"
    for function in corrections.functions:
        yield (
            f"QAL2 function of {function.identity} from {time_text(function.start_ms)}: "
            f"a = {function.offset:g}, b = {function.factor:g}"
        )
    for failure in corrections.failures:
        yield (
            f"{failure.identity} failed its check at {time_text(failure.start_ms)}; "
            "its samples are excluded until a check passes"
        )


def _unsigned_inputs(source: Json, log_entries: list[Json], comparison: Comparison) -> Iterator[str]:
    """Yield the lines that list everything that affects the result and that no signature proves."""
    yield "No signature proves the following entries and choices, so review them yourself:"
    yield "- plant.toml, and the workbook's formulas"
    yield from _channel_choices(source)
    for entry in log_entries:
        details = ", ".join(
            f"{key} {entry[key]}"
            for key in ("finding", "channel", "factor", "offset", "was", "share")
            if key in entry
        )
        mark = " FAVOURS THE OPERATOR." if entry.get("favours_operator") else ""
        period = f"from {entry['start']} to {entry['end']}"
        yield f"- entry {entry['number']}: {entry['kind']} ({details}) {period}."
        yield f"  {entry['who']}, {entry['time']}: {entry['why']}{mark}"
    for description, starts_ms in comparison.unsigned_inputs.items():
        yield f"- {description}: {len(starts_ms):,} h, {_span_text(starts_ms)}"


def _channel_choices(source: Json) -> Iterator[str]:
    """Yield lines that say which channels are used, which stay wet, and how many samples an hour needs."""
    wet_names = []
    names_by_coverage: dict[float, list[str]] = {}
    for name, name_settings in source["names"].items():
        if name_settings["channel"] != name:
            yield f"- {name} is read from the channel {name_settings['channel']}"
        if name_settings["basis"] == "wet":
            wet_names.append(name)
        if name_settings["least_coverage"]:
            names_by_coverage.setdefault(name_settings["least_coverage"], []).append(name)
    if source["all_wet"]:
        yield "- not converted to dry: every wet value"
    elif wet_names:
        yield f"- not converted to dry: {', '.join(wet_names)}"
    for coverage, names in sorted(names_by_coverage.items()):
        line = f"- a valid hour needs {coverage:.1%} of its samples"
        if len(names) < len(source["names"]):
            line += f" for {', '.join(names)}"
        yield line


def _unread_channels(source: Json, signed: SignedRecords) -> Iterator[str]:
    """Yield a line with the channels that the plant file does not name. One may be the meter that it should read."""
    channels = {
        name for table in signed.settings.values() for name in (*table["channel"], *table.get("derived", ()))
    }
    if unread := sorted(channels - {stated["channel"] for stated in source["names"].values()}):
        yield f"- no value is read directly from the channels {', '.join(unread)}"


def write_samples(pack: Path, source: Json, hour: str, keys: list[str], faults: list[str]) -> None:
    """Write the samples of one hour to standard output as CSV. `hour` is any ISO 8601 time within it."""
    folder = pack / "gateways" / source["gateway"]
    time_ms = milliseconds(hour)
    signed = read_records(folder, source, keys, faults)
    # The workbook is not read here, so the corrections log is checked only against its own last line.
    log_lines = (folder / "corrections.jsonl").read_bytes().splitlines()
    last_hash = sha256(log_lines[-1]) if log_lines else None
    log_entries = read_corrections_log(folder / "corrections.jsonl", last_hash, faults)
    batch = HourBatch(folder, source, signed.settings, SampleCorrections(signed, log_entries), {})
    sites = SiteCache(signed.settings)
    rows: list[Json] = []
    for _, journal, seq, payload in sorted(signed.hours.get(time_ms - time_ms % HOUR_MS, [])):
        block = read_block(block_path(folder, journal, seq))
        samples = corrected_samples(batch, sites, json.loads(payload), block, blank_hour())
        if samples:
            rows += _sample_rows(samples)
    if not rows:
        raise ValueError(f"there are no samples of the hour {hour}")
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    writer = csv.DictWriter(sys.stdout, headings, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)


def _sample_rows(samples: Samples) -> Iterator[Json]:
    """Yield a row for each frame, with each channel's measured value, its quality, and the value used.

    The value used is corrected and calibrated. It is empty if the sample does not count towards the mean.
    """
    for index, time_ms in enumerate(samples.times_ms):
        row: Json = {"time": time_text(time_ms), "stopped": int(samples.stopped[index])}
        for name, plain in samples.plain.items():
            measured = float(plain.values[index])
            adjusted = samples.adjusted[name]
            is_used = adjusted.qualities[index] < CAPPED_LOW and not samples.stopped[index]
            row[name] = "" if math.isnan(measured) else measured
            row[f"{name}_quality"] = QUALITIES.get(plain.qualities[index], "unknown")
            row[f"{name}_used"] = float(adjusted.values[index]) if is_used else ""
        yield row


def _argument_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Checks this pack. The exit status is 0 for no fault, 1 for a fault, 2 for a wrong option."
    )
    parser.add_argument("folder", nargs="?", type=Path, help="the pack [default: the folder of this script]")
    parser.add_argument(
        "--key",
        action="append",
        default=[],
        help="the gateway's public key, as noted at commissioning; repeat the option for several keys",
    )
    parser.add_argument(
        "--samples",
        metavar="HOUR",
        help="only write the samples of one hour as CSV, such as 2026-03-01T10:00Z",
    )
    parser.add_argument("--gateway", metavar="ID", help="the gateway for --samples, if the pack has several")
    return parser


def main(pack: Path) -> int:
    """Check a pack, or write one hour's samples, and return the exit status. `pack` is the default folder."""
    parser = _argument_parser()
    arguments = parser.parse_args()
    pack = arguments.folder or pack
    faults: list[str] = []
    try:
        contents = read_contents(pack)
        if not arguments.samples:
            check(pack, contents, arguments.key, faults)
            return 1 if faults else 0
        chosen = [source for source in contents["sources"] if arguments.gateway in (None, source["gateway"])]
        if len(chosen) != 1:
            gateways = ", ".join(source["gateway"] for source in contents["sources"])
            parser.error(f"give --gateway, as one of {gateways}")
        write_samples(pack, chosen[0], arguments.samples, arguments.key, faults)
    except BrokenPipeError:
        # The reader stopped early, as `head` does. That is no fault of the pack, but the check is unfinished.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not faults:
            return 1
    except UNREADABLE as error:
        faults.append(unreadable_text(error))
    if not faults:
        return 0
    if arguments.samples:
        sys.stdout = sys.stderr  # keeps the messages out of the CSV
    for line in [_verdict(faults), *_fault_lines(faults), _verdict(faults)]:
        print_line(line)
    return 1


def read_contents(pack: Path) -> Json:
    """Return the content of pack.json. Raise ValueError if it has a format that this version does not know."""
    contents: Json = json.loads((pack / "pack.json").read_bytes())
    if contents["format"] not in range(1, PACK_FORMAT + 1):
        raise ValueError(f"it has format {contents['format']}; use a newer version of n2ogw and its check.py")
    check_names(contents)
    return contents
