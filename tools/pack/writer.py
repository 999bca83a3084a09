"""Writes a pack: the calculation's files, each gateway's evidence, and `pack.json`, which lists them."""

import csv
import hashlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from pathlib import Path

import msgspec
from sqlalchemy import URL, Connection

from central.calculating.calculate import calculate_sources
from central.calculating.result import Calculation, CombinedCalculation, sources_of
from central.collecting.gateways import chosen_gateways
from central.collecting.journal_reading import journalled_sites, latest_site, logbook
from central.corrections.log import revisions
from central.hours.from_store import prepare_stored_hours
from central.hours.prepared import PreparedHours
from central.hours.stored.export import hours_rows
from central.hours.values import Hours
from central.methodologies import Method, methodology
from central.plant.file import load_plant
from central.plant.model import ColumnSource, Plant
from central.plant.names import ALWAYS, HOUR_S, LIKELY_YEARS_S, MAY_BE_WET, UNITS, Span
from central.recalculation.site import Json
from central.reports.files import write_html, write_xlsx
from central.store.database import CentralStore
from config.errors import InputError
from config.text import printable, spreadsheet_text
from config.times import iso_utc
from config.version import PROGRAM
from gateway.validation.history import ChartHistory
from tools.pack.checker.main import PACK_FORMAT
from tools.pack.evidence import write_evidence, write_logbook
from tools.pack.script import check_script
from tools.qal3.page import report_page

_TRIES = 5


def write_pack(
    method: Method,
    plant_file: Path,
    url: str | URL,
    gateways: Sequence[str],
    folder: Path,
    period: Span = ALWAYS,
) -> list[str]:
    """Returns the keys that its records are signed with."""
    plant = load_plant(plant_file)
    with _drafting(folder) as draft, CentralStore(url, read_only=True) as store:
        for _ in range(_TRIES):
            with store.reading() as db:
                before = _state(db, gateways)
                hours = {
                    name: _prepared(store, name, plant.for_source(name), method, period) for name in gateways
                }
                with store.reading() as later:
                    if _state(later, gateways) != before:  # hours and evidence must be of one moment
                        continue
                calculation = calculate_sources(method, plant, hours, period)
                each = enumerate(sources_of(calculation).values(), 1)
                sources = [_write_source(db, method, own, number, period, draft) for number, own in each]
                break
        else:
            raise InputError(f"{store.name}: records keep arriving; try again when the backlog is in")
        _write_results(calculation, plant_file, sources, draft)
    return list(dict.fromkeys(journal["public_key"] for own in sources for journal in own["journals"]))


def write_unsigned_pack(
    calculation: Calculation, plant_file: Path, files: Sequence[Path], folder: Path
) -> None:
    """From hours files, which go into the pack as they are."""
    with _drafting(folder) as draft:
        (draft / "files").mkdir()
        for number, path in enumerate(files, 1):
            shutil.copyfile(path, draft / "files" / f"{number}-{path.name}")
        source = _write_hours(calculation, 1, LIKELY_YEARS_S, draft) | {"journals": []}
        _write_results(calculation, plant_file, [source], draft)


@contextmanager
def _drafting(folder: Path) -> Iterator[Path]:
    """The pack appears whole or not at all."""
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder}: is not empty; name a new folder for the pack")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as draft:
        yield Path(draft)
        for path in list(Path(draft).iterdir()):
            path.rename(folder / path.name)


def _prepared(store: CentralStore, gateway: str, plant: Plant, method: Method, period: Span) -> PreparedHours:
    """A pack holds every record, so every one is checked, and nothing comes from the cache."""
    reported_s = methodology(method).rests_on(plant, period)
    return prepare_stored_hours(store, gateway, plant, method, reported_s, use_cache=False)


def _state(db: Connection, gateways: Sequence[str]) -> object:
    changes = revisions(db)
    return [(chosen_gateways(db, name)[name].journals, changes.get(name)) for name in gateways]


def _write_source(
    db: Connection, method: Method, calculation: Calculation, number: int, period: Span, pack: Path
) -> Json:
    hours = calculation.timeline.hours
    known, folder = chosen_gateways(db, hours.gateway)[hours.gateway], pack / "gateways" / hours.gateway
    # Reductions rest on every campaign, and a year's emissions may rest on an agreed period beside it.
    start_s, end_s = ALWAYS if methodology(method).credits else period
    start_s = min([max(start_s, LIKELY_YEARS_S[0]), *hours.starts[:1].tolist()])
    end_s = max([min(end_s, LIKELY_YEARS_S[1]), *(hours.starts[-1:] + HOUR_S).tolist()])
    evidence = write_evidence(db, known, hours, (start_s, end_s), folder)
    entries, site = logbook(db, known), latest_site(journalled_sites(db, known))
    write_logbook(entries, folder / "logbook.csv")
    charts = [
        ChartHistory.of(name, entries, site, int(start_s * 1000), int(end_s * 1000))
        for name in site.validation
    ]
    made_s = float(hours.starts.max(initial=0) + HOUR_S)
    (folder / "qal3.html").write_text(report_page(charts, site, made_s), encoding="utf-8")
    return _write_hours(calculation, number, (start_s, end_s), pack) | evidence


def _write_hours(calculation: Calculation, number: int, span_s: Span, pack: Path) -> Json:
    hours, plant, suffix = calculation.timeline.hours, calculation.plant, f"_{number}" * (number > 1)
    rows = hours_rows(hours, plant, lambda text: spreadsheet_text(printable(text)))
    with (pack / f"hours{suffix}.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header := next(rows), *rows])
    return {
        "gateway": hours.gateway,
        "sheet": f"Hours{suffix}",
        "hours": f"hours{suffix}.csv",
        "start": iso_utc(span_s[0]),
        "end": iso_utc(span_s[1]),
        "names": _names(calculation.result.method, plant, hours, header[1:]),
        "all_wet": any(finding.code == "wet_basis" for finding in hours.findings),
    }


def _names(method: Method, plant: Plant, hours: Hours, headings: Sequence[object]) -> Json:
    """What the plant file and the methodology say of each of central's names."""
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
    shutil.copyfile(plant_file, pack / "plant.toml")
    write_html(calculation, pack / "report.html")
    write_xlsx(calculation, pack / "report.xlsx")
    (pack / "result.json").write_bytes(msgspec.json.format(msgspec.json.encode(calculation.result)))
    (pack / "check.py").write_text(check_script(), encoding="utf-8")
    (pack / "formats.md").write_bytes(resources.files(__package__).joinpath("formats.md").read_bytes())
    _write_contents({"method": calculation.result.method, "sources": sources}, pack)


def _write_contents(members: Json, pack: Path) -> None:
    """Blocks are not listed: their signed records hold their hashes."""
    files = {}
    for path in sorted(path for path in pack.rglob("*") if path.is_file() and path.suffix != ".block"):
        with path.open("rb") as file:
            files[path.relative_to(pack).as_posix()] = hashlib.file_digest(file, "sha256").hexdigest()
    contents = {"format": PACK_FORMAT, "made_by": PROGRAM} | members | {"files": files}
    (pack / "pack.json").write_bytes(msgspec.json.format(msgspec.json.encode(contents)))
