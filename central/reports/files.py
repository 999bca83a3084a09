"""Writes a calculation's reports: the HTML page, the workbook, and a CSV file of hour statuses.

The page and the workbook need large libraries, which are imported only when that report is written.
"""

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
    """A calculation, and the paths of the reports that were written from it."""

    calculation: Calculation
    html: Path
    xlsx: Path


def write_reports(method: Method, plant_file: Path, hours: Hours, folder: Path) -> Reports:
    """Calculate the result, and write METHOD.html and METHOD.xlsx into the folder."""
    calculation = calculate(method, load_plant(plant_file), hours)
    folder.mkdir(parents=True, exist_ok=True)
    reports = Reports(calculation, folder / f"{method}.html", folder / f"{method}.xlsx")
    write_html(calculation, reports.html)
    write_xlsx(calculation, reports.xlsx)
    return reports


def write_html(calculation: Calculation | CombinedCalculation, path: Path) -> None:
    """Write the report as one self-contained HTML page."""
    from central.reports.page import render_page

    path.write_text(render_page(calculation), encoding="utf-8")


def write_xlsx(calculation: Calculation | CombinedCalculation, path: Path) -> None:
    """Write the workbook: the methodology's sheets, and those of the audit trail."""
    from central.reports.audit_trail import audit_trail_sections
    from central.reports.common_sheets import reconciliation_sheet, table_sheet
    from central.reports.sheets import write_sheets

    result = calculation.result
    if isinstance(calculation, CombinedCalculation):
        sheets = part_of(result.method, "combined_sheets")(calculation)
    else:
        sheets = part_of(result.method, "sheets")(calculation)
    audit_sheets = [table_sheet(*section) for section in audit_trail_sections(result)]
    if result.reconciliation:
        audit_sheets.insert(0, reconciliation_sheet(result.reconciliation))
    sheets[2:2] = audit_sheets  # after the sheets Result and Notes
    # The workbook is dated by its last hour and not by the clock, so the same input gives the same bytes.
    created = datetime.fromtimestamp(int(calculation.tonnes.starts.max(initial=0)), UTC)
    write_sheets(path, sheets, created)


def write_hour_statuses(calculation: Calculation | CombinedCalculation, path: Path) -> None:
    """Write the start and the status of each hour as CSV. A third column names the source, if several."""
    headings = ["time", "fate"]
    if isinstance(calculation, CombinedCalculation):
        headings.append("source")
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(headings)
        for name, source in sources_of(calculation).items():
            times = map(iso_utc, source.timeline.starts.tolist())
            rows = zip(times, status_keys(source.fates), strict=True)
            if name:
                writer.writerows((*row, name) for row in rows)
            else:
                writer.writerows(rows)
