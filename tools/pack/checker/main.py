"""The command line: checks the pack and prints the result.

For each gateway, the script verifies the records, recalculates the hours and compares them with the workbook.
It then lists everything that affects the result but was entered by people, so that no signature proves it.
The exit status is 0 if no fault was found, 1 for a fault, and 2 for a wrong option.
"""

import argparse
import csv
import json
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from central.recalculation.parallel import map_in_parallel
from central.recalculation.record_values import MALFORMED_DATA_ERRORS
from central.recalculation.samples import QUALITIES, Samples, milliseconds
from central.recalculation.site import Json, SiteCache
from central.recalculation.traces import CAPPED_LOW
from tools.pack.checker.chains import HOUR_MS, SignedRecords, read_corrections_log, read_records, sha256
from tools.pack.checker.comparison import Comparison, time_text
from tools.pack.checker.corrections import SampleCorrections
from tools.pack.checker.hours import Hour, HourBatch, block_path, corrected_samples, recalculate_hours

PACK_FORMAT = 1  # the version of the pack's layout
_HOURS_PER_BATCH = 100
_MAX_PRINTED_FAULTS = 30


def print_line(text: str) -> None:
    """Print one line. Control characters are replaced, so that text in the pack cannot forge lines."""
    print("".join(character if character.isprintable() else " " for character in text))


def check(pack: Path, contents: Json, keys: list[str], faults: list[str]) -> None:
    """Check the whole pack, print a summary for each gateway, and append every problem to `faults`.

    `contents` is the content of pack.json, and `keys` are the public keys that the verifier trusts.
    """
    try:
        _check_workbook(pack, contents, keys, faults)
    finally:  # if a file cannot be read, its hash may show why
        for name, digest in contents["files"].items():
            if not (pack / name).is_file() or sha256((pack / name).read_bytes()) != digest:
                faults.append(f"{name} is not as it was packed")


def _check_workbook(pack: Path, contents: Json, keys: list[str], faults: list[str]) -> None:
    """Check that the workbook belongs to this pack, and then check each gateway's sheet of hours."""
    workbook = CalamineWorkbook.from_path(pack / "report.xlsx")
    notes = workbook.get_sheet_by_name("Notes").to_python()
    reported_hashes = {str(row[1]): str(row[2]) for row in notes if row[0] == "SHA-256"}
    if reported_hashes["plant"] != sha256((pack / "plant.toml").read_bytes()):
        faults.append("plant.toml is not the plant file that the report names")
    sources = contents["sources"]
    sheets = [name for name in workbook.sheet_names if re.fullmatch(r"Hours(_\d+)?", name)]
    if not sheets or sorted(sheets) != sorted(source["sheet"] for source in sources):
        faults.append("pack.json does not list the workbook's sheets of hours")
    if keys and not any(source["journals"] for source in sources):
        faults.append("you gave a key, but nothing in this pack is signed")
    for source in sources:
        source_faults: list[str] = []
        try:
            sheet = workbook.get_sheet_by_name(source["sheet"]).to_python(skip_empty_area=False)
            _check_source(pack, source, sheet, reported_hashes, keys, source_faults)
        finally:
            faults += [f"{_source_name(source)}: {fault}" for fault in source_faults]


def _source_name(source: Json) -> str:
    return source["gateway"] or "hours files"


