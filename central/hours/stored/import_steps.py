"""Gives a gateway's imported data as they would be with only some of its imports, for the reconciliation."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from central.hours.stored.imported import as_arrays
from central.hours.trail import ImportStep
from central.imports.log import ImportsInForce
from central.imports.values import BASES, ImportedValue, ValueArrays, in_force
from central.plant.names import ALWAYS, Span


def import_steps(imported: ImportsInForce) -> list[ImportStep]:
    """Return every import of the gateway in order, also the withdrawn ones."""
    superseded = _spans(imported.superseded.values)
    spans = _spans(value for values in imported.values.values() for value in values)
    for number, span in superseded.items():
        _widen(spans, number, *span)
    for rows in imported.arrays.values():
        numbers, first_rows = np.unique(rows.sources, return_index=True)
        last_rows = len(rows.sources) - 1 - np.unique(rows.sources[::-1], return_index=True)[1]
        for number, first, last in zip(numbers.tolist(), first_rows, last_rows, strict=True):
            _widen(spans, number, float(rows.starts[first]), float(rows.ends[last]))
    steps = []
    for source in imported.superseded.log:
        start_s, end_s = spans.get(source.number, ALWAYS)  # gauze certificates have no time
        replaces = any(
            number < source.number and first_s < end_s and start_s < last_s
            for number, (first_s, last_s) in superseded.items()
            if number in imported.sources and imported.sources[number].kind == source.kind
        )
        steps.append(ImportStep(source, (start_s, end_s), replaces))
    return steps


def with_only(imported: ImportsInForce, numbers: Collection[int]) -> ImportsInForce:
    """Return what would be in force if only these imports had been made, and none of them withdrawn."""
    values = {
        quantity: [value for value in of_quantity if value.source in numbers]
        for quantity, of_quantity in imported.values.items()
    }
    arrays = {name: rows.rows(np.isin(rows.sources, list(numbers))) for name, rows in imported.arrays.items()}
    returning = defaultdict[str, list[ImportedValue]](list)
    for value in imported.superseded.values:
        if value.source in numbers:
            returning[value.quantity].append(value)
    for quantity, candidates in returning.items():
        candidates += values.get(quantity, [])
        if quantity in arrays:
            candidates += _as_values(quantity, arrays.pop(quantity))
        values[quantity] = in_force(candidates)[quantity]
    certificates = sorted(
        [*imported.superseded.certificates, *imported.certificates.values()], key=lambda gauze: gauze.source
    )
    subset = replace(
        imported,
        sources={source.number: source for source in imported.superseded.log if source.number in numbers},
        values={quantity: of_quantity for quantity, of_quantity in values.items() if of_quantity},
        certificates={gauze.campaign: gauze for gauze in certificates if gauze.source in numbers},
        arrays={name: rows for name, rows in arrays.items() if len(rows.starts)},
    )
    return as_arrays(subset)


def _as_values(name: str, rows: ValueArrays) -> list[ImportedValue]:
    return [
        ImportedValue(name, start_s, end_s, value, BASES[basis] or None, 0, source)
        for start_s, end_s, value, basis, source in zip(*(column.tolist() for column in rows), strict=True)
    ]


def _spans(values: Iterable[ImportedValue]) -> dict[int, Span]:
    """Return the time from the first value to the last, by the import's number."""
    spans: dict[int, Span] = {}
    for value in values:
        _widen(spans, value.source, value.start_s, value.end_s)
    return spans


def _widen(spans: dict[int, Span], number: int, start_s: float, end_s: float) -> None:
    first_s, last_s = spans.get(number, (math.inf, -math.inf))
    spans[number] = min(first_s, start_s), max(last_s, end_s)
