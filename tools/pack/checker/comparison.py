"""Compares the hours in the workbook and in hours.csv with the hours recalculated from the samples.

Each value in the workbook must equal the recalculated value, or be explained by a correction or an import.
hours.csv must equal the workbook. A value is identified by a name, such as "n2o", and a kind: "" for the
mean while the plant ran, "at least" for the lower bound of an over-range mean, or "while stopped".
"""

import csv
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from central.recalculation.samples import milliseconds
from central.recalculation.site import Json
from tools.pack.checker.chains import HOUR_MS
from tools.pack.checker.corrections import SampleCorrections
from tools.pack.checker.hours import CENTRAL_UNITS, REMARK_ASSUMED_OPERATING, REMARK_ESTIMATED, Hour

_HEADING_ROW = 4  # of a sheet of hours, counted from 1
# The suffix that each kind of value adds to a name in hours.csv and imports.csv.
_CSV_SUFFIXES = {"": "", "at least": "_at_least", "while stopped": "_stopped"}
_PRODUCTION_TOTALS = ("acid_t", "solution_t")
# The values that central can calculate from imports of other names.
_CALCULATED_FROM_IMPORTS = {
    "acid_production": _PRODUCTION_TOTALS,
    "operating": ("operating_hours", "ammonia_flow", "acid_production", *_PRODUCTION_TOTALS),
}
_UNSIGNED_HOUR = Hour({}, {}, set(), [])  # is used for an hour that has no signed record


def time_text(time_ms: float) -> str:
    """Format milliseconds since 1970 as an ISO 8601 time in UTC."""
    return datetime.fromtimestamp(time_ms / 1000, UTC).isoformat().replace("+00:00", "Z")


