"""Writes the totals by period as a text table, as CSV or as a workbook. `figures` are those totals."""

import csv
import io
import math
from datetime import UTC, datetime
from operator import attrgetter
from pathlib import Path
from typing import Any

from central.reports.local_times import with_local_times
from central.reports.summary import SYNTHETIC
from central.reports.tables import FINE, TONNES, WHOLE, TableField, TextTable, as_lines, table
from central.summary.calendar import By
from central.summary.periods import PeriodTotals, ResultsByPeriod
from config.numbers import format_availability
from config.text import spreadsheet_text
from config.times import time_zone

# The number of characters of a period's ISO start time that make its label.
_LABEL_LENGTH = {"day": 10, "week": 10, "month": 7, "year": 4}
# A field of PeriodTotals -> its heading and number format in the workbook.
_COLUMNS = {
    "n2o_t": ("N2O (t)", "#,##0.000"),
    "tco2e": ("tCO2e", "#,##0.0"),
    "substituted_n2o_t": ("Substituted N2O (t)", "#,##0.000"),
    "acid_t": ("Acid (t)", "#,##0.0"),
    "kg_per_t_acid": ("N2O (kg per t of acid)", "0.000"),
    "operating_hours": ("Hours run", "#,##0.0"),
    "unaccounted_hours": ("Hours with no figure", "#,##0"),
    "year_to_date_n2o_t": ("N2O, year to date (t)", "#,##0.000"),
    "year_to_date_tco2e": ("tCO2e, year to date", "#,##0.0"),
}


def label(period: PeriodTotals, by: By) -> str:
    """Return a period's short name: "2026", "2026-03", or the date of a day or of a week's Monday."""
    return period.start[: _LABEL_LENGTH[by]]


def lowest_availability(period: PeriodTotals) -> tuple[str, float] | None:
    """Return a period's least available instrument and its availability, if any is known."""
    known = [(name, share) for name, share in period.availability.items() if share is not None]
    return min(known, key=lambda pair: pair[1], default=None)


def _title(results: ResultsByPeriod) -> str:
    remark = "" if results.measure == "emissions" else "; tCO2e are reductions"
    return f"{results.plant}: N2O by {results.by} under {results.method}, in {results.time_zone}{remark}"


def text_lines(figures: ResultsByPeriod) -> list[str]:
    """Return the totals as a text table. To fit 80 columns, a row names only its least available channel."""
    labelled = [(label(period, figures.by), period) for period in figures.periods if figures.by != "year"]
    labelled += [(f"Year {label(year, 'year')}", year) for year in figures.years]
    lines = [_title(figures)]
    if figures.synthetic:
        lines.append(SYNTHETIC)
    lines += ["", *as_lines(_table(labelled))]
    if any(period.unaccounted_hours for _, period in labelled):
        lines.append("* Some of its hours have no result, and are left out.")
    if figures.years:
        year = figures.years[-1]
        lines += ["", f"Availability in {label(year, 'year')}:"]
        lines += [f"  {format_availability(share):>7}  {name}" for name, share in year.availability.items()]
    return [*lines, "", *warning_lines(figures), f"Calculated by {figures.made_by}."]


def warning_lines(figures: ResultsByPeriod) -> list[str]:
    """Return one line for each warning and error."""
    return [
        with_local_times(f"{finding.severity}: {finding.message}", time_zone(figures.time_zone))
        for finding in figures.findings
        if finding.severity != "note"
    ]


def _table(labelled: list[tuple[str, PeriodTotals]]) -> TextTable:
    def of_period(heading: str, key: str, number_format: str) -> TableField:
        return TableField(heading, lambda row: getattr(row[1], key), number_format)

    def starred_label(row: tuple[str, PeriodTotals]) -> str:
        text, period = row
        return f"{text}*" if period.unaccounted_hours else text

    def least_available(row: tuple[str, PeriodTotals]) -> str:
        name, share = lowest_availability(row[1]) or ("", None)
        if share == 1:
            name = ""
        return f"{format_availability(share):>6} {name}"

    return table(
        labelled,
        TableField("", starred_label),
        of_period("t N2O", "n2o_t", TONNES),
        of_period("tCO2e", "tco2e", WHOLE),
        of_period("kg/t", "kg_per_t_acid", FINE),
        of_period("h run", "operating_hours", ",.1f"),
        of_period("t subst.", "substituted_n2o_t", TONNES),
        TableField("least available", least_available),
    )


def _instrument_names(results: ResultsByPeriod) -> list[str]:
    return list(dict.fromkeys(name for period in results.periods for name in period.availability))


def as_csv(figures: ResultsByPeriod) -> str:
    """Return the periods as CSV. There are no rows for year totals, so that a column can be added up."""
    text = io.StringIO()
    names = _instrument_names(figures)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        [figures.by, "start", *_COLUMNS, *(spreadsheet_text(f"{name}_availability") for name in names)]
    )
    for period in figures.periods:
        numbers: tuple[Any, ...] = attrgetter(*_COLUMNS)(period)
        writer.writerow(
            [label(period, figures.by), period.start, *numbers, *map(period.availability.get, names)]
        )
    return text.getvalue()


def write_xlsx(figures: ResultsByPeriod, path: Path) -> None:
    """Write a workbook with a sheet each for the periods, the years and the findings."""
    from central.reports.sheets import Sheet, SheetColumn, write_sheets

    names = _instrument_names(figures)
    notes = [f"{_title(figures)} ({figures.made_by})"]
    if figures.synthetic:
        notes.append(SYNTHETIC)

    def column(heading: str, values: list[Any], number_format: str) -> SheetColumn:
        cells = [math.nan if value is None else value for value in values]
        return SheetColumn(heading, heading, cells, None, number_format)

    def sheet(by: By, periods: list[PeriodTotals]) -> Sheet:
        columns = [column(by.capitalize(), [label(period, by) for period in periods], "General")]
        for key, (heading, number_format) in _COLUMNS.items():
            columns.append(column(heading, [getattr(period, key) for period in periods], number_format))
        for name in names:
            shares = [period.availability.get(name) for period in periods]
            columns.append(column(f"{name} available", shares, "0.0%"))
        return Sheet(f"{by.capitalize()}s", notes, columns)

    sheets = [sheet("year", figures.years)]
    if figures.by != "year":
        sheets.insert(0, sheet(figures.by, figures.periods))
    findings = [
        SheetColumn("severity", "Severity", [finding.severity for finding in figures.findings]),
        SheetColumn("message", "Finding", [finding.message for finding in figures.findings], width=120),
    ]
    # Dated by the data and not by the clock, so that the same input gives the same bytes.
    last_end = figures.periods[-1].end if figures.periods else "2000-01-01T00:00Z"
    dated = datetime.fromisoformat(last_end)
    write_sheets(path, [*sheets, Sheet("Findings", notes, findings)], dated.astimezone(UTC))
