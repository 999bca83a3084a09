"""Distributes imported production totals, by shift or by day, over the hours in which the plant ran.

Each total is first converted to tonnes of 100 % HNO3. The tonnes of the hours that already have a value are
subtracted. The remainder goes to the other hours, in proportion to their operating time. A total of 0 t can
also show that the plant was stopped while the gateway read nothing.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from central.findings import Finding
from central.hours.provenance import Provenance
from central.hours.stored.columns import HourColumn, finding_about_hours
from central.imports.log import ImportsInForce
from central.imports.values import ACID_T, SOLUTION_T, STRENGTH, ImportedValue, overlapping
from central.operation import GAS_FLOWS
from central.plant.names import HOUR_S, Floats, Integers, Mask
from config.numbers import format_number
from config.text import counted
from config.times import iso_utc

_STRENGTH_VALID_FOR_S = 7 * 86_400
_TOLERANCE = 0.02  # the share by which a total may differ from the sum of its hours without a warning
# By the finding's code. {} is replaced by a description of the totals, and {t} by the tonnes.
_MESSAGES = {
    "strength_missing": "{} cannot be used: no lab strength lies in that time or the week before.",
    "production_unplaced": "Of {}, {t} t are not counted: they fall in hours with no evidence that "
    "the plant ran.",
    "production_while_stopped": "The {t} t in {} are not counted, because the plant was stopped throughout.",
    "production_differs": "The hourly production and {} differ by over 2 %, by {t} t in all. The hourly "
    "values are used.",
}
_ACTIONS = {
    "strength_missing": "Import one.",
    "production_unplaced": "Import operating_hours with them, or those hours with operating or ammonia_flow.",
}


class TotalPieces:
    """The time of some totals, cut into pieces. A piece is the overlap of one total and one hour.

    `total` (an index into the totals), `row` (an index into the hours) and `seconds` have one element for
    each piece.
    """

    def __init__(self, totals: list[ImportedValue], starts: Integers) -> None:
        total_starts, total_ends = _edges_s(totals)
        self.total_lengths_s = total_ends - total_starts
        self.total, self.row = _overlapping_pairs(total_starts, total_ends, starts)
        piece_ends = np.minimum(starts[self.row] + HOUR_S, total_ends[self.total])
        self.seconds: Integers = piece_ends - np.maximum(starts[self.row], total_starts[self.total])

    def sum_by_total(self, by_piece: Floats) -> Floats:
        """Add up the pieces of each total."""
        return np.bincount(self.total, by_piece, len(self.total_lengths_s)).astype(float)


def distribute_production(
    acid: HourColumn, operating: Floats, starts: Integers, imported: ImportsInForce
) -> Iterator[Finding]:
    """Fill the hours of `acid` that have no value from the production totals, and yield the findings.

    `acid` is in t/h of operating time, and is changed in place. `operating` is each hour's operating share.
    """
    totals = imported.values.get(ACID_T, [])
    if not totals:
        return
    pure_acid = [_as_pure_acid(total, imported) for total in totals]
    acid_t = np.array([tonnes for tonnes, _ in pure_acid])

    # 1. Cut the time into pieces.
    pieces = TotalPieces(totals, starts)
    piece_total, piece_row, piece_s, sum_by_total = (
        pieces.total,
        pieces.row,
        pieces.seconds,
        pieces.sum_by_total,
    )

    # 2. For each total, divide the remaining tonnes by the operating time that has no value yet.
    share_is_known = ~np.isnan(operating[piece_row])
    running_h = np.where(share_is_known, operating[piece_row], 0) * piece_s / HOUR_S
    # Hours with an unknown operating share take their part of the total too. Giving that part to the other
    # hours would lower their emission factor.
    unknown_h = (pieces.total_lengths_s - sum_by_total((piece_s * share_is_known).astype(float))) / HOUR_S
    lacks_value = share_is_known & ~acid.known[piece_row]
    without_value_h = sum_by_total(running_h * lacks_value) + unknown_h
    remaining_t = acid_t - sum_by_total(np.nan_to_num(acid.values[piece_row]) * running_h)
    is_distributed = (without_value_h > 0) & (remaining_t >= 0)
    t_per_h = remaining_t / np.where(is_distributed, without_value_h, np.nan)

    # 3. Fill the hours.
    receives = lacks_value & is_distributed[piece_total]
    receiving_rows = piece_row[receives]
    added_t = np.bincount(receiving_rows, (t_per_h[piece_total] * running_h)[receives], len(starts))
    filled = np.zeros(len(starts), dtype=bool)
    filled[receiving_rows] = True
    total_origins = np.array([f"{origin}, spread" for _, origin in pure_acid], dtype=object)
    origins = np.full(len(starts), "", dtype=object)
    origins[receiving_rows] = total_origins[piece_total[receives]]
    acid.values[filled] = added_t[filled] / np.where(operating[filled] > 0, operating[filled], 1)
    acid.reasons[filled] = ""
    acid.mark(filled, origins[filled], Provenance.IMPORTED | Provenance.SPREAD)

    # 4. Warn of the tonnes that are not counted, or that disagree with the hourly values.
    differs = ~is_distributed & (np.abs(remaining_t) > _TOLERANCE * acid_t)
    plant_ran = sum_by_total(running_h) > 0
    for code, affected, tonnes in (
        ("strength_missing", np.isnan(acid_t), np.zeros(len(totals))),
        ("production_unplaced", t_per_h * unknown_h > 0, t_per_h * unknown_h),
        ("production_while_stopped", differs & ~plant_ran, remaining_t),
        ("production_differs", differs & plant_ran, remaining_t),
    ):
        if affected.any():
            yield _warning_about_totals(code, affected, tonnes, imported)


def _warning_about_totals(code: str, affected: Mask, tonnes: Floats, imported: ImportsInForce) -> Finding:
    """Return a warning about the `affected` production totals. Both arrays have a row for each total."""
    first = imported.values[ACID_T][int(np.argmax(affected))]
    location = f"row {first.file_row} of {imported.sources[first.source].file}, {iso_utc(first.start_s)}"
    description = f"{counted(int(affected.sum()), 'production total')} (the first: {location})"
    tonnes_text = format_number(tonnes[affected].sum(), 1, signed=code == "production_differs")
    return Finding("warning", code, _MESSAGES[code].format(description, t=tonnes_text)).advising(
        _ACTIONS.get(code, "")
    )


def zero_production_hours(imported: ImportsInForce, offset_s: int) -> dict[int, str]:
    """Return the start of each hour that totals of 0 t cover completely, with the imported file's name."""
    covered_s: defaultdict[int, int] = defaultdict(int)
    files = {}
    for total in imported.values.get(ACID_T, ()):
        if total.value:
            continue
        for hour_s in range(total.start_s - (total.start_s - offset_s) % HOUR_S, total.end_s, HOUR_S):
            covered_s[hour_s] += min(total.end_s, hour_s + HOUR_S) - max(total.start_s, hour_s)
            files[hour_s] = imported.sources[total.source].file
    return {hour_s: file for hour_s, file in files.items() if covered_s[hour_s] >= HOUR_S}