def read_csv(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def _cell_number(cell: Any) -> float:
    """Return the number in a cell, or NaN if the cell is empty."""
    return math.nan if cell in ("", None) else float(cell)


def _are_equal(one: float, other: float) -> bool:
    """Return whether two values are equal apart from rounding, or are both missing."""
    return math.isclose(one, other, rel_tol=1e-8, abs_tol=1e-8) or (math.isnan(one) and math.isnan(other))


def _value_text(value: float) -> str:
    return "nothing" if math.isnan(value) else f"{value:.10g}"


def _column_letters(column: int | None) -> str:
    """Return a spreadsheet's letters for a column: "A" for 0, "AA" for 26, and "" for None."""
    if column is None:
        return ""
    last_letter = chr(ord("A") + column % 26)
    if column < 26:
        return last_letter
    return chr(ord("A") + column // 26 - 1) + last_letter


class Comparison:
    """Compares one gateway's sheet of hours, and its hours.csv, with the recalculated hours.

    `folder` is the gateway's folder in the pack, and `source` is its part of pack.json. `hindsight` holds its
    corrections.
    """

    def __init__(
        self, pack: Path, folder: Path, source: Json, sheet: list[list[Any]], hindsight: SampleCorrections
    ) -> None:
        # `faults` fills this: a description of each input that no signature proves, and its hours.
        self.unsigned_inputs = defaultdict[str, list[int]](list)
        self._source = source
        self._corrections = hindsight
        self._columns: dict[tuple[str, str], int] = {}  # the sheet's column for each name and kind
        for column, heading in enumerate(sheet[_HEADING_ROW - 1]):
            if match := re.fullmatch(r"(\w+) ?(at least|while stopped|)(?: \((.+)\))?", str(heading)):
                name, kind, unit = match.groups(default="")
                if unit == CENTRAL_UNITS.get(name):
                    self._columns.setdefault((name, kind), column)
        self._sheet_rows: dict[int, tuple[int, list[Any]]] = {}  # by the hour's start: row number and cells
        for number, row in enumerate(sheet[_HEADING_ROW:], _HEADING_ROW + 1):
            start_ms = round(datetime.fromisoformat(str(row[0])).replace(tzinfo=UTC).timestamp()) * 1000
            if start_ms in self._sheet_rows:
                raise ValueError(f"{source['sheet']}: row {number} repeats the hour {time_text(start_ms)}")
            self._sheet_rows[start_ms] = number, row
        # By the hour's start, which is in the first column.
        self._csv_rows = {
            milliseconds(next(iter(row.values()))): row for row in read_csv(pack / source["hours"])
        }
        self._imports = defaultdict[tuple[str, int], list[dict[str, str]]](list)  # by name and hour's start
        if source["gateway"]:
            self._read_imports(folder / "imports.csv")

    def _read_imports(self, path: Path) -> None:
        """List each imported value under every hour that it overlaps."""
        first_hour_ms = min(self._sheet_rows, default=0)
        for imported in read_csv(path):
            start_ms, end_ms = milliseconds(imported["start"]), milliseconds(imported["end"])
            for hour_ms in range(start_ms - (start_ms - first_hour_ms) % HOUR_MS, end_ms, HOUR_MS):
                self._imports[imported["name"], hour_ms].append(imported)

    def faults(self, hours: dict[int, Hour]) -> Iterator[str]:
        """Yield a message for each fault in the recalculated hours, and for each value that differs."""
        for start_ms in sorted({*hours, *self._sheet_rows, *self._csv_rows}):
            hour = hours.get(start_ms, _UNSIGNED_HOUR)
            when = time_text(start_ms)
            for remark in hour.remarks:
                self.unsigned_inputs[remark].append(start_ms)
            if hour.faults:
                yield from (f"the hour {when}: {fault}" for fault in hour.faults)
            elif start_ms not in self._sheet_rows:
                yield f"the hour {when} is missing from the workbook's sheet {self._source['sheet']}"
            else:
                if hour is _UNSIGNED_HOUR:
                    self.unsigned_inputs["no signed record"].append(start_ms)
                yield from (f"the hour {when}: {fault}" for fault in self._row_faults(start_ms, hour))

    def _row_faults(self, start_ms: int, hour: Hour) -> Iterator[str]:
        """Compare every value of one hour."""
        row_number, row = self._sheet_rows[start_ms]
        csv_row = self._csv_rows.get(start_ms, {})
        cells = {key: _cell_number(row[column]) for key, column in self._columns.items()}
        for name, kind in {**cells, **hour.values}:
            if name == "operating" and kind:
                continue
            name_settings = self._source["names"][name]
            in_workbook = cells.get((name, kind), math.nan)
            if kind:
                in_csv = _cell_number(csv_row.get(name + _CSV_SUFFIXES[kind]))
            else:  # hours.csv has the means under the plant file's headings, and in its units
                factor, offset = name_settings["plant_file_to_unit"]
                in_csv = _cell_number(csv_row.get(name_settings["heading"])) * factor + offset
            recalculated = self._on_reported_basis(name, kind, hour, cells)
            if not (
                REMARK_ESTIMATED in hour.remarks
                or _are_equal(in_workbook, recalculated)
                or self._is_explained(name, kind, start_ms, hour, in_workbook, recalculated)
            ):
                label = f"{name} {kind}".strip()
                cell = (
                    f"{self._source['sheet']}!{_column_letters(self._columns.get((name, kind)))}{row_number}"
                )
                yield (
                    f"{label} is {_value_text(in_workbook)} in the workbook's cell {cell}, "
                    f"but the samples and imports give {_value_text(recalculated)}"
                )
            elif not _are_equal(in_workbook, in_csv):
                yield (
                    f"{name} is {_value_text(in_csv)} in {self._source['hours']}, "
                    f"but {_value_text(in_workbook)} in the workbook"
                )

    def _on_reported_basis(
        self, name: str, kind: str, hour: Hour, cells: dict[tuple[str, str], float]
    ) -> float:
        """Return a recalculated value, wet or dry as the plant file states. NaN means that there is none.

        The water content is taken from the workbook, where it is checked like any other value.
        """
        value = hour.values.get((name, kind), math.nan)
        measured_basis = hour.bases.get(name)
        reported_basis = self._source["names"][name]["basis"]
        if (name, measured_basis) == ("stack_pressure", "gauge"):  # only an absolute pressure can be used
            return math.nan
        if {measured_basis, reported_basis} != {"wet", "dry"} or self._source["all_wet"]:
            return value
        stopped_kind = "while stopped" if "h2o" in hour.bases else ""  # imported h2o has only one kind
        h2o_kinds = {"": [""], "at least": ["", stopped_kind], "while stopped": [stopped_kind]}[kind]
        for h2o_kind in h2o_kinds:
            h2o_percent = cells.get(("h2o", h2o_kind), math.nan)
            if 0 <= h2o_percent < 99:
                dry_share = 1 - h2o_percent / 100
                # Drying lowers a flow, and raises a concentration.
                if name.endswith("_flow") == (reported_basis == "dry"):
                    return value * dry_share
                return value / dry_share
        return math.nan

    def _is_explained(
        self, name: str, kind: str, start_ms: int, hour: Hour, in_workbook: float, recalculated: float
    ) -> bool:
        """Return whether a correction or an import explains a value that the samples do not give."""
        if not self._source["gateway"]:  # a pack that was made from hours files has no samples
            return True
        if name == "operating":
            corrections = self._corrections.corrections(start_ms, start_ms + 1, "operating")
            if corrections:
                return _are_equal(in_workbook, corrections[-1]["share"])
        # An import may only fill a gap. It never replaces a measured value.
        is_gap = math.isnan(recalculated) or (
            name == "operating" and REMARK_ASSUMED_OPERATING in hour.remarks
        )
        return is_gap and self._is_imported(name, kind, start_ms, in_workbook)

    def _is_imported(self, name: str, kind: str, start_ms: int, in_workbook: float) -> bool:
        """Return whether imports.csv supports a value, and note in `unsigned_inputs` which files it came from."""
        rows = self._imports.get((name + _CSV_SUFFIXES[kind], start_ms), [])
        if kind == "while stopped" and not rows:  # imported rows of less than an hour give this mean too
            rows = self._imports.get((name, start_ms), [])
        if kind and not rows:
            return False
        comparable_bases = ("", self._source["names"][name]["basis"])
        values = [float(row["value"]) for row in rows if row["basis"] in comparable_bases]
        if (
            values
            and (name != "operating" or len(values) == 1)
            and not _is_possible_mean(in_workbook, values)
        ):
            return False
        if not rows:
            rows = []  # a new list, because it is extended
            for other_name in _CALCULATED_FROM_IMPORTS.get(name, ()):
                rows += self._imports.get((other_name, start_ms), [])
        for file in {row["file"] for row in rows}:
            self.unsigned_inputs[f"{name} imported from {file}"].append(start_ms)
        return bool(rows) and not math.isnan(in_workbook)


def _is_possible_mean(mean: float, values: list[float]) -> bool:
    """Return whether `mean` lies between the smallest and the largest of the values."""
    return _are_equal(mean, min(max(mean, min(values)), max(values)))
