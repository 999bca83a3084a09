"""Writes a calculation's reports. The libraries that each needs are imported only when it is asked for."""

import csv
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from central.calculating.fates import fate_keys
from central.hours.values import Hours
from central.methods.am0034.calculation import Am0034Calculation
from central.methods.am0051.calculation import Am0051Calculation
from central.methods.calculate import Calculation, calculate
from central.plant.file import load_plant
from central.plant.names import Method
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
    from central.methods.am0034.sheets import am0034_sheets
    from central.methods.am0051.sheets import am0051_sheets
    from central.methods.eu_ets.sheets import eu_ets_sheets
    from central.reports.sheets import write_sheets

    if isinstance(calculation, Am0034Calculation):
        sheets = am0034_sheets(calculation)
    elif isinstance(calculation, Am0051Calculation):
        sheets = am0051_sheets(calculation)
    else:
        sheets = eu_ets_sheets(calculation)
    # Dated by the data and not by the clock, so that the same input gives the same bytes.
    write_sheets(path, sheets, datetime.fromtimestamp(int(calculation.timeline.starts.max(initial=0)), UTC))


def write_fates(calculation: Calculation, path: Path) -> None:
    times = map(iso_utc, calculation.timeline.starts.tolist())
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "fate"])
        writer.writerows(zip(times, fate_keys(calculation.fates), strict=True))