def stop_zero_production_hours(
    columns: dict[str, HourColumn], is_blind: Mask, starts: Integers, idle: dict[int, str]
) -> Iterator[Finding]:
    """Set `operating` to 0 in the hours with zero imported production and no other evidence.

    That needs an hour in which the gateway read nothing (`is_blind`), and in which no operating share,
    ammonia, N2O or gas flow was imported. `idle` is the result of `zero_production_hours`.
    """
    if not is_blind.any():
        return
    operating = columns["operating"]
    acid = columns.get("acid_production")
    # For each hour, the file that shows zero production, or "". An hourly value takes priority over a total.
    files = np.array([idle.get(hour, "") for hour in starts.tolist()], dtype=object)
    if acid:
        files = np.where(acid.known, np.where(acid.values == 0, acid.origins, ""), files)
    rows = is_blind & (files != "") & (operating.values != 0)
    for name in columns.keys() & {"operating", "ammonia_flow", "n2o", *GAS_FLOWS}:
        rows &= ~columns[name].has_provenance(Provenance.IMPORTED)
    if rows.any():
        operating.values[rows] = 0.0
        operating.mark(rows, files[rows], Provenance.IMPORTED)
        message = (
            "The plant counts as stopped in {}: the gateway read nothing, and the imported production is 0 t."
        )
        action = "If it did run, correct the import or use `n2ogw central correct operating`."
        yield finding_about_hours("warning", "stopped_by_import", message, starts[rows], "operating", action)


def _edges_s(totals: list[ImportedValue]) -> tuple[Integers, Integers]:
    return np.array([total.start_s for total in totals]), np.array([total.end_s for total in totals])


def _overlapping_pairs(
    total_starts: Integers, total_ends: Integers, starts: Integers
) -> tuple[Integers, Integers]:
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
    samples = _strength_samples_for(total, imported.values.get(STRENGTH, []))
    if not samples:
        return math.nan, file
    percent = sum(sample.value for sample in samples) / len(samples)
    return total.value * percent / 100, f"{file} × {imported.sources[samples[-1].source].file}"


def _strength_samples_for(total: ImportedValue, samples: list[ImportedValue]) -> Sequence[ImportedValue]:
    """Return the laboratory samples from a total's period, or else the last one of the week before."""
    before = total._replace(start_s=total.start_s - _STRENGTH_VALID_FOR_S, end_s=total.start_s)
    return overlapping(samples, total) or overlapping(samples, before)[-1:]
