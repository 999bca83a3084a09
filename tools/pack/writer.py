"""Writes a pack: the calculation's files, each gateway's evidence, and `pack.json`, which lists them."""

import csv
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, tzinfo
from importlib import metadata, resources
from pathlib import Path

import msgspec
import numpy as np
from sqlalchemy import URL, Connection

from central.calculating.calculate import calculate_sources
from central.calculating.changes import AS_MEASURED, plant_in
from central.calculating.result import Calculation, CombinedCalculation, sources_of
from central.collecting.gateways import chosen_gateways
from central.collecting.journal_reading import journalled_sites, latest_site, logbook
from central.corrections.log import revisions
from central.hours.from_store import prepare_stored_hours
from central.hours.preparation import prepare_hours
from central.hours.prepared import PreparedHours
from central.hours.stored.export import hours_rows
from central.hours.values import Hours
from central.methodologies import Method, methodology
from central.plant.file import file_sha256, load_plant
from central.plant.model import ColumnSource, Plant
from central.plant.names import ALWAYS, HOUR_S, LIKELY_YEARS_S, MAY_BE_WET, UNITS, Span
from central.recalculation.site import Json
from central.reports.files import write_html, write_xlsx
from central.store.database import CentralStore
from config.errors import InputError
from config.text import printable, spreadsheet_text
from config.times import iso_utc, parse_time
from config.toml_file import read_toml
from config.version import PROGRAM
from drivers.tables import ReadOptions
from gateway.validation.history import ChartHistory
from tools.pack.checker.main import PACK_FORMAT
from tools.pack.evidence import write_evidence, write_logbook
from tools.pack.script import check_script
from tools.qal3.page import report_page

_MAX_ATTEMPTS = 5  # to read the store while no new record arrives


def write_pack(
    method: Method,
    plant_file: Path,
    url: str | URL,
    gateways: Sequence[str],
    folder: Path,
    period: Span = ALWAYS,
) -> list[str]:
    """Calculate a result from the store at `url`, and write its pack into the new or empty `folder`.

    Returns the public keys with which the pack's records are signed.
    """
    plant = load_plant(plant_file)
    with _draft_folder(folder) as draft, CentralStore(url, read_only=True) as store:
        for _ in range(_MAX_ATTEMPTS):
            with store.reading() as db:
                before = _store_state(db, gateways)
                hours = {
                    name: _prepare_without_cache(store, name, plant.for_source(name), method, period)
                    for name in gateways
                }
                with store.reading() as later:
                    # The hours and the evidence must come from the same state of the store.
                    if _store_state(later, gateways) != before:
                        continue
                calculation = calculate_sources(method, plant, hours, period)
                sources = []
                for number, (name, source) in enumerate(
                    zip(hours, sources_of(calculation).values(), strict=True), 1
                ):
                    decisions = _decisions_as_measured(method, source, hours[name].hours)
                    sources.append(_write_source(db, method, source, number, period, draft))
                    sources[-1]["decided_as_measured"] = decisions
                break
        else:
            raise InputError(f"{store.name}: records keep arriving; try again when the backlog has arrived")
        _write_results(calculation, plant_file, sources, draft)
    keys = [journal["public_key"] for source in sources for journal in source["journals"]]
    return list(dict.fromkeys(keys))


def write_unsigned_pack(
    calculation: Calculation,
    plant_file: Path,
    files: Sequence[Path],
    folder: Path,
    options: ReadOptions | None = None,
) -> None:
    """Write the pack of a calculation from hours files. The files are copied into it, and `options` noted."""
    with _draft_folder(folder) as draft:
        (draft / "files").mkdir()
        for number, path in enumerate(files, 1):
            shutil.copyfile(path, draft / "files" / f"{number}-{path.name}")
        source = _write_hours(calculation, 1, LIKELY_YEARS_S, draft) | {"journals": []}
        if options:
            source["read_options"] = vars(options) | {"zone": str(options.zone)}
        _write_results(calculation, plant_file, [source], draft)


