"""Files to take away: the summary, the reports, the samples, and an hour's signed records."""

import csv
import io
import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import msgspec
import numpy as np
from flask import Blueprint, Response, send_file

from central.calculating.calculate import calculate_period
from central.calculating.result import Calculation
from central.methodologies import DAILY_METHOD, FOLDERS, methodology
from central.plant.names import ALWAYS
from central.reports import files
from central.summary import output
from central.web.page_context import PageContext, choice, of_gateway
from central.web.records import RecordBrowser
from central.web.span import DAY_S, Span
from central.web.trend import channel_units
from central.web.years import calculate_year
from config.errors import InputError
from config.text import spreadsheet_text
from config.times import iso_utc, local_text
from drivers.quality import LABELS

downloads = Blueprint("downloads", __name__)
_LONGEST_S = DAY_S + 3600  # the day on which the clocks go back
_MOST_VALUES = 3_000_000


def _methods(visit: PageContext) -> list[str]:
    """Those that the plant file has settings for."""
    return [method for method in FOLDERS if method in visit.gateway.plant.method_settings()]


def _attachment(visit: PageContext, name: str, data: bytes) -> Response:
    return send_file(io.BytesIO(data), as_attachment=True, download_name=f"{visit.row.name}-{name}")


def _written(write: Callable[[Path], None]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "file"))
        return path.read_bytes()


@downloads.get("/gateway/<name>/downloads")
@of_gateway("pages")
def index(visit: PageContext) -> str:
    crediting = [method for method in _methods(visit) if methodology(method).credits]
    return visit.render("downloads.html", crediting=crediting, span=visit.latest(DAY_S))


@downloads.get("/gateway/<name>/summary.<any(csv, json, xlsx):kind>")
@of_gateway("downloads")
def summary(visit: PageContext, kind: str) -> Response:
    year, by = visit.year(visit.chosen_year()), choice("by", ("day", "month"))
    if (figures := year.days if by == "day" else year.months) is None:
        raise InputError(year.fault or "")
    if kind == "xlsx":
        data = _written(lambda path: output.write_xlsx(figures, path))
    else:
        data = output.as_csv(figures).encode() if kind == "csv" else msgspec.json.encode(figures)
    return _attachment(visit, f"{year.number}-by-{by}.{kind}", data)


@downloads.get("/gateway/<name>/report.<any(html, json, xlsx):kind>")
@of_gateway("downloads")
def report(visit: PageContext, kind: str) -> Response:
    gateway = visit.gateway
    name = method = choice("method", sorted(_methods(visit), key=lambda own: own != DAILY_METHOD))
    calculation: Calculation
    if methodology(method).credits:
        calculation = calculate_period(method, gateway.assessment(*ALWAYS, method))
    else:
        year = visit.chosen_year()
        calculation, name = calculate_year(gateway, year), f"{method}-{year}"
    if kind == "json":
        return _attachment(visit, f"{name}.json", msgspec.json.encode(calculation.result))
    write = files.write_html if kind == "html" else files.write_xlsx
    return _attachment(visit, f"{name}.{kind}", _written(lambda path: write(calculation, path)))


def _short_span(visit: PageContext) -> tuple[Span, str]:
    span = visit.span(DAY_S)
    if span.seconds > _LONGEST_S:
        raise InputError("a download holds at most a day; for more, use `n2ogw pack`")
    return span, local_text(span.start_s, visit.zone, "%Y%m%d-%H%M")


@downloads.get("/gateway/<name>/samples.csv")
@of_gateway("downloads")
def samples(visit: PageContext) -> Response:
    """The columns of `n2ogw export raw`."""
    (span, start), evidence = _short_span(visit), RecordBrowser(visit.gateway)
    names, text = list(channel_units(visit.gateway)), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *(spreadsheet_text(own) for name in names for own in (name, f"{name}_quality"))])
    count = 0
    for block in evidence.samples(span):
        if (count := count + len(block.times_s)) * len(names) > _MOST_VALUES:
            raise InputError(f"that is over {_MOST_VALUES:,} values; choose a shorter time")
        columns: list[list[object]] = [list(map(iso_utc, block.times_s.tolist()))]
        absent = np.full(len(block.times_s), np.nan), np.full(len(block.times_s), -1)
        for values, qualities in (block.traces.get(name, absent) for name in names):
            columns.append([None if math.isnan(value) else value for value in values.tolist()])
            columns.append([LABELS.get(quality, "missing") for quality in qualities.tolist()])
        writer.writerows(zip(*columns, strict=True))
    if evidence.unreadable:
        raise InputError("a raw block of that time is altered or unreadable; run `n2ogw central verify`")
    if not count:
        raise InputError("central has no samples of that time")
    return _attachment(visit, f"samples-{start}.csv", text.getvalue().encode())


@downloads.get("/gateway/<name>/records.jsonl")
@of_gateway("downloads")
def signed_records(visit: PageContext) -> Response:
    span, start = _short_span(visit)
    lines = [own.payload + b"\n" for own in RecordBrowser(visit.gateway).sealed(span)]
    return _attachment(visit, f"records-{start}.jsonl", b"".join(lines))
