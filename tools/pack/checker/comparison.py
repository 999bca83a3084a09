"""Holds the hours in the workbook and in hours.csv against those that the samples give."""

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
from tools.pack.checker.hours import ASSUMED, CENTRAL_UNITS, NOT_SEEN, Hour

_HEADING_ROW = 4
_KINDS = {"": "", "at least": "_at_least", "while stopped": "_stopped"}  # in the workbook, and in hours.csv
_TOTALS = ("acid_t", "solution_t")
_IMPORTS_BEHIND = {"acid_production": _TOTALS, "operating": ("ammonia_flow", "acid_production", *_TOTALS)}
_NO_HOUR = Hour({}, {}, set(), [])


def time_text(time_ms: float) -> str:
    return datetime.fromtimestamp(time_ms / 1000, UTC).isoformat().replace("+00:00", "Z")


def read_csv(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def _number(cell: Any) -> float:
    return math.nan if cell in ("", None) else float(cell)


def _same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-8, abs_tol=1e-8) or (math.isnan(one) and math.isnan(other))


def _shown(value: float) -> str:
    return "nothing" if math.isnan(value) else f"{value:.10g}"


class Comparison:
    def __init__(
        self, pack: Path, folder: Path, source: Json, sheet: list[list[Any]], hindsight: SampleCorrections
    ) -> None:
        self.typed = defaultdict[str, list[int]](list)  # what rests on no signature, and its hours
        self._source, self._hindsight = source, hindsight
        self._columns: dict[tuple[str, str], int] = {}
        for place, heading in enumerate(sheet[_HEADING_ROW - 1]):
            found = re.fullmatch(r"(\w+) ?(at least|while stopped|)(?: \((.+)\))?", str(heading))
            if found and (found[3] or "") == CENTRAL_UNITS.get(found[1]):
                self._columns.setdefault((found[1], found[2]), place)
        self._rows: dict[int, tuple[int, list[Any]]] = {}
        for number, row in enumerate(sheet[_HEADING_ROW:], _HEADING_ROW + 1):
            start_ms = round(datetime.fromisoformat(str(row[0])).replace(tzinfo=UTC).timestamp()) * 1000
            if self._rows.setdefault(start_ms, (number, row))[0] != number:
                raise ValueError(f"{source['sheet']}: row {number} repeats the hour {time_text(start_ms)}")
        self._lines = {
            milliseconds(next(iter(row.values()))): row for row in read_csv(pack / source["hours"])
        }
        self._imports = defaultdict[tuple[str, int], list[dict[str, str]]](list)
        first_ms = min(self._rows, default=0)
        for own in read_csv(folder / "imports.csv") if source["gateway"] else ():
            start_ms, end_ms = milliseconds(own["start"]), milliseconds(own["end"])
            for hour_ms in range(start_ms - (start_ms - first_ms) % HOUR_MS, end_ms, HOUR_MS):
                self._imports[own["name"], hour_ms].append(own)

    def faults(self, hours: dict[int, Hour]) -> Iterator[str]:
        for start_ms in sorted({*hours, *self._rows, *self._lines}):
            hour, when = hours.get(start_ms, _NO_HOUR), time_text(start_ms)
            for remark in hour.remarks:
                self.typed[remark].append(start_ms)
            if hour.faults:
                yield from (f"the hour {when}: {fault}" for fault in hour.faults)
            elif start_ms not in self._rows:
                yield f"the hour {when} is missing from the workbook's sheet {self._source['sheet']}"
            else:
                if hour is _NO_HOUR:
                    self.typed["no signed record"].append(start_ms)
                yield from (f"the hour {when}: {fault}" for fault in self._row_faults(start_ms, hour))

    def _row_faults(self, start_ms: int, hour: Hour) -> Iterator[str]:
        (number, row), line = self._rows[start_ms], self._lines.get(start_ms, {})
        cells = {key: _number(row[place]) for key, place in self._columns.items()}
        for name, kind in {**cells, **hour.values}:
            if name == "operating" and kind:
                continue
            own, stated = self._source["names"][name], cells.get((name, kind), math.nan)
            factor, offset = (1, 0) if kind else own["plant_file_to_unit"]
            in_file = _number(line.get(name + _KINDS[kind] if kind else own["heading"])) * factor + offset
            signed = self._on_its_basis(name, kind, hour, cells)
            if not (
                NOT_SEEN in hour.remarks
                or _same(stated, signed)
                or self._is_typed(name, kind, start_ms, hour, stated, signed)
            ):
                place = self._columns.get((name, kind))
                letters = "" if place is None else chr(64 + place // 26) * (place > 25) + chr(65 + place % 26)
                what = f"{name} {kind}".strip()
                yield (
                    f"{what} is {_shown(stated)} in the workbook's cell {self._source['sheet']}!{letters}{number}, "
                    f"but the samples and imports give {_shown(signed)}"
                )
            elif not _same(stated, in_file):
                yield f"{name} is {_shown(in_file)} in {self._source['hours']}, but {_shown(stated)} in the workbook"

    def _on_its_basis(self, name: str, kind: str, hour: Hour, cells: dict[tuple[str, str], float]) -> float:
        """Wet or dry, as the plant file has it. The hour's h2o is checked like any other cell."""
        value, basis, wanted = (
            hour.values.get((name, kind), math.nan),
            hour.bases.get(name),
            self._source["names"][name]["basis"],
        )
        if (name, basis) == ("stack_pressure", "gauge"):
            return math.nan
        if {basis, wanted} != {"wet", "dry"} or self._source["all_wet"]:
            return value
        of_stop = ["while stopped"] if "h2o" in hour.bases else [""]  # imported h2o has only the one
        kinds = {"": [""], "at least": ["", *of_stop], "while stopped": of_stop}[kind]
        waters = [cells.get(("h2o", own), math.nan) for own in kinds]
        if not (waters := [own for own in waters if 0 <= own < 99]):
            return math.nan
        dry_share = 1 - waters[0] / 100
        return value * dry_share if name.endswith("_flow") == (wanted == "dry") else value / dry_share

    def _is_typed(
        self, name: str, kind: str, start_ms: int, hour: Hour, stated: float, signed: float
    ) -> bool:
        """Whether a correction or an import accounts for a value that the samples do not give."""
        if not self._source["gateway"]:
            return True
        if name == "operating" and (
            shares := self._hindsight.corrections(start_ms, start_ms + 1, "operating")
        ):
            return _same(stated, shares[-1]["share"])
        if not (math.isnan(signed) or (name == "operating" and ASSUMED in hour.remarks)):
            return False
        rows = self._imports.get((name + _KINDS[kind], start_ms), [])
        if kind == "while stopped" and not rows:  # imported rows of less than an hour give that mean too
            rows = self._imports.get((name, start_ms), [])
        if kind and not rows:
            return False
        values = [
            float(own["value"]) for own in rows if own["basis"] in ("", self._source["names"][name]["basis"])
        ]
        if values and (name != "operating" or len(values) == 1) and not _is_among(stated, values):
            return False
        rows = rows or [
            own for other in _IMPORTS_BEHIND.get(name, ()) for own in self._imports.get((other, start_ms), [])
        ]
        for file in {own["file"] for own in rows}:
            self.typed[f"{name} imported from {file}"].append(start_ms)
        return bool(rows) and not math.isnan(stated)


def _is_among(mean: float, values: list[float]) -> bool:
    return _same(mean, min(max(mean, min(values)), max(values)))
