"""The downloads: summaries, reports, samples and signed records.

`with_page_context` passes each view the gateway's `PageContext` as `visit`.
"""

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
from central.web.page_context import PageContext, choice, with_page_context
from central.web.records import RecordBrowser
from central.web.span import DAY_S, Span
from central.web.trend import channel_units
from central.web.years import calculate_year
from config.errors import InputError
from config.text import spreadsheet_text
from config.times import iso_utc, local_text
from drivers.quality import LABELS

downloads = Blueprint("downloads", __name__)
_LONGEST_DOWNLOAD_S = DAY_S + 3600  # the day on which the clocks go back has 25 hours
_MAX_VALUES = 3_000_000


def _configured_methods(page: PageContext) -> list[str]:
    """Return the methodologies that the plant file has settings for."""
    return [method for method in FOLDERS if method in page.gateway.plant.method_settings()]


def _attachment(page: PageContext, name: str, data: bytes) -> Response:
    return send_file(io.BytesIO(data), as_attachment=True, download_name=f"{page.row.name}-{name}")


def _file_content(write: Callable[[Path], None]) -> bytes:
    """Call `write` with a temporary path, and return the bytes that it wrote there."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        write(path)
        return path.read_bytes()


@downloads.get("/gateway/<name>/downloads")
@with_page_context("pages")
def index(visit: PageContext) -> str:
    """Show the page that lists the downloads."""
    crediting = [method for method in _configured_methods(visit) if methodology(method).credits]
    return visit.render("downloads.html", crediting=crediting, span=visit.latest(DAY_S))


@downloads.get("/gateway/<name>/summary.<any(csv, json, xlsx):kind>")
@with_page_context("downloads")
def summary(visit: PageContext, kind: str) -> Response:
    """Send one year's totals by day or by month."""
    year = visit.year(visit.chosen_year())
    by = choice("by", ("day", "month"))
    results = year.days if by == "day" else year.months
    if results is None:
        raise InputError(year.fault or "")
    if kind == "xlsx":
        data = _file_content(lambda path: output.write_xlsx(results, path))
    elif kind == "csv":
        data = output.as_csv(results).encode()
    else:
        data = msgspec.json.encode(results)
    return _attachment(visit, f"{year.number}-by-{by}.{kind}", data)


@downloads.get("/gateway/<name>/report.<any(html, json, xlsx):kind>")
@with_page_context("downloads")
def report(visit: PageContext, kind: str) -> Response:
    """Send a methodology's report: of one year or, if it gives credits, of a period or all campaigns."""
    gateway = visit.gateway
    default_first = sorted(_configured_methods(visit), key=lambda method: method != DAILY_METHOD)
    method = choice("method", default_first)
    calculation: Calculation
    if methodology(method).credits:
        period = visit.span(DAY_S) if visit.times else ALWAYS
        calculation = calculate_period(method, gateway.assessment(*ALWAYS, method), period)
        name = method
    else:
        year = visit.chosen_year()
        calculation = calculate_year(gateway, year)
        name = f"{method}-{year}"
    if kind == "json":
        return _attachment(visit, f"{name}.json", msgspec.json.encode(calculation.result))
    write = files.write_html if kind == "html" else files.write_xlsx
    return _attachment(visit, f"{name}.{kind}", _file_content(lambda path: write(calculation, path)))


def _download_span(page: PageContext) -> tuple[Span, str]:
    """Return the requested time range, which may be at most a day, and its start as text for a file name."""
    span = page.span(DAY_S)
    if span.seconds > _LONGEST_DOWNLOAD_S:
        raise InputError("a download holds at most a day; for more, use `n2ogw pack`")
    return span, local_text(span.start_s, page.zone, "%Y%m%d-%H%M")


@downloads.get("/gateway/<name>/samples.csv")
@with_page_context("downloads")
def samples(visit: PageContext) -> Response:
    """Send the raw samples as CSV, with the same columns as `n2ogw export raw`."""
    span, start = _download_span(visit)
    browser = RecordBrowser(visit.gateway)
    names = list(channel_units(visit.gateway))
    headings = ["time"]
    for name in names:
        headings += [spreadsheet_text(name), spreadsheet_text(f"{name}_quality")]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(headings)
    row_count = 0
    for block in browser.samples(span):
        row_count += len(block.times_s)
        if row_count * len(names) > _MAX_VALUES:
            raise InputError(f"that is over {_MAX_VALUES:,} values; choose a shorter time")
        columns: list[list[object]] = [list(map(iso_utc, block.times_s.tolist()))]
        absent = np.full(len(block.times_s), np.nan), np.full(len(block.times_s), -1)
        for name in names:
            values, qualities = block.traces.get(name, absent)
            columns.append([None if math.isnan(value) else value for value in values.tolist()])
            columns.append([LABELS.get(quality, "missing") for quality in qualities.tolist()])
        writer.writerows(zip(*columns, strict=True))
    if browser.unreadable:
        raise InputError("a raw block of that time is altered or unreadable; run `n2ogw central verify`")
    if not row_count:
        raise InputError("central has no samples of that time")
    return _attachment(visit, f"samples-{start}.csv", text.getvalue().encode())


@downloads.get("/gateway/<name>/records.jsonl")
@with_page_context("downloads")
def signed_records(visit: PageContext) -> Response:
    """Send the hourly records exactly as they were signed, one on each line."""
    span, start = _download_span(visit)
    lines = [record.payload + b"\n" for record in RecordBrowser(visit.gateway).sealed_records(span)]
    return _attachment(visit, f"records-{start}.jsonl", b"".join(lines))
