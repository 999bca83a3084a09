"""Writes a calculation's reports. The libraries that each needs are imported only when it is asked for."""

import csv
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from central.calculating.calculate import calculate
from central.calculating.fates import fate_keys
from central.calculating.result import Calculation
from central.hours.values import Hours
from central.methodologies import Method, part_of
from central.plant.file import load_plant
from config.times import iso_utc


class Reports(NamedTuple):
    calculation: Calculation
    html: Path
    xlsx: Path


def write_reports(method: Method, plant_file: Path, hours: Hours, folder: Path) -> Reports:
    """Calculates, and writes METHOD.html and METHOD.xlsx into the folder."""
    calculation = calculate(method, load_plant(plant_file), hours)
    folder.mkdir(parents=True, exist_ok=True)
    reports = Reports(calculation, folder / f"{method}.html", folder / f"{method}.xlsx")
    write_html(calculation, reports.html)
    write_xlsx(calculation, reports.xlsx)
    return reports


def write_html(calculation: Calculation, path: Path) -> None:
    from central.reports.page import render_page

    path.write_text(render_page(calculation), encoding="utf-8")


def write_xlsx(calculation: Calculation, path: Path) -> None:
    from central.reports.sheets import write_sheets

    sheets = part_of(calculation.result.method, "sheets")(calculation)
    # Dated by the data and not by the clock, so that the same input gives the same bytes.
    write_sheets(path, sheets, datetime.fromtimestamp(int(calculation.timeline.starts.max(initial=0)), UTC))


def write_fates(calculation: Calculation, path: Path) -> None:
    times = map(iso_utc, calculation.timeline.starts.tolist())
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "fate"])
        writer.writerows(zip(times, fate_keys(calculation.fates), strict=True))