@contextmanager
def _draft_folder(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder, and move its files into `folder` only if the whole pack was written."""
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder}: is not empty; name a new folder for the pack")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as draft:
        yield Path(draft)
        for path in list(Path(draft).iterdir()):
            path.rename(folder / path.name)


def _prepare_without_cache(
    store: CentralStore, gateway: str, plant: Plant, method: Method, period: Span
) -> PreparedHours:
    """Prepare a gateway's hours without the cache, so that every record in the pack is checked."""
    reported_s = methodology(method).rests_on(plant, period)
    return prepare_stored_hours(store, gateway, plant, method, reported_s, use_cache=False)


def _store_state(db: Connection, gateways: Sequence[str]) -> object:
    """Return a value that changes whenever a gateway gets a new record, import or correction."""
    changes = revisions(db)
    return [(chosen_gateways(db, name)[name].journals, changes.get(name)) for name in gateways]


def _write_source(
    db: Connection, method: Method, calculation: Calculation, number: int, period: Span, pack: Path
) -> Json:
    """Write the evidence, control charts and hours of one gateway, and return its part of pack.json."""
    hours = calculation.timeline.hours
    known = chosen_gateways(db, hours.gateway)[hours.gateway]
    folder = pack / "gateways" / hours.gateway
    # Emission reductions depend on every campaign. A year's emissions may depend on an agreed period outside
    # that year, so the span is widened to all the hours that were used.
    start_s, end_s = ALWAYS if methodology(method).credits else period
    start_s = min([max(start_s, LIKELY_YEARS_S[0]), *hours.starts[:1].tolist()])
    end_s = max([min(end_s, LIKELY_YEARS_S[1]), *(hours.starts[-1:] + HOUR_S).tolist()])
    evidence = write_evidence(db, known, hours, (start_s, end_s), folder)
    entries = logbook(db, known)
    site = latest_site(journalled_sites(db, known))
    write_logbook(entries, folder / "logbook.csv")
    charts = [
        ChartHistory.of(name, entries, site, int(start_s * 1000), int(end_s * 1000))
        for name in site.validation
    ]
    data_end_s = float(hours.starts.max(initial=0) + HOUR_S)
    (folder / "qal3.html").write_text(report_page(charts, site, data_end_s), encoding="utf-8")
    return _write_hours(calculation, number, (start_s, end_s), pack) | evidence


def _decisions_as_measured(method: Method, calculation: Calculation, history: Hours) -> Json:
    """Return where central departs from the records as they were sealed: operating shares, and faulty readings."""
    assert history.trail
    plant = plant_in(AS_MEASURED, method, calculation.plant, history.trail.remapped)
    table = prepare_hours(plant, history.trail.hours_in(AS_MEASURED.hours, plant))
    table = table.cut(*methodology(method).rests_on(calculation.plant, calculation.timeline.period))
    differs = ~np.isclose(table.operating, table.on_grid(table.hours.columns["operating"]), equal_nan=True)
    shares = {table.time(row): table.operating[row].item() for row in np.flatnonzero(differs).tolist()}
    excluded = {
        name: [table.time(row) for row in np.flatnonzero(np.any([*by_reason.values()], axis=0)).tolist()]
        for name, by_reason in table.set_aside.items()
    }
    return {"operating": shares, "excluded": excluded}


def _typed_times(value: object, zone: tzinfo) -> Iterator[tuple[str, str]]:
    """Yield each `start` and `end` of a plant file that is not in ISO 8601, with the time that it means."""
    if isinstance(value, list):
        for item in value:
            yield from _typed_times(item, zone)
    elif isinstance(value, dict):
        for key, item in value.items():
            if key not in ("start", "end") or not isinstance(item, str):
                yield from _typed_times(item, zone)
                continue
            try:
                datetime.fromisoformat(item)
            except ValueError:
                yield item, iso_utc(parse_time(item, zone, key))


def _write_hours(calculation: Calculation, number: int, span_s: Span, pack: Path) -> Json:
    """Write the hours file of the source `number` (from 1), and return how `check.py` is to read it."""
    hours, plant = calculation.timeline.hours, calculation.plant
    suffix = f"_{number}" if number > 1 else ""
    rows = hours_rows(hours, plant, lambda text: spreadsheet_text(printable(text)))
    with (pack / f"hours{suffix}.csv").open("w", encoding="utf-8", newline="") as file:
        header = next(rows)
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
    return {
        "gateway": hours.gateway,
        "sheet": f"Hours{suffix}",
        "hours": f"hours{suffix}.csv",
        "start": iso_utc(span_s[0]),
        "end": iso_utc(span_s[1]),
        "names": _name_settings(calculation.result.method, plant, hours, header[1:]),
        "all_wet": hours.moisture_basis == "wet",
    }


def _name_settings(method: Method, plant: Plant, hours: Hours, headings: Sequence[object]) -> Json:
    """Return each quantity's channel, CSV heading, unit conversion, moisture basis and required coverage."""
    heading_of = dict(zip((name for name in UNITS if name in hours.columns), headings, strict=False))
    return {
        name: {
            "channel": plant.source_name(name),
            "heading": heading_of.get(name, name),
            "plant_file_to_unit": plant.conversion(name),
            "basis": plant.columns.get(name, ColumnSource()).basis if name in MAY_BE_WET else None,
            "least_coverage": methodology(method).least_coverage.get(name),
        }
        for name in UNITS
    }


def _write_results(
    calculation: Calculation | CombinedCalculation, plant_file: Path, sources: list[Json], pack: Path
) -> None:
    """Write the files that all sources share. pack.json is written last, because it holds their hashes."""
    shutil.copyfile(plant_file, pack / "plant.toml")
    write_html(calculation, pack / "report.html")
    write_xlsx(calculation, pack / "report.xlsx")
    (pack / "result.json").write_bytes(msgspec.json.format(msgspec.json.encode(calculation.result)))
    (pack / "check.py").write_bytes(check_script().encode())
    (pack / "formats.md").write_bytes(resources.files(__package__).joinpath("formats.md").read_bytes())
    members = {
        "plots_by": f"Matplotlib {metadata.version('matplotlib')}",
        "method": calculation.result.method,
        "typed_times": dict(_typed_times(read_toml(plant_file), calculation.plant.zone)),
        "sources": sources,
    }
    _write_pack_json(members, pack)


def _write_pack_json(members: Json, pack: Path) -> None:
    """Write pack.json with each file's hash. Raw blocks are left out, as their records hold their hashes."""
    files = {}
    for path in sorted(path for path in pack.rglob("*") if path.is_file() and path.suffix != ".block"):
        files[path.relative_to(pack).as_posix()] = file_sha256(path)
    contents = {"format": PACK_FORMAT, "made_by": PROGRAM} | members | {"files": files}
    (pack / "pack.json").write_bytes(msgspec.json.format(msgspec.json.encode(contents)))
