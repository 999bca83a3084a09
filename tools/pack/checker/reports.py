"""Holds the results in result.json, the workbook and report.html against the recalculated tonnes.

The workbook's formulas are only screened here. `n2ogw verify-pack` compares every one of them.
"""

import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook

from central.recalculation.site import Json
from tools.pack.checker.comparison import HEADING_ROW
from tools.pack.checker.plant_file import PlantFile
from tools.pack.checker.tonnes import gwp_of, rounded
from tools.pack.checker.totals import SourceTotals

# The parts of the EU ETS workbook's formulas that may hold digits: texts, cells, names, and these few numbers.
_NOT_A_FACTOR = re.compile(
    r'"[^"]*"|\$?[A-Za-z_][\w$]*|,3\)|\b1000\*|/100\b|\b1E[+-]9\b|[<>=]\d\b(?![.*/])|(?<![\d.])[01](?![\d.E])'
)
_FORMULA = re.compile(r"<f[^>]*>([^<]+)</f>")
_ROW_NUMBER = re.compile(r"(?<=[A-Z$])\d+")


def emission_faults(
    pack: Path, workbook: CalamineWorkbook, result: Json, plant: PlantFile, sources: list[SourceTotals]
) -> Iterator[str]:
    """Yield a message for each EU ETS figure that is not the recalculated one."""
    expected = {}
    for year in sorted({year for source in sources for year in source.reported_t}):
        n2o_t = rounded(sum(source.reported_t.get(year, 0) for source in sources), 3)
        expected[year] = n2o_t, gwp_of(year, plant), rounded(n2o_t * gwp_of(year, plant), 0)
    in_sheet = _table(workbook, "Result")
    stated = {
        "result.json": {
            year["year"]: (year["n2o_t"], year["gwp"], year["tco2e"]) for year in result["years"]
        },
        "the workbook": {
            row["Year"]: (row["N2O (t)"], row["GWP"], row["Emissions (tCO2e)"]) for row in in_sheet
        },
    }
    for file, by_year in stated.items():
        for year in sorted({*expected, *by_year}):
            figures = tuple(0 if figure in (None, "n/a") else figure for figure in by_year.get(year, ()))
            if figures != expected.get(year):
                recalculated = _figures_text(expected.get(year, ()))
                yield f"{file} gives {_figures_text(figures)} for {year:g}, but the hours give {recalculated}"
    for year in result["years"][-1:]:
        n2o_t, _, tco2e = expected.get(year["year"], (0, 0, 0))
        if year["n2o_t"] is not None:
            yield from _page_faults(pack, f"{tco2e:,.0f}", f"{n2o_t:,.3f}")
    yield from _settings_faults(workbook, plant)
    yield from _formula_faults(pack)


def reduction_faults(pack: Path, workbook: CalamineWorkbook, result: Json, plant: PlantFile) -> Iterator[str]:
    """Yield a message if the reports disagree on the reductions. This script does not calculate those."""
    tco2e, total_row = result["reductions_tco2e"], _table(workbook, "Result")[-1]
    in_workbook = next(value for heading, value in total_row.items() if heading.startswith("Reductions"))
    if tco2e is not None:
        if in_workbook in ("", "n/a") or not math.isclose(tco2e, in_workbook):
            yield f"result.json gives reductions of {tco2e:,.0f} tCO2e, but the workbook {in_workbook}"
        yield from _page_faults(pack, f"{rounded(tco2e, 0) + 0:,.0f}")
    if result["gwp"] != plant.general["gwp"]:
        yield "result.json does not have the GWP of plant.toml"
    yield from _settings_faults(workbook, plant)


def reconciliation_faults(
    result: Json, plant: PlantFile, sources: list[SourceTotals], is_eu_ets: bool
) -> Iterator[str]:
    """Yield a message unless the reconciliation leads from the tonnes as measured to those as reported."""
    steps = result["reconciliation"]
    if is_eu_ets:
        # Without raw blocks, central and this script may estimate a changed mean a little differently.
        tolerance = 0.02 if any(source.is_estimated for source in sources) else 1e-7
        measured_t = sum(sum(source.measured_t.values()) for source in sources)
        if not math.isclose(steps[0]["n2o_t"], measured_t, rel_tol=tolerance, abs_tol=1e-9):
            yield f"the reconciliation starts at {steps[0]['n2o_t']:.6g} t, but the samples give {measured_t:.6g} t"
        by_year = [pair for source in sources for pair in source.reported_t.items()]
        ends = {
            "n2o_t": sum(t for _, t in by_year),
            "tco2e": sum(t * gwp_of(year, plant) for year, t in by_year),
        }
    else:
        ends = {"tco2e": result["reductions_tco2e"] or 0}
    for key, total in ends.items():
        if not math.isclose(sum(step[key] for step in steps), total, rel_tol=1e-7, abs_tol=1e-6):
            yield f"the reconciliation's steps do not add up to the result ({key})"


def _table(workbook: CalamineWorkbook, sheet_name: str) -> list[dict[str, Any]]:
    """Return the rows of a sheet's table, by heading. Its headings are the first row with several cells."""
    rows = workbook.get_sheet_by_name(sheet_name).to_python()
    first = next(index for index, row in enumerate(rows) if index >= HEADING_ROW - 2 and all(row[:2]))
    return [dict(zip(map(str, rows[first]), row, strict=True)) for row in rows[first + 1 :]]


def _figures_text(figures: tuple[Any, ...]) -> str:
    return "{:,.3f} t N2O × {:g} = {:,.0f} tCO2e".format(*figures) if figures else "nothing"


def _page_faults(pack: Path, *figures: str) -> Iterator[str]:
    page = (pack / "report.html").read_text(encoding="utf-8")
    headlines = page.partition('<div class="headlines">')[2].partition("</div>\n</div>")[0]
    for figure in figures:
        if not re.search(rf"[>(]{re.escape(figure)}[< ]", headlines):
            yield f"report.html does not show the result {figure} among its first figures"


def _settings_faults(workbook: CalamineWorkbook, plant: PlantFile) -> Iterator[str]:
    """Hold the constants on the first source's sheet Settings against the plant file and the regulation."""
    expected = {
        "gwp_n2o": plant.general.get("gwp"),
        "capacity_t": plant.general.get("design_capacity_t"),
        "oxygen_in_air": 0.2095,
        "substitute_sds": 2,
        "substitute_flow": plant.eu_ets.get("substitute_flow_nm3_per_h"),
        "unabated_n2o": plant.eu_ets.get("unabated_n2o_mg_nm3"),
    }
    for row in _table(workbook, "Settings"):
        name, value = row["Name in formulas"], row["Value"]
        if value != expected.get(name, value):
            yield f"the workbook's sheet Settings has {name} = {value}, in place of {expected[name]}"


def _formula_faults(pack: Path) -> Iterator[str]:
    """Yield the formulas of an EU ETS workbook that hold a number. All its constants are cells, so none should."""
    with zipfile.ZipFile(pack / "report.xlsx") as archive:
        for member in archive.namelist():
            if member.startswith("xl/worksheets/"):
                formulas = "\n".join(_FORMULA.findall(archive.read(member).decode()))
                for formula in sorted(set(_ROW_NUMBER.sub("1", formulas).splitlines())):
                    readable = formula.replace("&gt;", ">").replace("&lt;", "<").replace("&quot;", '"')
                    if re.search(r"\d", _NOT_A_FACTOR.sub("", readable)):
                        yield f"a formula of the workbook has a number in it: ={readable[:200]}"
