"""Checks the pack, and says what it rests on."""

import argparse
import csv
import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from central.recalculation.parallel import in_order
from central.recalculation.record_values import UNREADABLE
from central.recalculation.samples import QUALITIES, milliseconds
from central.recalculation.site import Json, SiteCache
from central.recalculation.traces import CAPPED_LOW
from tools.pack.checker.chains import HOUR_MS, SignedRecords, read_ledger, read_records, sha256
from tools.pack.checker.comparison import Comparison, time_text
from tools.pack.checker.corrections import SampleCorrections
from tools.pack.checker.hours import Hour, HourBatch, block_path, in_hindsight, work_out

PACK_FORMAT = 1
_BATCH_HOURS, _MOST_FAULTS = 100, 30


def say(text: str) -> None:
    print("".join(character if character.isprintable() else " " for character in text))


def check(pack: Path, contents: Json, keys: list[str], faults: list[str]) -> None:
    try:
        workbook = CalamineWorkbook.from_path(pack / "report.xlsx")
        notes = workbook.get_sheet_by_name("Notes").to_python()
        named = {str(row[1]): str(row[2]) for row in notes if row[0] == "SHA-256"}
        if named["plant"] != sha256((pack / "plant.toml").read_bytes()):
            faults.append("plant.toml is not the plant file that the report names")
        sheets = [name for name in workbook.sheet_names if re.fullmatch(r"Hours(_\d+)?", name)]
        if not sheets or sorted(sheets) != sorted(source["sheet"] for source in contents["sources"]):
            faults.append("pack.json does not list the workbook's sheets of hours")
        if keys and not any(source["journals"] for source in contents["sources"]):
            faults.append("you gave a key, and nothing in this pack is signed")
        for source in contents["sources"]:
            own: list[str] = []
            try:
                sheet = workbook.get_sheet_by_name(source["sheet"]).to_python(skip_empty_area=False)
                _check_source(pack, source, sheet, named, keys, own)
            finally:
                faults += [f"{source['gateway'] or 'hours files'}: {fault}" for fault in own]
    finally:
        for name, digest in contents["files"].items():
            if not (pack / name).is_file() or sha256((pack / name).read_bytes()) != digest:
                faults.append(f"{name} is not as it was packed")


def _check_source(
    pack: Path, source: Json, sheet: list[list[Any]], named: Json, keys: list[str], faults: list[str]
) -> None:
    folder = pack / "gateways" / source["gateway"]
    signed = read_records(folder, source, keys, faults)
    last_hash = named.get(f"ledger of {source['gateway']}")
    ledger = read_ledger(folder / "corrections.jsonl", last_hash, faults) if source["gateway"] else []
    judged = json.loads((pack / "result.json").read_bytes())["corrections"]  # under this methodology
    marks = {own["number"]: own.get("favours_operator") for own in judged}
    ledger = [
        own | {"favours_operator": marks.get(own["number"], own.get("favours_operator"))} for own in ledger
    ]
    hindsight, hours = SampleCorrections(signed, ledger), dict[int, Hour]()
    first_ms, end_ms = (milliseconds(source[key]) for key in ("start", "end"))
    starts = sorted(start_ms for start_ms in signed.hours if first_ms <= start_ms < end_ms)
    batches = (
        HourBatch(
            folder,
            source,
            signed.settings,
            hindsight,
            {ms: signed.hours[ms] for ms in starts[at : at + _BATCH_HOURS]},
        )
        for at in range(0, len(starts), _BATCH_HOURS)
    )
    for _, done in in_order(work_out, batches, os.cpu_count() or 1):
        hours |= done
        if sys.stderr.isatty():
            shown = f"{len(hours):,} of {len(starts):,} hours" * (len(hours) < len(starts))
            print(shown.ljust(40), end="\r", file=sys.stderr)
    comparison = Comparison(pack, folder, source, sheet, hindsight)
    faults += comparison.faults(hours)
    span = f", from {time_text(starts[0])} to {time_text(starts[-1] + HOUR_MS)}" if starts else ""
    say(f"{source['gateway'] or 'hours files'}: {len(hours):,} signed hours{span}")
    for line in _account(source, signed, hindsight, ledger, comparison):
        say(f"  {line}")
    if outside := len(signed.hours) - len(starts):
        say(f"  {outside:,} signed hours lie outside the report's period, and are not in the result.")


