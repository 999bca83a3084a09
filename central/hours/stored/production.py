"""Spreads production by shift or day over the hours in which the plant ran."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from central.findings import Finding
from central.hours.provenance import Provenance
from central.hours.stored.columns import HourColumn, about_hours
from central.imports.log import ImportsInForce
from central.imports.values import ACID_T, SOLUTION_T, STRENGTH, ImportedValue, overlapping
from central.operation import GAS_FLOWS
from central.plant.names import HOUR_S, Floats, Integers, Mask
from config.numbers import format_number
from config.times import iso_utc

_STRENGTH_HOLDS_S = 7 * 86_400
_AGREEMENT = 0.02
_REMARKS = {
    "strength_missing": "{} cannot be used: no lab strength falls in them or in the week before. Import one.",
    "production_unplaced": "Of {}, {t} t are not counted: they fall in hours of which nothing shows that "
    "the plant ran. Import those hours with operating or ammonia_flow.",
    "production_while_stopped": "{} report {t} t, but the plant was stopped throughout. They are not counted.",
    "production_differs": "{} differ by over 2 % from the hourly production, by {t} t in all. The hourly "
    "values are used.",
}


def spread_production(
    acid: HourColumn, operating: Floats, starts: Integers, imported: ImportsInForce
) -> Iterator[Finding]:
    """Fill the hours of `acid` that have no value. What is left of each total is shared by the time run."""
    totals = imported.values.get(ACID_T, [])
    if not totals:
        return
    pure = [_as_pure_acid(total, imported) for total in totals]
    acid_t = np.array([tonnes for tonnes, _ in pure])
    total_starts, total_ends = _edges_s(totals)
    # A piece is the time that one total and one hour share.
    total, row = _pieces(total_starts, total_ends, starts)
    inside_s = np.minimum(starts[row] + HOUR_S, total_ends[total]) - np.maximum(
        starts[row], total_starts[total]
    )

    def by_total(by_piece: Floats) -> Floats:
        return np.bincount(total, by_piece, len(totals)).astype(float)

    is_seen = ~np.isnan(operating[row])
    run_h = np.where(is_seen, operating[row], 0) * inside_s / HOUR_S
    # Unknown hours take their share. Giving it to the others would lower their emission factor.
    unknown_h = (total_ends - total_starts - by_total(inside_s * is_seen * 1.0)) / HOUR_S
    is_open = is_seen & ~acid.known[row]
    open_h = by_total(run_h * is_open) + unknown_h
    rest_t = acid_t - by_total(np.nan_to_num(acid.values[row]) * run_h)
    is_spread = (open_h > 0) & (rest_t >= 0)
    t_per_h = rest_t / np.where(is_spread, open_h, np.nan)

    gets = is_open & is_spread[total]
    added_t = np.bincount(row[gets], (t_per_h[total] * run_h)[gets], len(starts))
    filled, origins = np.zeros(len(starts), dtype=bool), np.full(len(starts), "", dtype=object)
    filled[row[gets]] = True
    origins[row[gets]] = np.array([f"{origin}, spread" for _, origin in pure], dtype=object)[total[gets]]
    acid.values[filled] = added_t[filled] / np.where(operating[filled] > 0, operating[filled], 1)
    acid.reasons[filled] = ""
    acid.mark(filled, origins[filled], Provenance.IMPORTED | Provenance.SPREAD)

    differs, ran = ~is_spread & (np.abs(rest_t) > _AGREEMENT * acid_t), by_total(run_h) > 0
    for code, which, tonnes in (
        ("strength_missing", np.isnan(acid_t), np.zeros(len(totals))),
        ("production_unplaced", t_per_h * unknown_h > 0, t_per_h * unknown_h),
        ("production_while_stopped", differs & ~ran, rest_t),
        ("production_differs", differs & ran, rest_t),
    ):
        if which.any():
            first = totals[int(np.argmax(which))]
            place = f"row {first.file_row} of {imported.sources[first.source].file}, {iso_utc(first.start_s)}"
            named = f"{which.sum():,} production figures (the first: {place})"
            yield Finding(
                "warning",
                code,
                _REMARKS[code].format(
                    named, t=format_number(tonnes[which].sum(), 1, signed=code == "production_differs")
                ),
            )


def idle_hours(imported: ImportsInForce, offset_s: int) -> dict[int, str]:
    """Return the hours throughout which the imports show no acid made, each with the file that says so."""
    seconds: defaultdict[int, int] = defaultdict(int)
    files = {}
    for total in (total for total in imported.values.get(ACID_T, ()) if not total.value):
        for hour in range(total.start_s - (total.start_s - offset_s) % HOUR_S, total.end_s, HOUR_S):
            seconds[hour] += min(total.end_s, hour + HOUR_S) - max(total.start_s, hour)
            files[hour] = imported.sources[total.source].file
    return {hour: file for hour, file in files.items() if seconds[hour] >= HOUR_S}


def stop_idle_hours(
    columns: dict[str, HourColumn], is_blind: Mask, starts: Integers, idle: dict[int, str]
) -> Iterator[Finding]:
    """Read a production of 0 t as `operating` = 0, where the gateway read nothing and no other import speaks."""
    if not is_blind.any():
        return
    operating, acid = columns["operating"], columns.get("acid_production")
    files = np.array([idle.get(hour, "") for hour in starts.tolist()], dtype=object)
    if acid:
        files = np.where(acid.known, np.where(acid.values == 0, acid.origins, ""), files)
    rows = is_blind & (files != "") & (operating.values != 0)
    for name in columns.keys() & {"operating", "ammonia_flow", "n2o", *GAS_FLOWS}:
        rows &= ~columns[name].came_by(Provenance.IMPORTED)
    if rows.any():
        operating.values[rows] = 0.0
        operating.mark(rows, files[rows], Provenance.IMPORTED)
        message = (
            "The plant counts as stopped in {}: the gateway read nothing, and the imported production is 0 t. "
            "If it did run, correct the import or use `n2ogw central correct operating`."
        )
        yield about_hours("warning", "stopped_by_import", message, starts[rows], "operating")


def _edges_s(totals: list[ImportedValue]) -> tuple[Integers, Integers]:
    return np.array([total.start_s for total in totals]), np.array([total.end_s for total in totals])


def _pieces(total_starts: Integers, total_ends: Integers, starts: Integers) -> tuple[Integers, Integers]:
    """Return the index of the total and the row of the hour, for each pair that overlaps."""
    first = np.searchsorted(starts, total_starts - HOUR_S + 1)
    counts = np.searchsorted(starts, total_ends) - first
    total = np.repeat(np.arange(len(counts)), counts)
    return total, first[total] + np.arange(len(total)) - (np.cumsum(counts) - counts)[total]


def _as_pure_acid(total: ImportedValue, imported: ImportsInForce) -> tuple[float, str]:
    """Return a total as tonnes of 100 % HNO3, NaN where no strength is known; and the files behind it."""
    file = imported.sources[total.source].file
    if total.name != SOLUTION_T or not total.value:
        return total.value, file
    samples = _samples_for(total, imported.values.get(STRENGTH, []))
    if not samples:
        return math.nan, file
    percent = sum(sample.value for sample in samples) / len(samples)
    return total.value * percent / 100, f"{file} × {imported.sources[samples[-1].source].file}"


def _samples_for(total: ImportedValue, samples: list[ImportedValue]) -> Sequence[ImportedValue]:
    """Return the lab samples taken during the shift, or else the last one before it."""
    before = total._replace(start_s=total.start_s - _STRENGTH_HOLDS_S, end_s=total.start_s)
    return overlapping(samples, total) or overlapping(samples, before)[-1:]