def _check_source(
    pack: Path,
    source: Json,
    sheet: list[list[Any]],
    reported_hashes: Json,
    keys: list[str],
    faults: list[str],
) -> None:
    """Check one gateway's records and its sheet of hours, and print its summary."""
    # 1. Verify the signatures and the hash chains.
    folder = pack / "gateways" / source["gateway"]
    signed = read_records(folder, source, keys, faults)
    log_entries = []
    if source["gateway"]:
        last_hash = reported_hashes.get(f"ledger of {source['gateway']}")
        log_entries = read_corrections_log(folder / "corrections.jsonl", last_hash, faults)
    log_entries = _with_operator_marks(pack, log_entries)
    corrections = SampleCorrections(signed, log_entries)

    # 2. Recalculate the hours of the report's period from their raw samples.
    first_ms, end_ms = milliseconds(source["start"]), milliseconds(source["end"])
    starts_ms = sorted(start_ms for start_ms in signed.hours if first_ms <= start_ms < end_ms)
    periods = {start_ms: signed.hours[start_ms] for start_ms in starts_ms}
    hours = _recalculate_in_parallel(HourBatch(folder, source, signed.settings, corrections, periods))

    # 3. Compare them with the workbook and with hours.csv.
    comparison = Comparison(pack, folder, source, sheet, corrections)
    faults += comparison.faults(hours)

    # 4. Print the summary.
    heading = f"{_source_name(source)}: {len(hours):,} signed hours"
    if starts_ms:
        heading += f", {_span_text(starts_ms)}"
    print_line(heading)
    for line in _signed_facts(signed, corrections):
        print_line(f"  {line}")
    for line in _unsigned_inputs(source, log_entries, comparison):
        print_line(f"  {line}")
    if outside := len(signed.hours) - len(starts_ms):
        print_line(f"  {outside:,} signed hours lie outside the report's period, and are not in the result.")


def _with_operator_marks(pack: Path, log_entries: list[Json]) -> list[Json]:
    """Mark the corrections that favour the operator, as result.json states for this methodology."""
    reported = json.loads((pack / "result.json").read_bytes())["corrections"]
    marks = {entry["number"]: entry.get("favours_operator") for entry in reported}
    return [
        entry | {"favours_operator": marks.get(entry["number"], entry.get("favours_operator"))}
        for entry in log_entries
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
    yield "- plant.toml, and the workbook's sheet Settings"
    yield from _channel_choices(source)
    for entry in log_entries:
        details = ", ".join(
            f"{key} {entry[key]}" for key in ("channel", "factor", "offset", "was", "share") if key in entry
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
        block = block_path(folder, journal, seq).read_bytes()
        samples = corrected_samples(batch, sites, json.loads(payload), block, Hour({}, {}, set(), []))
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
    """Check the pack in the folder `pack`, or write one hour's samples. Return the exit status."""
    parser = _argument_parser()
    arguments = parser.parse_args()
    faults: list[str] = []
    try:
        contents = json.loads((pack / "pack.json").read_bytes())
        if contents["format"] != PACK_FORMAT:
            raise ValueError(f"it has format {contents['format']}; use the check.py that came with it")
        if arguments.samples:
            chosen = [
                source for source in contents["sources"] if arguments.gateway in (None, source["gateway"])
            ]
            if len(chosen) != 1:
                gateways = ", ".join(source["gateway"] for source in contents["sources"])
                parser.error(f"give --gateway, as one of {gateways}")
            write_samples(pack, chosen[0], arguments.samples, arguments.key, faults)
        else:
            check(pack, contents, arguments.key, faults)
            pack_hash = sha256((pack / "pack.json").read_bytes())
            print_line(f"The SHA-256 of pack.json, which identifies every file of this pack: {pack_hash}")
    except BrokenPipeError:
        # The reader stopped early, as `head` does. That is no fault of the pack, but the check is unfinished.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not faults:
            return 1
    except (*MALFORMED_DATA_ERRORS, OSError, CalamineError) as error:
        faults.append(f"the pack cannot be read completely: {type(error).__name__}: {error}")

    if arguments.samples:
        sys.stdout = sys.stderr  # keeps the messages out of the CSV
    for fault in faults[:_MAX_PRINTED_FAULTS]:
        print_line(f"FAULT: {fault}")
    if faults:
        print_line(f"FAILED. Faults: {len(faults):,}")
        return 1
    if not arguments.samples:
        print_line("OK: every hour in the workbook matches the signed samples and the inputs listed above.")
    return 0
