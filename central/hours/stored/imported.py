"""Imported values as hours, and their place beside what the gateway measured."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from central.collecting.journal_reading import DEFAULT_SITE
from central.findings import Finding
from central.hours.provenance import Provenance
from central.hours.stored.columns import EXTRAS, HourColumn, HourSeries, Label, about_hours, least_coverage
from central.hours.values import OVER_RANGE
from central.imports.averaging import NO_STEPS, HourPieces, RunningTime, TimedValues, running_time
from central.imports.log import ImportsInForce
from central.imports.values import (
    ACID_T,
    AT_LEAST,
    BASES,
    STRENGTH,
    WHILE_STOPPED,
    ImportedValue,
    ValueArrays,
)
from central.methodologies import Method
from central.operation import share_by_ammonia
from central.plant.names import HOUR_S, UNITS, Floats, Integers, Mask

BY_AMMONIA = "operating, by ammonia_flow"
_TOO_FEW: Label = ("", "too few imported rows", "", "", 0)
_AT_LEAST_ROW, _STOPPED_ROW = EXTRAS.index("at_least"), EXTRAS.index("while_stopped")


def as_arrays(imported: ImportsInForce) -> ImportsInForce:
    """Return the imports with their hourly quantities as arrays. Production and strength stay in `values`."""
    by_shift = {name: values for name, values in imported.values.items() if name in (ACID_T, STRENGTH)}
    arrays = {name: _arrays(values) for name, values in imported.values.items() if name not in by_shift}
    return replace(imported, values=by_shift, arrays=imported.arrays | arrays)


def imported_steps(imported: ImportsInForce, name: str) -> TimedValues:
    """Return the imported values of a name, with the time for which each held."""
    rows = imported.arrays.get(name)
    return NO_STEPS if rows is None else _steps(rows)


def hour_offset_s(imported: ImportsInForce) -> int:
    """Return where hourly rows start past the UTC hour, as in India. A gateway's hours start at 0."""
    every = as_arrays(imported).arrays.values()
    offsets = [rows.starts[rows.ends - rows.starts == HOUR_S] % HOUR_S for rows in every]
    return int(np.bincount(np.concatenate([[0], *offsets])[1:].astype(int), minlength=1).argmax())


def imported_series(
    imported: ImportsInForce, method: Method, offset_s: int, idle_t_per_h: float = 0.0
) -> dict[str, HourSeries]:
    """Return each name's imported hours, and as BY_AMMONIA the operating share that the ammonia shows."""
    imported = as_arrays(imported)
    by_name = {name: imported.arrays[name] for name in UNITS if name in imported.arrays}
    if ammonia := by_name.get("ammonia_flow"):
        shares = share_by_ammonia(ammonia.values, idle_t_per_h)
        by_name[BY_AMMONIA] = ammonia._replace(values=shares).rows(~np.isnan(shares))
    running = running_time(
        imported_steps(imported, "operating"), imported_steps(imported, "ammonia_flow"), idle_t_per_h
    )
    found = {}
    for name, rows in by_name.items():
        series = found[name] = HourSeries()
        is_hour = (rows.ends - rows.starts == HOUR_S) & (rows.starts % HOUR_S == offset_s)
        _add_hours(series, rows.rows(is_hour), imported)
        if not is_hour.all():
            coverage = least_coverage(method, name, DEFAULT_SITE.gateway.min_coverage)
            _add_short_rows(series, name, rows.rows(~is_hour), imported, running, offset_s, coverage)
    return found


def add_imported_extras(offered: dict[str, HourColumn], imported: ImportsInForce, starts: Integers) -> None:
    """Give the imported columns the bounds and the means of stops that were imported beside them."""
    for ending, row in ((AT_LEAST, _AT_LEAST_ROW), (WHILE_STOPPED, _STOPPED_ROW)):
        for name in (name for name in UNITS if name + ending in imported.arrays):
            rows = imported.arrays[name + ending]
            rows = rows.rows(np.isin(rows.starts, starts))
            column, places = (
                offered.setdefault(name, HourColumn.empty(len(starts))),
                np.searchsorted(starts, rows.starts),
            )
            if column.extras is not None and column.extra_bases is not None:
                column.extras[row, places] = rows.values
                column.extra_bases[places] = np.array(BASES, dtype=object)[rows.bases]
            if ending == AT_LEAST:
                column.reasons[places[~column.known[places]]] = OVER_RANGE


def means_that_include_a_stop(
    columns: dict[str, HourColumn], offered: dict[str, HourColumn]
) -> dict[str, Mask]:
    """Return, by name, the hours whose mean covers a stop that only the other source knows of.

    Where the gateway's means include a stop, the imports' share is taken out of `offered`. It would deduct that
    stop a second time.
    """
    operating, found = columns["operating"], dict[str, Mask]()
    measures = [column.known for name, column in columns.items() if name != "operating"]
    covers_all = operating.came_by(Provenance.ASSUMED) & np.any(measures, axis=0)
    imports_show_it = np.zeros(len(operating.values), dtype=bool)
    for share in (offered[name] for name in ("operating", BY_AMMONIA) if name in offered):
        imports_show_it |= share.known
        unused = covers_all & _is_partly_stopped(share)
        share.remove(unused, "")
        found["operating"] = found.get("operating", False) | unused
    only_gateway_knows = _is_partly_stopped(operating) & ~imports_show_it
    for name in offered.keys() - {"operating", BY_AMMONIA}:
        is_used = ~columns[name].known if name in columns else True
        found[name] = only_gateway_knows & is_used & offered[name].came_by(Provenance.AVERAGED)
    return found


