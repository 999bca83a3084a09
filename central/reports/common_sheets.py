"""The sheets and columns that the workbooks share."""

from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from central.calculating.arithmetic import TIE
from central.calculating.hour_status import status_keys
from central.calculating.ranges import TRIMMED_SHARE, HistoricalRanges, outside_and_unproven
from central.calculating.result import Calculation, CombinedCalculation
from central.hours.prepared import PreparedHours
from central.plant.model import Campaign, Plant
from central.plant.names import Floats, Mask
from central.reports.input_columns import input_columns
from central.reports.sheets import Formulas, Sheet, SheetColumn, rows_of
from central.reports.summary import CANNOT_STAND, SYNTHETIC, period_text, summarise
from central.reports.tables import TextTable

TONNES, WHOLE, FACTOR, FINE, SMALL = "#,##0.000", "#,##0", "0.000000", "#,##0.00", "0.000000"
Setting = tuple[str, float, str]  # defined name, value, meaning


def each(items: Iterable[object], attribute: str) -> list[Any]:
    return list(map(attrgetter(attribute), items))


def or_na(expression: str, *, array: bool = False) -> str:
    formula = f'=IFERROR({expression},"n/a")'
    return f"{{{formula}}}" if array else formula


def result_notes(calculation: Calculation | CombinedCalculation) -> list[str]:
    result = calculation.result
    counts = [sum(finding.severity == kind for finding in result.findings) for kind in ("error", "warning")]
    return [
        f"{result.plant}: {summarise(result).title}",
        *([SYNTHETIC] if result.synthetic else []),
        *period_text(result),
        *([CANNOT_STAND] if counts[0] else []),
        "Blue numbers are inputs. Black ones are formulas, live from the sheets Hours and Settings.",
        f"Errors: {counts[0]}. Warnings: {counts[1]}. Read them on the sheet Notes, which is not "
        "recalculated.",
    ]


def notes_sheet(calculation: Calculation | CombinedCalculation) -> Sheet:
    result = calculation.result
    rows: list[tuple[str, str, str]] = [(f.severity, f.code, f.message) for f in result.findings]
    rows += [("choice", choice.key, choice.reading) for choice in result.choices]
    rows += [("SHA-256", name, digest) for name, digest in result.inputs.items()]
    rows += [("program", "made_by", result.made_by)]
    kinds, names, texts = zip(*rows, strict=True)
    columns = [SheetColumn("kind", "Kind", kinds), SheetColumn("name", "Name", names, width=30)]
    return Sheet(
        "Notes", ["Findings, choices and inputs"], [*columns, SheetColumn("text", "Text", texts, width=110)]
    )


def table_sheet(name: str, title: str, content: TextTable) -> Sheet:
    """A table of the page, as text."""
    columns = [
        SheetColumn(
            f"column_{place}", heading, cells, width=min(90, max(10, *(len(cell) + 2 for cell in cells)))
        )
        for place, (heading, cells) in enumerate(
            zip(content.headings, zip(*content.rows, strict=True), strict=True)
        )
    ]
    return Sheet(name, [title, *filter(None, [content.caption])], columns)


def hours_constants(calculation: Calculation) -> list[Setting]:
    """Those that `hours_sheet` refers to."""
    operation = calculation.timeline.operation
    meaning = "t/h: with no operating share, more ammonia than this shows that the plant ran"
    return [("idle_ammonia", operation.idle_ammonia_t_per_h if operation else 0, meaning)]


def settings_sheet(settings: Sequence[Setting]) -> Sheet:
    names, values, meanings = zip(*settings, strict=True)
    columns = [
        SheetColumn("name", "Name in formulas", names, width=28),
        SheetColumn("value", "Value", values, width=16),
        SheetColumn("meaning", "Meaning", meanings, width=80),
    ]
    defined = {name: f"[Settings.value@{row}]" for row, name in enumerate(names)}
    return Sheet("Settings", ["Settings and constants"], columns, defined)


def crediting_constants(plant: Plant) -> list[Setting]:
    limits = [
        (f"regulation_{number}", limit, f"Legal limit from {rule.start:%Y-%m-%d %H:%M} UTC, in {unit}")
        for number, rule in enumerate(plant.regulations, 1)
        for limit, unit in (
            (rule.limit_t_per_t, "t N2O per t HNO3"),
            (rule.limit_t_per_year, "t N2O a year"),
            (rule.limit_mg_nm3, "mg/Nm3"),
        )
        if limit is not None
    ]
    return [
        ("gwp_n2o", plant.general.gwp or 0, "tCO2e per t N2O"),
        ("capacity_t", plant.general.design_capacity_t or 0, "Design capacity, t HNO3 a calendar year"),
        *limits,
        *(
            (f"acid_outside_{year}", acid_t, f"t HNO3 made in {year} in hours for which the data show none")
            for year, acid_t in plant.general.acid_outside_data_t.items()
        ),
        ("trimmed_share", TRIMMED_SHARE, "Share of history cut from each end of a permitted range"),
        ("tie_margin", TIE, "Figures this close, relatively, count as equal"),
    ]


