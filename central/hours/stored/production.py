"""Spreads production by shift or day over the hours in which the plant ran."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from central.findings import Finding
from central.hours.stored.columns import Column, about_hours, is_imported
from central.imports.ledger import Imported
from central.imports.values import ACID_T, SOLUTION_T, STRENGTH, Value, overlapping
from central.plant.names import HOUR_S, Floats, Integers, Mask
from config.times import iso_utc

_STRENGTH_HOLDS_S = 7 * 86_400
_AGREEMENT = 0.02
_SIGNS_OF_RUNNING = ("ammonia_flow", "stack_flow", "reactor_gas_flow", "air_primary", "n2o")
_REMARKS = {
    "strength_missing": "{} cannot be used: no lab strength falls in them or in the week before. Import one.",
    "production_unplaced": "Of {}, {t:,.1f} t are not counted: they fall in hours of which nothing shows that "
    "the plant ran. Import those hours with operating or ammonia_flow.",
    "production_while_stopped": "{} report {t:,.1f} t, but the plant was stopped throughout. They are not counted.",
    "production_differs": "{} differ by over 2 % from the hourly production, by {t:+,.1f} t in all. The hourly "
    "values are used.",
}


def spread_production(
    acid: Column, operating: Floats, starts: Integers, imported: Imported
) -> Iterator[Finding]:
    """Hours that have a value keep it, and the rest of each total goes to the others, by the time run."""
    given, added_t = acid.known, np.full(len(starts), np.nan)
    remarks: defaultdict[str, list[tuple[Value, float]]] = defaultdict(list)
    for total in imported.values.get(ACID_T, ()):
        acid_t, origin = _as_pure_acid(total, imported)
        rows = slice(*np.searchsorted(starts, (total.start_s - HOUR_S + 1, total.end_s)))
        if math.isnan(acid_t):
            remarks["strength_missing"].append((total, 0.0))
            continue
        inside_s = np.minimum(starts[rows] + HOUR_S, total.end_s) - np.maximum(starts[rows], total.start_s)
        seen = ~np.isnan(operating[rows])
        run_h = np.where(seen, operating[rows], 0) * inside_s / HOUR_S
        # Unknown hours take their share. Giving it to the others would lower their emission factor.
        unknown_h = (total.end_s - total.start_s - int(inside_s[seen].sum())) / HOUR_S
        is_open = seen & ~given[rows]
        open_h = float(run_h[is_open].sum()) + unknown_h
        rest_t = acid_t - float((acid.values[rows] * run_h)[given[rows]].sum())
        if not open_h or rest_t < 0:
            if abs(rest_t) > _AGREEMENT * acid_t:
                remarks["production_differs" if run_h.any() else "production_while_stopped"].append(
                    (total, rest_t)
                )
            continue
        if unknown_h and rest_t:
            remarks["production_unplaced"].append((total, rest_t * unknown_h / open_h))
        added_t[rows][is_open] = np.nan_to_num(added_t[rows][is_open]) + rest_t * run_h[is_open] / open_h
        acid.origins[rows][is_open], acid.reasons[rows][is_open] = f"{origin}, spread", ""
    filled = ~np.isnan(added_t)
    acid.values[filled] = added_t[filled] / np.where(operating[filled] > 0, operating[filled], 1)
    for code, found in remarks.items():
        first = found[0][0]
        place = f"row {first.file_row} of {imported.sources[first.source].file}, {iso_utc(first.start_s)}"
        which = f"{len(found):,} production figures (the first: {place})"
        yield Finding("warning", code, _REMARKS[code].format(which, t=sum(tonnes for _, tonnes in found)))


def idle_hours(imported: Imported, offset_s: int) -> dict[int, str]:
    """The hours throughout which, by the imports, no acid was made; and the file that says so."""
    seconds: defaultdict[int, int] = defaultdict(int)
    files = {}
    for total in (own for own in imported.values.get(ACID_T, ()) if not own.value):
        for hour in range(total.start_s - (total.start_s - offset_s) % HOUR_S, total.end_s, HOUR_S):
            seconds[hour] += min(total.end_s, hour + HOUR_S) - max(total.start_s, hour)
            files[hour] = imported.sources[total.source].file
    return {hour: file for hour, file in files.items() if seconds[hour] >= HOUR_S}


def stop_idle_hours(
    columns: dict[str, Column], is_blind: Mask, starts: Integers, idle: dict[int, str]
) -> Iterator[Finding]:
    """Where the gateway saw nothing and no other import speaks, a production of 0 t shows a stopped plant."""
    operating, acid = columns["operating"], columns.get("acid_production")
    files = np.array([idle.get(hour, "") for hour in starts.tolist()], dtype=object)
    if acid:
        files = np.where(acid.known, np.where(acid.values == 0, acid.origins, ""), files)
    rows = is_blind & (files != "") & (operating.values != 0)
    if rows.any():
        for name in columns.keys() & {"operating", *_SIGNS_OF_RUNNING}:
            rows &= ~is_imported(columns[name].origins)
    if rows.any():
        operating.values[rows], operating.origins[rows] = 0.0, files[rows]
        message = (
            "The plant counts as stopped in {}: the gateway read nothing, and the imported production is 0 t."
        )
        advice = " If it did run, mend the import or use `n2ogw central correct operating`."
        yield about_hours("warning", "stopped_by_import", message + advice, starts[rows], "operating")


def _as_pure_acid(total: Value, imported: Imported) -> tuple[float, str]:
    file = imported.sources[total.source].file
    if total.name != SOLUTION_T or not total.value:
        return total.value, file
    samples = _samples_for(total, imported.values.get(STRENGTH, []))
    if not samples:
        return math.nan, file
    percent = sum(sample.value for sample in samples) / len(samples)
    return total.value * percent / 100, f"{file} × {imported.sources[samples[-1].source].file}"


def _samples_for(total: Value, samples: list[Value]) -> Sequence[Value]:
    """Those taken during the shift, or else the last one before it."""
    before = total._replace(start_s=total.start_s - _STRENGTH_HOLDS_S, end_s=total.start_s)
    return overlapping(samples, total) or overlapping(samples, before)[-1:]
