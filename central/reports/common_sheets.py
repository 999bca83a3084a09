"""Builds the sheets and columns that the workbooks of several methodologies share.

These are the sheets Notes, Settings, Hours and Ranges. `central.reports.sheets` explains the references in
square brackets that the formulas use.
"""

from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from central.calculating.arithmetic import TIE_TOLERANCE
from central.calculating.hour_status import status_keys
from central.calculating.ranges import (
    TRIMMED_SHARE,
    HistoricalRanges,
    PermittedRange,
    out_of_range_and_incomplete,
)
from central.calculating.result import Calculation, CombinedCalculation
from central.calculating.steps import ReconciliationStep
from central.hours.prepared import PreparedHours
from central.plant.model import Campaign, Plant
from central.plant.names import Floats, Mask
from central.reports.input_columns import input_columns
from central.reports.reconciliation import FAVOURS, by_text
from central.reports.sheets import Formulas, Sheet, SheetColumn, rows_of
from central.reports.summary import ERROR_NOTICE, SYNTHETIC, draft_text, period_text, summarise
from central.reports.tables import TextTable

# Number formats, as a spreadsheet takes them.
TONNES = "#,##0.000"
WHOLE = "#,##0"
FACTOR = "0.000000"
FINE = "#,##0.00"
SMALL = "0.000000"
Setting = tuple[str, float, str]  # a row of the sheet Settings: its name in formulas, value and meaning
_DAY_S = 86400
_SPREADSHEET_DAY_OF_1970 = 25569


def attribute_values(items: Iterable[object], attribute: str) -> list[Any]:
    """Return one attribute of every item, as the values of a column."""
    return list(map(attrgetter(attribute), items))


def or_na(expression: str, *, array: bool = False) -> str:
    """Return a formula that gives "n/a" if the expression fails. `array` makes it an array formula."""
    formula = f'=IFERROR({expression},"n/a")'
    return f"{{{formula}}}" if array else formula


def result_notes(calculation: Calculation | CombinedCalculation) -> list[str]:
    """Return the lines above the table on the sheet Result, starting with the title."""
    result = calculation.result
    severities = [finding.severity for finding in result.findings]
    error_count = severities.count("error")
    warning_count = severities.count("warning")
    notes = [f"{result.plant}: {summarise(result).title}"]
    if result.synthetic:
        notes.append(SYNTHETIC)
    notes += [*period_text(result), *draft_text(result)]
    if error_count:
        notes.append(ERROR_NOTICE)
    return [
        *notes,
        "Blue numbers are inputs. Black ones are formulas, which recalculate from the sheets Hours and "
        "Settings.",
        f"Errors: {error_count}. Warnings: {warning_count}. Read them on the sheet Notes, which is not "
        "recalculated.",
    ]


def notes_sheet(calculation: Calculation | CombinedCalculation) -> Sheet:
    """Return the sheet Notes: the findings, the choices, the inputs' hashes and the program's version."""
    result = calculation.result
    rows: list[tuple[str, str, str]] = []
    rows += [(finding.severity, finding.code, finding.message) for finding in result.findings]
    rows += [("choice", choice.key, choice.reading) for choice in result.choices]
    rows += [("SHA-256", name, digest) for name, digest in result.inputs.items()]
    rows += [("program", "made_by", result.made_by)]
    kinds, names, texts = zip(*rows, strict=True)
    columns = [
        SheetColumn("kind", "Kind", kinds),
        SheetColumn("name", "Name", names, width=30),
        SheetColumn("text", "Text", texts, width=110),
    ]
    return Sheet("Notes", ["Findings, choices and inputs"], columns)


def table_sheet(name: str, title: str, content: TextTable) -> Sheet:
    """Return a sheet that shows one of the page's tables as plain text, with no formulas."""
    cells_by_column = zip(*content.rows, strict=True)
    columns = []
    for index, (heading, cells) in enumerate(zip(content.headings, cells_by_column, strict=True)):
        width = min(90, max(10, *(len(cell) + 2 for cell in cells)))
        columns.append(SheetColumn(f"column_{index}", heading, cells, width=width))
    notes = [title]
    if content.caption:
        notes.append(content.caption)
    return Sheet(name, notes, columns)