def _account(
    source: Json,
    signed: SignedRecords,
    hindsight: SampleCorrections,
    ledger: list[Json],
    comparison: Comparison,
) -> Iterator[str]:
    for journal, (seq, digest) in signed.ends.items():
        yield f"journal {journal} ends at record {seq}, with the hash {digest}"
    for own in hindsight.functions:
        yield f"QAL2 of {own.identity} from {time_text(own.start_ms)}: a = {own.offset:g}, b = {own.factor:g}"
    for own in hindsight.failures:
        yield f"{own.identity} failed its check at {time_text(own.start_ms)}; its samples are lost until one passes"
    yield "Typed or chosen, and not proved by a signature:"
    yield "- plant.toml, and the workbook's sheet Settings"
    for name, own_name in source["names"].items():
        if own_name["channel"] != name:
            yield f"- {name} is read from {own_name['channel']}"
    wet = [name for name, own in source["names"].items() if own["basis"] == "wet"]
    if wet or source["all_wet"]:
        yield f"- left wet: {'every wet value' if source['all_wet'] else ', '.join(wet)}"
    needs = {name: own["least_coverage"] for name, own in source["names"].items() if own["least_coverage"]}
    for share in sorted({*needs.values()}):
        names = [name for name in needs if needs[name] == share]
        yield f"- an hour needs {share:.1%} of its samples" + f" for {', '.join(names)}" * (
            len(names) < len(source["names"])
        )
    for entry in ledger:
        stated = ", ".join(
            f"{key} {entry[key]}" for key in ("channel", "factor", "offset", "was", "share") if key in entry
        )
        mark = " FAVOURS THE OPERATOR." * bool(entry.get("favours_operator"))
        yield f"- entry {entry['number']}: {entry['kind']} ({stated}) from {entry['start']} to {entry['end']}."
        yield f"  {entry['who']}, {entry['time']}: {entry['why']}{mark}"
    for what, starts in comparison.typed.items():
        yield f"- {what}: {len(starts):,} h, from {time_text(starts[0])} to {time_text(starts[-1] + HOUR_MS)}"


def write_samples(pack: Path, source: Json, hour: str, keys: list[str], faults: list[str]) -> None:
    """Each channel as measured, its quality, and the value that counts: calibrated and corrected, or empty."""
    folder, time_ms = pack / "gateways" / source["gateway"], milliseconds(hour)
    signed, lines = (
        read_records(folder, source, keys, faults),
        (folder / "corrections.jsonl").read_bytes().splitlines(),
    )
    ledger = read_ledger(folder / "corrections.jsonl", sha256(lines[-1]) if lines else None, faults)
    batch, sites = (
        HourBatch(folder, source, signed.settings, SampleCorrections(signed, ledger), {}),
        SiteCache(signed.settings),
    )
    rows = []
    for _, journal, seq, payload in sorted(signed.hours.get(time_ms - time_ms % HOUR_MS, [])):
        block = block_path(folder, journal, seq).read_bytes()
        samples = in_hindsight(batch, sites, json.loads(payload), block, Hour({}, {}, set(), []))
        for index, sample_ms in enumerate(samples.times_ms if samples else ()):
            assert samples
            rows.append({"time": time_text(sample_ms), "stopped": int(samples.stopped[index])})
            for name, plain in samples.plain.items():
                value, used = float(plain.values[index]), samples.adjusted[name]
                counts = used.qualities[index] < CAPPED_LOW and not samples.stopped[index]
                rows[-1][name] = "" if value != value else value
                rows[-1][f"{name}_quality"] = QUALITIES.get(plain.qualities[index], "unknown")
                rows[-1][f"{name}_used"] = float(used.values[index]) if counts else ""
    if not rows:
        raise ValueError(f"there are no samples of the hour {hour}")
    writer = csv.DictWriter(sys.stdout, list({key: 0 for row in rows for key in row}), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)


def main(pack: Path) -> int:
    parser = argparse.ArgumentParser(description="Checks this pack. Exit status: 0 it holds, 1 it does not.")
    parser.add_argument(
        "--key", action="append", default=[], help="a gateway's public key that you hold; may be repeated"
    )
    parser.add_argument(
        "--samples", metavar="HOUR", help="just write this hour's samples as CSV: 2026-03-01T10:00Z"
    )
    parser.add_argument("--gateway", metavar="ID", help="whose samples, if there are several")
    arguments, faults = parser.parse_args(), list[str]()
    try:
        contents = json.loads((pack / "pack.json").read_bytes())
        if contents["format"] != PACK_FORMAT:
            raise ValueError(f"it has format {contents['format']}; use the check.py that came with it")
        if arguments.samples:
            sources = [own for own in contents["sources"] if arguments.gateway in (None, own["gateway"])]
            if len(sources) != 1:
                parser.error(
                    f"give --gateway, as one of {', '.join(own['gateway'] for own in contents['sources'])}"
                )
            write_samples(pack, sources[0], arguments.samples, arguments.key, faults)
        else:
            check(pack, contents, arguments.key, faults)
            say(
                f"The SHA-256 of pack.json, which fixes every file: {sha256((pack / 'pack.json').read_bytes())}"
            )
    except (*UNREADABLE, OSError, CalamineError) as error:
        faults.append(f"the pack cannot be read to its end: {type(error).__name__}: {error}")
    if arguments.samples:
        sys.stdout = sys.stderr
    for fault in faults[:_MOST_FAULTS]:
        say(f"FAULT: {fault}")
    if faults or not arguments.samples:
        say(
            f"FAILED. Faults: {len(faults):,}"
            if faults
            else "OK: the workbook's hours follow from the signed samples and what is listed above."
        )
    return 1 if faults else 0