def _is_partly_stopped(share: HourColumn) -> Mask:
    return (share.values > 0) & (share.values < 1)


def merge(
    columns: dict[str, HourColumn], offered: dict[str, HourColumn], starts: Integers
) -> Iterator[Finding]:
    """Fill `columns` from imports where the gateway has no value. What it measured always stays."""
    has_record = columns["operating"].known
    if by_ammonia := offered.pop(BY_AMMONIA, None):
        stated = offered.setdefault("operating", HourColumn.empty(len(starts)))
        measured = columns["ammonia_flow"].known if "ammonia_flow" in columns else False
        by_ammonia.mark(
            by_ammonia.known,
            by_ammonia.origins[by_ammonia.known],
            Provenance.IMPORTED | Provenance.BY_AMMONIA,
        )
        stated.take_from(by_ammonia, ~stated.known & ~np.asarray(measured))
    for name, imported in offered.items():
        column = columns.setdefault(name, HourColumn.empty(len(starts)))
        has_reason = column.reasons != ""
        was_measured = name == "operating" or bool(column.known.any() or has_reason.any())
        is_open = ~column.known | column.came_by(Provenance.ASSUMED)
        differs = imported.known & ~np.isclose(imported.values, column.values)
        if (unused := differs & ~is_open).any():
            message = (
                f"{name}: imports differ from the gateway's values in {{}}. The measured values are used."
            )
            yield about_hours("warning", "import_not_used", message, starts[unused], name)
        if was_measured and (filled := differs & is_open & has_record).any():
            message = f"{name}: imported values are used where the gateway has none, in {{}}."
            yield about_hours("warning", "import_fills_gap", message, starts[filled], name)
        column.take_extras_from(imported, ~column.known & ~_has_extras(column) & _has_extras(imported))
        column.take_from(imported, is_open & (imported.known | (~column.known & ~has_reason)))


def _has_extras(column: HourColumn) -> Mask:
    if column.extras is None:
        return np.zeros(len(column.values), dtype=bool)
    return np.asarray(~np.isnan(column.extras[[_AT_LEAST_ROW, _STOPPED_ROW]]).all(axis=0))


def _arrays(values: list[ImportedValue]) -> ValueArrays:
    _, starts, ends, numbers, bases, _, sources = zip(*values, strict=True)
    codes = [BASES.index(basis or "") for basis in bases]
    return ValueArrays(
        np.array(starts), np.array(ends), np.array(numbers, float), np.array(codes), np.array(sources)
    )


def _steps(rows: ValueArrays) -> TimedValues:
    return TimedValues(rows.starts.astype(float), rows.ends.astype(float), rows.values)


def _label(imported: ImportsInForce, sources: list[int], basis: int, provenance: Provenance) -> Label:
    """Name the files and the measuring systems behind an hour. It has a system only if every file names one."""
    files = dict.fromkeys(imported.sources[number].file for number in sources)
    systems = dict.fromkeys(imported.sources[number].system or "" for number in sources)
    system = "" if "" in systems else " + ".join(systems)
    return " + ".join(files), "", BASES[basis], system, provenance.value


def _no_extras(count: int) -> Floats:
    return np.full((count, len(EXTRAS)), np.nan)


def _add_hours(series: HourSeries, rows: ValueArrays, imported: ImportsInForce) -> None:
    kinds, numbers = np.unique(rows.sources * len(BASES) + rows.bases, return_inverse=True)
    labels = [
        _label(imported, [kind // len(BASES)], kind % len(BASES), Provenance.IMPORTED)
        for kind in kinds.tolist()
    ]
    series.add_many(rows.starts, rows.values, _no_extras(len(numbers)), numbers, labels)


def _add_short_rows(
    series: HourSeries,
    name: str,
    rows: ValueArrays,
    imported: ImportsInForce,
    running: RunningTime,
    offset_s: int,
    coverage: float,
) -> None:
    pieces = HourPieces(_steps(rows), running, offset_s)
    has_step = np.flatnonzero(pieces.step >= 0)
    steps = pieces.step[has_step]
    hours, firsts, place = np.unique(pieces.hour[has_step], return_index=True, return_inverse=True)
    bases = rows.bases[steps[firsts]]
    values = pieces.of_pieces(rows.values)
    values[has_step[rows.bases[steps] != bases[place]]] = np.nan  # wet and dry are not averaged together

    extras = _no_extras(len(hours))
    if name in ("operating", BY_AMMONIA):
        means = pieces.operating[hours]
    else:
        means = pieces.mean(values, coverage)[hours]
        extras[:, _STOPPED_ROW] = pieces.stopped_mean(values, coverage)[hours]

    sources, labels = rows.sources[steps], {_TOO_FEW: 0}
    numbers, usual = np.zeros(len(hours), dtype=np.int64), dict[tuple[bytes, int], int]()
    for index, of_hour in enumerate(np.split(sources, firsts[1:])):
        key = of_hour.tobytes(), int(bases[index])
        if key not in usual:
            label = _label(imported, of_hour.tolist(), key[1], Provenance.IMPORTED | Provenance.AVERAGED)
            usual[key] = labels.setdefault(label, len(labels))
        numbers[index] = usual[key]
    numbers[np.isnan(means)] = 0
    series.add_many(pieces.hours[hours].astype(np.int64), means, extras, numbers, list(labels))