def reconciliation_sheet(steps: Sequence[ReconciliationStep]) -> Sheet:
    """Return the sheet Reconciliation, with a running total. Its last row is the result before rounding."""
    columns = [
        SheetColumn("description", "Step", attribute_values(steps, "description"), width=90),
        SheetColumn("by", "By", [by_text(step) for step in steps], width=24),
        SheetColumn("mark", "Mark", [FAVOURS * step.favours_operator for step in steps], width=24),
    ]
    for key, heading in (("n2o_t", "N2O (t)"), ("tco2e", "tCO2e")):
        values = attribute_values(steps, key)
        formulas = [f"=[{key}]", *[f"=[{key}_total^]+[{key}]"] * (len(steps) - 1)]
        columns.append(SheetColumn(key, heading, values, None, TONNES, 14))
        columns.append(
            SheetColumn(f"{key}_total", f"{heading} so far", np.cumsum(values), formulas, TONNES, 14)
        )
    notes = ["From the result as measured to the result as reported", "The steps are not recalculated."]
    return Sheet("Reconciliation", notes, columns)


def hours_constants(calculation: Calculation) -> list[Setting]:
    """Return the settings that the formulas of `hours_sheet` refer to."""
    operation = calculation.timeline.operation
    idle_t_per_h = operation.idle_ammonia_t_per_h if operation else 0
    meaning = "t/h: with no operating share, more ammonia than this shows that the plant ran"
    return [("idle_ammonia", idle_t_per_h, meaning)]


def settings_sheet(settings: Sequence[Setting]) -> Sheet:
    """Return the sheet Settings. Each value gets a defined name, which formulas on any sheet can use."""
    names, values, meanings = zip(*settings, strict=True)
    columns = [
        SheetColumn("name", "Name in formulas", names, width=28),
        SheetColumn("value", "Value", values, width=16),
        SheetColumn("meaning", "Meaning", meanings, width=80),
    ]
    defined_names = {name: f"[Settings.value@{row}]" for row, name in enumerate(names)}
    return Sheet("Settings", ["Settings and constants"], columns, defined_names)


def crediting_constants(plant: Plant) -> list[Setting]:
    """Return the settings that the AM0034 and AM0051 workbooks share."""
    legal_limits = []
    for number, rule in enumerate(plant.regulations, 1):
        for limit, unit in (
            (rule.limit_t_per_t, "t N2O per t HNO3"),
            (rule.limit_t_per_year, "t N2O a year"),
            (rule.limit_mg_nm3, "mg/Nm3"),
        ):
            if limit is not None:
                meaning = f"Legal limit from {rule.start:%Y-%m-%d %H:%M} UTC, in {unit}"
                legal_limits.append((f"regulation_{number}", limit, meaning))
    return [
        ("gwp_n2o", plant.general.gwp or 0, "tCO2e per t N2O"),
        ("capacity_t", plant.general.design_capacity_t or 0, "Design capacity, t HNO3 a calendar year"),
        *legal_limits,
        *(
            (f"acid_outside_{year}", acid_t, f"t HNO3 made in {year} in hours for which the data show none")
            for year, acid_t in plant.general.acid_outside_data_t.items()
        ),
        ("trimmed_share", TRIMMED_SHARE, "Share of history cut from each end of a permitted range"),
        ("tie_margin", TIE_TOLERANCE, "Values with a smaller relative difference than this count as equal"),
    ]


def hours_sheet(
    calculation: Calculation, inputs: Sequence[str], derived: Sequence[SheetColumn], fate: Formulas
) -> Sheet:
    """Return the sheet Hours, with one row for each hour.

    `inputs` names the quantities that the methodology uses, and `derived` are the columns that it calculates
    from them. `fate` is the formula for the hour status.
    """
    timeline = calculation.timeline
    campaigns = np.full(len(timeline), "", dtype=object)
    for campaign in calculation.plant.campaigns:
        campaigns[timeline.span(campaign)] = campaign.name
    years = np.zeros(len(timeline), dtype=int)
    for year, span in timeline.years.items():
        years[span] = year
    start_dates = timeline.starts / _DAY_S + _SPREADSHEET_DAY_OF_1970
    columns = [
        SheetColumn("time", "Start (UTC)", start_dates, None, "yyyy-mm-dd hh:mm", 17),
        SheetColumn("year", "Year", years, width=7),
        SheetColumn("campaign", "Campaign", campaigns),
        *input_columns(calculation, inputs),
        *derived,
        SheetColumn("fate", "Fate", status_keys(calculation.fates), fate, width=15),
        SheetColumn("remarks", "Origins, reasons and flags", _remarks(timeline, inputs), width=50),
    ]
    note = (
        'The values as loaded come first; an empty cell is a missing value. Columns "as used" are '
        f"{timeline.hours.moisture_basis}, and omit excluded values. "
        "The columns Year and Campaign are not recalculated."
    )
    return Sheet("Hours", ["Hourly values", note], columns)


def _remarks(timeline: PreparedHours, names: Sequence[str]) -> list[str]:
    """Return each hour's remark: where its values came from, why any are missing, and its flags."""
    remarks = np.full(len(timeline), "", dtype=object)
    for name in ("operating", *names):
        for texts in (timeline.origins(name), timeline.reasons(name)):
            has_text = texts != ""
            remarks[has_text] += f"{name}: " + texts[has_text] + "; "
    for flag in sorted(timeline.hours.flags):
        remarks[timeline.flagged(flag)] += f"{flag}; "
    return [remark.removesuffix("; ") for remark in remarks]


