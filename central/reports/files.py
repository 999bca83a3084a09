"""Writes a calculation's reports. The libraries that each needs are imported only when it is asked for."""

import csv
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from central.calculating.calculate import calculate
from central.calculating.hour_status import status_keys
from central.calculating.result import Calculation, CombinedCalculation, sources_of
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


def write_html(calculation: Calculation | CombinedCalculation, path: Path) -> None:
    from central.reports.page import render_page

    path.write_text(render_page(calculation), encoding="utf-8")


def write_xlsx(calculation: Calculation | CombinedCalculation, path: Path) -> None:
    from central.reports.audit_trail import trail
    from central.reports.common_sheets import table_sheet
    from central.reports.sheets import write_sheets

    result = calculation.result
    sheets = part_of(
        result.method, "combined_sheets" if isinstance(calculation, CombinedCalculation) else "sheets"
    )(calculation)
    sheets[2:2] = [table_sheet(*part) for part in trail(result)]  # after Result and Notes
    # Dated by the data and not by the clock, so that the same input gives the same bytes.
    write_sheets(path, sheets, datetime.fromtimestamp(int(calculation.tonnes.starts.max(initial=0)), UTC))


def write_fates(calculation: Calculation | CombinedCalculation, path: Path) -> None:
    """With several sources, a third column names each."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "fate", *["source"] * isinstance(calculation, CombinedCalculation)])
        for name, own in sources_of(calculation).items():
            rows = zip(map(iso_utc, own.timeline.starts.tolist()), status_keys(own.fates), strict=True)
            writer.writerows((*row, name) if name else row for row in rows)
