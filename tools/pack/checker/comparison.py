"""Compares the hours in the workbook and in hours.csv with the hours recalculated from the samples.

Each value in the workbook must equal the recalculated value, or be explained by a correction or an import.
hours.csv must equal the workbook. A value is identified by a name, such as "n2o", and a kind: "" for the
mean while the plant ran, "at least" for the lower bound of an over-range mean, or "while stopped".
"""

import csv
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from central.recalculation.blocks import Array
from central.recalculation.samples import milliseconds
from central.recalculation.site import Json
from tools.pack.checker.corrections import SampleCorrections
from tools.pack.checker.hours import CENTRAL_UNITS, NO_OPERATING_SIGNAL, OPEN_TO_IMPORTS, Hour, blank_hour
from tools.pack.checker.imports import (
    PRODUCTION_TOTALS,
    ImportRow,
    hours_of,
    hours_run_faults,
    spread_production_t,
)
from tools.pack.checker.tonnes import HourlyInputs

HEADING_ROW = 4  # of a sheet of hours, counted from 1
# The suffix that each kind of value adds to a name in hours.csv and imports.csv.
_CSV_SUFFIXES = {"": "", "at least": "_at_least", "while stopped": "_stopped"}
# The values that central can calculate from imports of other names.
_CALCULATED_FROM_IMPORTS = {
    "acid_production": PRODUCTION_TOTALS,
    "operating": ("operating_hours", "ammonia_flow", "acid_production", *PRODUCTION_TOTALS),
}
_UNSIGNED_HOUR = blank_hour()  # is used for an hour that has no signed record
_DRIEST_SHARE = 0.8  # of a tail gas; it limits the change from wet to dry
_ESTIMATE_TOLERANCE = 0.02  # of a mean that was changed through a formula, without its raw block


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
    corrections. `measured_since_ms` says when the gateway first had each name; later imports only fill gaps.
    """

    def __init__(
        self,
        pack: Path,
        folder: Path,
        source: Json,
        sheet: list[list[Any]],
        hindsight: SampleCorrections,
        measured_since_ms: Mapping[str, float] = {},
    ) -> None:
        # `faults` fills this: a description of each input that no signature proves, and its hours.
        self.unsigned_inputs = defaultdict[str, list[int]](list)
        self.source = source
        self._corrections = hindsight
        self._measured_since_ms = measured_since_ms
        self._headings = [str(heading) for heading in sheet[HEADING_ROW - 1]]
        self._flagged = defaultdict[str, set[int]](set)  # the flags of `HourlyInputs`, each with its hours
        self._from_totals = defaultdict[str, set[int]](
            set
        )  # by name: the hours that no row of their own gives
        self._import_rows: list[ImportRow] = []
        self._columns: dict[tuple[str, str], int] = {}  # the sheet's column for each name and kind
        for column, heading in enumerate(sheet[HEADING_ROW - 1]):
            if match := re.fullmatch(r"(\w+) ?(at least|while stopped|)(?: \((.+)\))?", str(heading)):
                name, kind, unit = match.groups(default="")
                if unit == CENTRAL_UNITS.get(name):
                    self._columns.setdefault((name, kind), column)
        self._sheet_rows: dict[int, tuple[int, list[Any]]] = {}  # by the hour's start: row number and cells
        for number, row in enumerate(sheet[HEADING_ROW:], HEADING_ROW + 1):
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
        self._import_rows = read_csv(path)
        for imported in self._import_rows:
            for hour_ms in hours_of(imported, first_hour_ms):
                self._imports[imported["name"], hour_ms].append(imported)

    def column(self, heading: str) -> Array | None:
        """Return the numbers under a heading, in order of time; None if the sheet has no such column."""
        if heading not in self._headings:
            return None
        return self._numbers(self._headings.index(heading))

    def _numbers(self, column: int) -> Array:
        return np.array(
            [_cell_number(row[column]) for _, (_, row) in sorted(self._sheet_rows.items())], float
        )

    def hourly_inputs(self) -> HourlyInputs:
        """Return the workbook's hourly values, with the flags that `faults` has found for them."""
        starts_ms = np.array(sorted(self._sheet_rows), dtype=np.int64)
        flags = defaultdict[str, Array](lambda: np.zeros(len(starts_ms), bool))
        flags |= {flag: np.isin(starts_ms, list(hours)) for flag, hours in self._flagged.items()}
        return HourlyInputs(
            starts_ms, {key: self._numbers(column) for key, column in self._columns.items()}, flags
        )

    def faults(self, hours: dict[int, Hour]) -> Iterator[str]:
        """Yield a message for each fault in the recalculated hours, and for each value that differs."""
        first_ms, end_ms = milliseconds(self.source["start"]), milliseconds(self.source["end"])
        imported = {
            hour_ms
            for name, hour_ms in self._imports
            if name in CENTRAL_UNITS and first_ms <= hour_ms < end_ms
        }
        if self.source["all_wet"] and ("h2o", "") in self._columns:
            yield "pack.json leaves the values wet, although h2o is known"
        for start_ms in sorted({*hours, *imported, *self._sheet_rows, *self._csv_rows}):
            hour = hours.get(start_ms, _UNSIGNED_HOUR)
            when = time_text(start_ms)
            for remark in hour.remarks:
                self.unsigned_inputs[remark].append(start_ms)
            if hour.faults:
                yield from (f"the hour {when}: {fault}" for fault in hour.faults)
            elif start_ms not in self._sheet_rows:
                yield f"the hour {when} is missing from the workbook's sheet {self.source['sheet']}"
            else:
                if hour is _UNSIGNED_HOUR:
                    is_stated = self._corrections.corrections(start_ms, start_ms + 1, "operating")
                    remark = ", and a correction says whether the plant ran" if is_stated else ""
                    self.unsigned_inputs[f"no signed record{remark}"].append(start_ms)
                for flag in hour.flags if self.source["gateway"] else self._flags_in_csv(start_ms):
                    self._flagged[flag].add(start_ms)
                yield from (f"the hour {when}: {fault}" for fault in self._row_faults(start_ms, hour))

    def _flags_in_csv(self, start_ms: int) -> list[str]:
        """Return the flags of an hour from an hours file. Nothing in such a pack is signed."""
        row = self._csv_rows.get(start_ms, {})
        systems = [f"named_system:{name}" for name in CENTRAL_UNITS if row.get(f"{name}_system")]
        return [*row.get("flags", "").split(), *systems]

    def total_faults(self, is_hours_run_exact: bool) -> Iterator[str]:
        """Yield a message wherever the workbook does not spread the imported totals as they are."""
        inputs = self.hourly_inputs()
        starts_ms = inputs.starts_ms.tolist()
        loaded = dict(zip(starts_ms, inputs.column("operating").tolist(), strict=True))
        placed = self._from_totals["operating"] | {
            hour_ms
            for hour_ms in self._flagged[NO_OPERATING_SIGNAL]
            if ("operating", hour_ms) not in self._imports
            and len(self._imports.get(("ammonia_flow", hour_ms), ())) < 2
        }
        yield from hours_run_faults(self._import_rows, loaded, placed, is_hours_run_exact)
        if not starts_ms or not any(row["name"] in PRODUCTION_TOTALS for row in self._import_rows):
            return
        acid = dict(zip(starts_ms, inputs.column("acid_production").tolist(), strict=True))
        spread = self._from_totals["acid_production"]
        known = {
            hour_ms: rate for hour_ms, rate in acid.items() if hour_ms not in spread and not math.isnan(rate)
        }
        as_used = self.column("operating as used")
        used = loaded if as_used is None else dict(zip(starts_ms, as_used.tolist(), strict=True))
        # Production is spread before it can itself show a stop, so either set of shares may have been used.
        by_shares = [
            (shares, spread_production_t(self._import_rows, shares, known, starts_ms[0]))
            for shares in (used, loaded)
        ]
        first_ms, end_ms = milliseconds(self.source["start"]), milliseconds(self.source["end"])
        for hour_ms in starts_ms:
            totals = [row for name in PRODUCTION_TOTALS for row in self._imports.get((name, hour_ms), ())]
            is_cut = any(
                milliseconds(row["start"]) < first_ms or end_ms < milliseconds(row["end"]) for row in totals
            )
            if hour_ms in known or is_cut or not used[hour_ms] > 0:
                continue
            rates = [
                tonnes.get(hour_ms, 0) / shares[hour_ms]
                for shares, tonnes in by_shares
                if shares[hour_ms] > 0
            ]
            if not _is_possible_mean(np.nan_to_num(acid[hour_ms]), rates):
                yield (
                    f"the hour {time_text(hour_ms)}: acid_production is {_value_text(acid[hour_ms])} in the "
                    f"workbook, but the totals in imports.csv give {_value_text(rates[0])}"
                )

    def _row_faults(self, start_ms: int, hour: Hour) -> Iterator[str]:
        """Compare every value of one hour."""
        row_number, row = self._sheet_rows[start_ms]
        csv_row = self._csv_rows.get(start_ms, {})
        cells = {key: _cell_number(row[column]) for key, column in self._columns.items()}
        imported = [(name, "") for name in CENTRAL_UNITS if (name, start_ms) in self._imports]
        for name, kind in dict.fromkeys([*cells, *hour.values, *imported]):
            if name == "operating" and kind:
                continue
            name_settings = self.source["names"][name]
            in_workbook = cells.get((name, kind), math.nan)
            if kind:
                in_csv = _cell_number(csv_row.get(name + _CSV_SUFFIXES[kind]))
            else:  # hours.csv has the means under the plant file's headings, and in its units
                factor, offset = name_settings["plant_file_to_unit"]
                in_csv = _cell_number(csv_row.get(name_settings["heading"])) * factor + offset
            recalculated = self._on_reported_basis(name, kind, hour, cells)
            if name == "operating" and (
                stated := self._corrections.corrections(start_ms, start_ms + 1, name)
            ):
                recalculated = stated[-1]["share"]
                is_right = _are_equal(in_workbook, recalculated) or (hour is _UNSIGNED_HOUR and not csv_row)
            elif math.isnan(recalculated) and (
                imported_value := self._hourly_import(name, kind, start_ms, cells)
            ):
                recalculated = imported_value[0]
                is_right = _are_equal(in_workbook, recalculated) and self._is_imported(
                    name, kind, start_ms, None
                )
            else:
                is_right = _are_equal(in_workbook, recalculated)
            if not (
                is_right
                or (name in hour.estimated and _is_near_estimate(kind, in_workbook, recalculated))
                or self._is_explained(name, kind, start_ms, hour, in_workbook, recalculated)
            ):
                label = f"{name} {kind}".strip()
                cell = (
                    f"{self.source['sheet']}!{_column_letters(self._columns.get((name, kind)))}{row_number}"
                )
                yield (
                    f"{label} is {_value_text(in_workbook)} in the workbook's cell {cell}, "
                    f"but the samples and imports give {_value_text(recalculated)}"
                )
            elif not _are_equal(in_workbook, in_csv):
                yield (
                    f"{name} is {_value_text(in_csv)} in {self.source['hours']}, "
                    f"but {_value_text(in_workbook)} in the workbook"
                )

    def _on_reported_basis(
        self, name: str, kind: str, hour: Hour, cells: dict[tuple[str, str], float]
    ) -> float:
        """Return a recalculated value, wet or dry as the plant file states. NaN means that there is none.

        The water content is taken from the workbook, where it is checked like any other value.
        """
        basis = None if self.source["all_wet"] else self.source["names"][name]["basis"]
        return on_basis(name, kind, hour, basis, cells)

    def _hourly_import(
        self, name: str, kind: str, start_ms: int, cells: dict[tuple[str, str], float]
    ) -> list[float]:
        """Return the value that an imported row of this whole hour gives, in a list. It is empty if none does."""
        rows = self._imports.get((name + _CSV_SUFFIXES[kind], start_ms), [])
        if len(rows) != 1 or hours_of(rows[0], start_ms) != {start_ms: 1.0} or (kind and name != "n2o"):
            return []
        imported = Hour({(name, kind): float(rows[0]["value"])}, {name: rows[0]["basis"]}, set(), [])
        return [self._on_reported_basis(name, kind, imported, cells)]

    def _is_explained(
        self, name: str, kind: str, start_ms: int, hour: Hour, in_workbook: float, recalculated: float
    ) -> bool:
        """Return whether a correction or an import explains a value that the samples do not give."""
        if not self.source["gateway"]:  # a pack that was made from hours files has no samples
            return True
        if name == "operating" and self._corrections.corrections(start_ms, start_ms + 1, "operating"):
            return False
        # An import may only fill a gap. It never replaces a measured value.
        is_gap = math.isnan(recalculated) or (name == "operating" and OPEN_TO_IMPORTS in hour.flags)
        return is_gap and self._is_imported(name, kind, start_ms, in_workbook)

    def _is_imported(self, name: str, kind: str, start_ms: int, in_workbook: float | None) -> bool:
        """Return whether imports.csv supports a value, and note where it came from. None is known to match."""
        rows = self._imports.get((name + _CSV_SUFFIXES[kind], start_ms), [])
        if kind == "while stopped" and not rows:  # imported rows of less than an hour give this mean too
            rows = self._imports.get((name, start_ms), [])
        if in_workbook is not None and (
            math.isnan(in_workbook) or not self._may_follow(name, rows, in_workbook)
        ):
            return False
        if not rows and not kind:
            others = _CALCULATED_FROM_IMPORTS.get(name, ())
            rows = [row for other in others for row in self._imports.get((other, start_ms), [])]
            if name == "operating" and not _may_show_share(rows, in_workbook or 0):
                return False
            if name != "operating" or any(row["name"] == "operating_hours" for row in rows):
                self._from_totals[name].add(start_ms)
        for file in {row["file"] for row in rows}:
            self.unsigned_inputs[f"{name} imported from {file}"].append(start_ms)
        if not kind and start_ms >= self._measured_since_ms.get(name, math.inf):
            self._flagged[f"imported:{name}"].add(start_ms)
            in_csv = self._csv_rows.get(start_ms, {}).get(f"{name}_system")  # format 1 has it only there
            if all(row.get("system", in_csv) for row in rows):
                self._flagged[f"named_system:{name}"].add(start_ms)
        return bool(rows)

    def _may_follow(self, name: str, rows: list[ImportRow], mean: float) -> bool:
        """Return whether a mean can come from imported rows that are shorter than an hour."""
        values = [float(row["value"]) for row in rows]
        if any(row["basis"] not in ("", self.source["names"][name]["basis"]) for row in rows):
            values = [value * factor for value in values for factor in (_DRIEST_SHARE, 1 / _DRIEST_SHARE)]
        return not values or (name == "operating" and len(values) > 1) or _is_possible_mean(mean, values)