def history_rows(timeline: PreparedHours, used: Sequence[Campaign]) -> str:
    """Return the row range, for a formula, from the first campaign in `used` to the end of the last."""
    return rows_of(slice(timeline.span(used[0]).start, timeline.span(used[-1]).stop))


def _historical_values(name: str, rows: str) -> str:
    """Return the part of an array formula that selects a condition's values in the historical hours."""
    return f"IF([Hours.history{rows}]*ISNUMBER([Hours.{name}{rows}]),[Hours.{name}{rows}])"


def _bound_formulas(
    timeline: PreparedHours, history: HistoricalRanges, name: str
) -> tuple[str | None, str | None]:
    """Return the formulas for a condition's lower and upper bound; None if a bound is stated or absent."""
    source = history.permitted[name].source
    if source == "stated":
        return None, None
    values = _historical_values(name, history_rows(timeline, history.used))
    if source == "maximum":
        return None, f"{{=MAX({values})}}"
    return f"{{=PERCENTILE({values},trimmed_share)}}", f"{{=PERCENTILE({values},1-trimmed_share)}}"


def _widened_bounds(bounds: PermittedRange) -> tuple[float, float]:
    """Return the bounds widened by the margin for ties. An absent bound becomes ±1e99."""
    floor = -1e99 if bounds.min is None else bounds.min - TIE_TOLERANCE * abs(bounds.min)
    ceiling = 1e99 if bounds.max is None else bounds.max + TIE_TOLERANCE * abs(bounds.max)
    return floor, ceiling


def ranges_sheet(timeline: PreparedHours, history: HistoricalRanges) -> Sheet:
    """Return the sheet Ranges, with one row for each operating condition that has a permitted range."""
    ranges = list(history.permitted.values())
    formulas = [_bound_formulas(timeline, history, name) for name in history.permitted]
    min_formulas = [low for low, _ in formulas]
    max_formulas = [high for _, high in formulas]
    widened = [_widened_bounds(bounds) for bounds in ranges]
    floors = [floor for floor, _ in widened]
    ceilings = [ceiling for _, ceiling in widened]
    columns = [
        SheetColumn("name", "Condition", list(history.permitted), width=24),
        SheetColumn("unit", "Unit", attribute_values(ranges, "unit")),
        SheetColumn("source", "From", attribute_values(ranges, "source")),
        SheetColumn("min", "Lowest", attribute_values(ranges, "min"), min_formulas, "#,##0.0000", 15),
        SheetColumn("max", "Highest", attribute_values(ranges, "max"), max_formulas, "#,##0.0000", 15),
        SheetColumn(
            "floor", "Out of range below", floors, "=IF(ISNUMBER([min]),[min]-tie_margin*ABS([min]),-1E+99)"
        ),
        SheetColumn(
            "ceiling",
            "Out of range above",
            ceilings,
            "=IF(ISNUMBER([max]),[max]+tie_margin*ABS([max]),1E+99)",
        ),
    ]
    return Sheet("Ranges", ["Permitted ranges"], columns)


def in_range_column(
    history: HistoricalRanges, values: Mapping[str, Floats], keys: Mapping[str, str], only: Mask
) -> SheetColumn:
    """Return the column "In range": 0 if any condition is out of range, else empty if one is missing, else 1.

    `keys` gives the key of a condition's column where that differs from its name. `only` selects the rows.
    """
    out_of_range, lacks_value = out_of_range_and_incomplete(history.permitted, values)
    cells = [f"[{keys.get(name, name)}]" for name in history.permitted]
    out_of_range_tests = [
        f"AND(ISNUMBER({cell}),OR({cell}<[Ranges.floor@{row}],{cell}>[Ranges.ceiling@{row}]))"
        for row, cell in enumerate(cells)
    ]
    formula = None
    if cells:
        formula = f'=IF(OR({",".join(out_of_range_tests)}),0,IF(COUNT({",".join(cells)})<{len(cells)},"",1))'
    in_range = np.where(lacks_value, np.nan, ~out_of_range)
    return SheetColumn("in_range", "In range", in_range, formula, only=only)


def status_formula(rules: Sequence[tuple[str, str]]) -> str:
    """Return the formula for an hour's status, from pairs of a condition and a status.

    The first condition that is true decides. If none is true, the status is "used".
    """
    nested_ifs = "".join(f'IF({condition},"{status}",' for condition, status in rules)
    return "=" + nested_ifs + '"used"' + ")" * len(rules)