def hours_sheet(
    calculation: Calculation, inputs: Sequence[str], derived: Sequence[SheetColumn], fate: Formulas
) -> Sheet:
    timeline = calculation.timeline
    campaigns, years = np.full(len(timeline), "", dtype=object), np.zeros(len(timeline), dtype=int)
    for campaign in calculation.plant.campaigns:
        campaigns[timeline.span(campaign)] = campaign.name
    for year, span in timeline.years.items():
        years[span] = year
    columns = [
        SheetColumn("time", "Start (UTC)", timeline.starts / 86400 + 25569, None, "yyyy-mm-dd hh:mm", 17),
        SheetColumn("year", "Year", years, width=7),
        SheetColumn("campaign", "Campaign", campaigns),
        *input_columns(calculation, inputs),
        *derived,
        SheetColumn("fate", "Fate", status_keys(calculation.fates), fate, width=15),
        SheetColumn("remarks", "Origins, reasons and flags", _remarks(timeline, inputs), width=50),
    ]
    note = (
        'First the values as loaded; an empty cell is missing. Columns "as used" are dry, and leave out what '
        "was set aside. Rows keep their year and campaign."
    )
    return Sheet("Hours", ["Hourly values", note], columns)


def _remarks(timeline: PreparedHours, names: Sequence[str]) -> list[str]:
    remarks = np.full(len(timeline), "", dtype=object)
    for name in ("operating", *names):
        for texts in (timeline.origins(name), timeline.reasons(name)):
            given = texts != ""
            remarks[given] += f"{name}: " + texts[given] + "; "
    for flag in sorted(timeline.hours.flags):
        remarks[timeline.flagged(flag)] += f"{flag}; "
    return [remark.removesuffix("; ") for remark in remarks]


def history_rows(timeline: PreparedHours, used: Sequence[Campaign]) -> str:
    return rows_of(slice(timeline.span(used[0]).start, timeline.span(used[-1]).stop))


def _historical_values(name: str, rows: str) -> str:
    """Inside an array formula: a condition's values in the hours that make up history."""
    return f"IF([Hours.history{rows}]*ISNUMBER([Hours.{name}{rows}]),[Hours.{name}{rows}])"


def ranges_sheet(timeline: PreparedHours, history: HistoricalRanges) -> Sheet:
    ranges = list(history.permitted.values())
    lows: list[str | None] = []
    highs: list[str | None] = []
    for name, bounds in history.permitted.items():
        values = (
            ""
            if bounds.source == "stated"
            else _historical_values(name, history_rows(timeline, history.used))
        )
        lows.append(f"{{=PERCENTILE({values},trimmed_share)}}" if bounds.source == "percentiles" else None)
        by_source = {
            "percentiles": f"{{=PERCENTILE({values},1-trimmed_share)}}",
            "maximum": f"{{=MAX({values})}}",
        }
        highs.append(by_source.get(bounds.source))
    floors = [-1e99 if r.min is None else r.min - TIE * abs(r.min) for r in ranges]
    ceilings = [1e99 if r.max is None else r.max + TIE * abs(r.max) for r in ranges]
    columns = [
        SheetColumn("name", "Condition", list(history.permitted), width=24),
        SheetColumn("unit", "Unit", each(ranges, "unit")),
        SheetColumn("source", "From", each(ranges, "source")),
        SheetColumn("min", "Lowest", each(ranges, "min"), lows, "#,##0.0000", 15),
        SheetColumn("max", "Highest", each(ranges, "max"), highs, "#,##0.0000", 15),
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
    """1, 0, or empty where a condition is missing. `keys` names the column that holds each condition."""
    outside, unproven = outside_and_unproven(history.permitted, values)
    cells = [f"[{keys.get(name, name)}]" for name in history.permitted]
    tests = [
        f"AND(ISNUMBER({cell}),OR({cell}<[Ranges.floor@{row}],{cell}>[Ranges.ceiling@{row}]))"
        for row, cell in enumerate(cells)
    ]
    formula = (
        f'=IF(OR({",".join(tests)}),0,IF(COUNT({",".join(cells)})<{len(cells)},"",1))' if cells else None
    )
    return SheetColumn("in_range", "In range", np.where(unproven, np.nan, ~outside), formula, only=only)


def fate_formula(rules: Sequence[tuple[str, str]]) -> str:
    """The fate of the first condition that holds; with none, the hour is used."""
    return (
        "=" + "".join(f'IF({condition},"{fate}",' for condition, fate in rules) + '"used"' + ")" * len(rules)
    )