def on_basis(
    name: str, kind: str, hour: Hour, basis: str | None, water: Mapping[tuple[str, str], float]
) -> float:
    """Return an hour's value as wet or dry gas, or NaN. `water` holds h2o. No `basis` leaves it as it is."""
    value = hour.values.get((name, kind), math.nan)
    measured_basis = hour.bases.get(name)
    if (name, measured_basis) == ("stack_pressure", "gauge"):  # only an absolute pressure can be used
        return math.nan
    if {measured_basis, basis} != {"wet", "dry"}:
        return value
    stopped_kind = "while stopped" if "h2o" in hour.bases else ""  # imported h2o has only one kind
    for h2o_kind in {"": [""], "at least": ["", stopped_kind], "while stopped": [stopped_kind]}[kind]:
        h2o_percent = water.get(("h2o", h2o_kind), math.nan)
        if 0 <= h2o_percent < 99:
            dry_share = 1 - h2o_percent / 100
            # Drying lowers a flow, and raises a concentration.
            return value * dry_share if name.endswith("_flow") == (basis == "dry") else value / dry_share
    return math.nan


def _may_show_share(rows: list[ImportRow], share: float) -> bool:
    """Return whether imports can give an operating share: hours run, ammonia that flows or not, or no acid."""
    ammonia = [float(row["value"]) for row in rows if row["name"] == "ammonia_flow"]
    if any(row["name"] == "operating_hours" for row in rows) or (share and ammonia):
        return True
    # Which reading of ammonia is an idle meter is one of central's decisions, but no acid must mean 0 t.
    return bool(ammonia) or (not share and any(float(row["value"]) == 0 for row in rows))


def _is_near_estimate(kind: str, in_workbook: float, estimate: float) -> bool:
    """Return whether a value agrees with an estimate. A lower bound may be higher, as that raises the tonnes."""
    if kind == "at least":
        return not in_workbook < estimate / 2 and not math.isnan(in_workbook)
    return math.isclose(in_workbook, estimate, rel_tol=_ESTIMATE_TOLERANCE) or (
        bool(kind) and math.isnan(estimate)
    )


def _is_possible_mean(mean: float, values: list[float]) -> bool:
    """Return whether `mean` lies between the smallest and the largest of the values."""
    return _are_equal(mean, min(max(mean, min(values)), max(values)))
