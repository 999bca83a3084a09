"""Turns imported values into hourly columns, and merges them with the gateway's measurements.

Rows of one whole hour are used as they are, and other rows are averaged into hours. An imported value fills
an hour only if the gateway has no value for it; it never replaces a measurement.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from central.collecting.journal_reading import DEFAULT_SITE
from central.findings import Finding
from central.hours.provenance import Provenance
from central.hours.stored.columns import (
    EXTRAS,
    HourColumn,
    HourSeries,
    Label,
    finding_about_hours,
    least_coverage,
)
from central.hours.values import OVER_RANGE
from central.imports.averaging import NO_STEPS, HourPieces, RunningTime, TimedValues, running_time
from central.imports.log import ImportsInForce
from central.imports.regular_readings import LEAST_REGULAR_SHARE, intermittent_hours
from central.imports.values import (
    AT_LEAST,
    BASES,
    COVERAGE,
    NOT_HOURLY,
    WHILE_STOPPED,
    ImportedValue,
    ValueArrays,
)
from central.methodologies import Method, methodology
from central.operation import share_by_ammonia
from central.plant.names import HOUR_S, UNITS, Floats, Integers, Mask

BY_AMMONIA = "operating, by ammonia_flow"  # the key of the operating share derived from imported ammonia
_TOO_FEW_ROWS: Label = ("", "too few imported rows", "", "", 0)
_AT_LEAST_ROW, _STOPPED_ROW = EXTRAS.index("at_least"), EXTRAS.index("while_stopped")
_COVERAGE_ROW = EXTRAS.index("coverage")


def as_arrays(imported: ImportsInForce) -> ImportsInForce:
    """Return the imports with their hourly quantities as arrays. Totals and strengths stay in `values`."""
    by_shift = {name: values for name, values in imported.values.items() if name in NOT_HOURLY}
    arrays = {name: _to_arrays(values) for name, values in imported.values.items() if name not in by_shift}
    return replace(imported, values=by_shift, arrays=imported.arrays | arrays)


def imported_steps(imported: ImportsInForce, name: str) -> TimedValues:
    """Return the imported values of a name, with the time for which each held."""
    rows = imported.arrays.get(name)
    return NO_STEPS if rows is None else _to_timed_values(rows)


def hour_offset_s(imported: ImportsInForce) -> int:
    """Return the most common start of the imported hourly rows, in seconds past the UTC hour.

    It is 1,800 for a time zone such as India's, and 0 if there are no hourly rows.
    """
    all_rows = as_arrays(imported).arrays.values()
    offsets_s = [rows.starts[rows.ends - rows.starts == HOUR_S] % HOUR_S for rows in all_rows]
    if not offsets_s:
        return 0
    counts = np.bincount(np.concatenate(offsets_s).astype(int), minlength=1)
    return int(counts.argmax())


def imported_series(
    imported: ImportsInForce, method: Method, offset_s: int, idle_t_per_h: float = 0.0
) -> dict[str, HourSeries]:
    """Return each instrument's imported hours, which start `offset_s` past the UTC hour.

    The key `BY_AMMONIA` holds the operating share that the imported ammonia flow shows.
    """
    imported = as_arrays(imported)
    by_name = {name: imported.arrays[name] for name in UNITS if name in imported.arrays}
    if ammonia := by_name.get("ammonia_flow"):
        shares = share_by_ammonia(ammonia.values, idle_t_per_h)
        by_name[BY_AMMONIA] = ammonia._replace(values=shares).rows(~np.isnan(shares))
    running = running_time(
        imported_steps(imported, "operating"), imported_steps(imported, "ammonia_flow"), idle_t_per_h
    )
    series_by_name = {}
    for name, rows in by_name.items():
        series = series_by_name[name] = HourSeries()
        is_hour = (rows.ends - rows.starts == HOUR_S) & (rows.starts % HOUR_S == offset_s)
        _add_hourly_rows(series, rows.rows(is_hour), imported)
        if not is_hour.all():
            coverage = least_coverage(method, name, DEFAULT_SITE.gateway.min_coverage)
            _add_short_rows(
                series,
                name,
                rows.rows(~is_hour),
                imported,
                running,
                offset_s,
                coverage,
                name in methodology(method).part_time,
            )
    return series_by_name


def add_imported_extras(offered: dict[str, HourColumn], imported: ImportsInForce, starts: Integers) -> None:
    """Add the imported lower bounds, means of stopped parts and coverage to `offered`, the imported columns."""
    for ending, extras_row in (
        (AT_LEAST, _AT_LEAST_ROW),
        (WHILE_STOPPED, _STOPPED_ROW),
        (COVERAGE, _COVERAGE_ROW),
    ):
        for name in UNITS:
            if name + ending not in imported.arrays:
                continue
            rows = imported.arrays[name + ending]
            rows = rows.rows(np.isin(rows.starts, starts))
            column = offered.setdefault(name, HourColumn.empty(len(starts)))
            indices = np.searchsorted(starts, rows.starts)
            if column.extras is not None and column.extra_bases is not None:
                column.extras[extras_row, indices] = rows.values
                column.extra_bases[indices] = np.array(BASES, dtype=object)[rows.bases]
            if ending == AT_LEAST:
                column.reasons[indices[~column.known[indices]]] = OVER_RANGE
            elif ending == COVERAGE and column.provenance is not None:
                column.provenance[indices[rows.values < LEAST_REGULAR_SHARE]] |= np.uint8(
                    Provenance.INTERMITTENT
                )


def means_that_include_a_stop(
    columns: dict[str, HourColumn], offered: dict[str, HourColumn]
) -> dict[str, Mask]:
    """Return, by instrument, the hours whose mean includes a stop that only the other source recorded.

    The two sources are `columns` from the gateway and `offered` from imports. Where the gateway's means
    include a stop, the imported operating share is removed from `offered`, because it would deduct that stop
    a second time.
    """
    operating = columns["operating"]
    hours_by_name: dict[str, Mask] = {}
    has_value = [column.known for name, column in columns.items() if name != "operating"]
    mean_of_whole_hour = operating.has_provenance(Provenance.ASSUMED) & np.any(has_value, axis=0)
    has_imported_share = np.zeros(len(operating.values), dtype=bool)
    for share in (offered[name] for name in ("operating", BY_AMMONIA) if name in offered):
        has_imported_share |= share.known
        unused = mean_of_whole_hour & _is_partly_stopped(share)
        share.remove(unused, "")
        hours_by_name["operating"] = hours_by_name.get("operating", False) | unused
    stop_only_at_gateway = _is_partly_stopped(operating) & ~has_imported_share
    for name in offered.keys() - {"operating", BY_AMMONIA}:
        is_used = ~columns[name].known if name in columns else True
        hours_by_name[name] = (
            stop_only_at_gateway & is_used & offered[name].has_provenance(Provenance.AVERAGED)
        )
    return hours_by_name


def _is_partly_stopped(share: HourColumn) -> Mask:
    return (share.values > 0) & (share.values < 1)


def merge(
    columns: dict[str, HourColumn],
    offered: dict[str, HourColumn],
    starts: Integers,
    by_sheet: Mask | bool = False,
) -> Iterator[Finding]:
    """Fill the gateway's `columns` from `offered`, the imported columns, in place, and yield the findings.

    A measured value is never replaced. An operating share that the gateway only assumed can be.
    `by_sheet` marks the hours for which a shift sheet states the hours run, and so no gap is filled.
    """
    has_record = columns["operating"].known
    if by_ammonia := offered.pop(BY_AMMONIA, None):
        # Imported ammonia gives the share only where none is imported and the gateway measured no ammonia.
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
        can_be_filled = ~column.known | column.has_provenance(Provenance.ASSUMED)
        differs = imported.known & ~np.isclose(imported.values, column.values)
        unused = differs & ~can_be_filled
        if unused.any():
            message = (
                f"{name}: imports differ from the gateway's values in {{}}. The measured values are used."
            )
            yield finding_about_hours("warning", "import_not_used", message, starts[unused], name)
        filled = differs & can_be_filled & has_record
        filled &= ~(imported.has_provenance(Provenance.BY_AMMONIA) & by_sheet)
        if was_measured and filled.any():
            message = f"{name}: imported values are used where the gateway has none, in {{}}."
            yield finding_about_hours("warning", "import_fills_gap", message, starts[filled], name)
        column.take_extras_from(imported, ~column.known & ~_has_extras(column) & _has_extras(imported))
        if column.extras is not None and imported.extras is not None:
            column.extras[_COVERAGE_ROW, ~column.known] = imported.extras[_COVERAGE_ROW, ~column.known]
        column.take_from(imported, can_be_filled & (imported.known | (~column.known & ~has_reason)))


def _has_extras(column: HourColumn) -> Mask:
    """Return the hours that have a lower bound or a mean of the stopped part."""
    if column.extras is None:
        return np.zeros(len(column.values), dtype=bool)
    return np.asarray(~np.isnan(column.extras[[_AT_LEAST_ROW, _STOPPED_ROW]]).all(axis=0))


def _to_arrays(values: list[ImportedValue]) -> ValueArrays:
    _, starts, ends, numbers, bases, _, sources = zip(*values, strict=True)
    codes = [BASES.index(basis or "") for basis in bases]
    return ValueArrays(
        np.array(starts), np.array(ends), np.array(numbers, float), np.array(codes), np.array(sources)
    )


def _to_timed_values(rows: ValueArrays) -> TimedValues:
    return TimedValues(rows.starts.astype(float), rows.ends.astype(float), rows.values)


def _label(imported: ImportsInForce, sources: list[int], basis: int, provenance: Provenance) -> Label:
    """Return the label of an imported hour, with its files and measuring systems.

    The hour has a measuring system only if every one of its files names one.
    """
    files = dict.fromkeys(imported.sources[number].file for number in sources)
    systems = dict.fromkeys(imported.sources[number].system or "" for number in sources)
    system = "" if "" in systems else " + ".join(systems)
    return " + ".join(files), "", BASES[basis], system, provenance.value


def _no_extras(count: int) -> Floats:
    return np.full((count, len(EXTRAS)), np.nan)


def _add_hourly_rows(series: HourSeries, rows: ValueArrays, imported: ImportsInForce) -> None:
    """Add rows that each cover exactly one hour."""
    # Each pair of an import and a basis needs one label. The pair is encoded as a single integer.
    codes, label_numbers = np.unique(rows.sources * len(BASES) + rows.bases, return_inverse=True)
    labels = [
        _label(imported, [code // len(BASES)], code % len(BASES), Provenance.IMPORTED)
        for code in codes.tolist()
    ]
    series.add_many(rows.starts, rows.values, _no_extras(len(label_numbers)), label_numbers, labels)


def _add_short_rows(
    series: HourSeries,
    name: str,
    rows: ValueArrays,
    imported: ImportsInForce,
    running: RunningTime,
    offset_s: int,
    coverage: float,
    is_part_time: bool,
) -> None:
    """Average rows that do not cover exactly one hour into hourly means, and add those."""
    pieces = HourPieces(_to_timed_values(rows), running, offset_s)
    covered_pieces = np.flatnonzero(pieces.step >= 0)
    row_of_piece = pieces.step[covered_pieces]
    hours, first_pieces, hour_of_piece = np.unique(
        pieces.hour[covered_pieces], return_index=True, return_inverse=True
    )
    # Wet and dry values are not averaged together. Each hour takes the basis of its first row.
    bases = rows.bases[row_of_piece[first_pieces]]
    values = pieces.of_pieces(rows.values)
    values[covered_pieces[rows.bases[row_of_piece] != bases[hour_of_piece]]] = np.nan

    extras = _no_extras(len(hours))
    if name in ("operating", BY_AMMONIA):
        means = pieces.operating[hours]
    else:
        means = pieces.mean(values, coverage)[hours]
        extras[:, _STOPPED_ROW] = pieces.stopped_mean(values, coverage)[hours]
    intermittent = np.zeros(len(hours), dtype=bool)
    if is_part_time:
        extras[:, _COVERAGE_ROW] = np.where(np.isnan(means), np.nan, pieces.coverage(values)[hours])
        intermittent = intermittent_hours(pieces, values)[hours]

    # Label each hour with its imports. Most hours have the same ones, so the label numbers are cached.
    labels = {_TOO_FEW_ROWS: 0}
    label_numbers = np.zeros(len(hours), dtype=np.int64)
    number_cache: dict[tuple[bytes, int, bool], int] = {}
    for index, sources in enumerate(np.split(rows.sources[row_of_piece], first_pieces[1:])):
        basis = int(bases[index])
        key = sources.tobytes(), basis, bool(intermittent[index])
        if key not in number_cache:
            provenance = Provenance.IMPORTED | Provenance.AVERAGED
            if intermittent[index]:
                provenance |= Provenance.INTERMITTENT
            label = _label(imported, sources.tolist(), basis, provenance)
            number_cache[key] = labels.setdefault(label, len(labels))
        label_numbers[index] = number_cache[key]
    label_numbers[np.isnan(means)] = 0
    series.add_many(pieces.hours[hours].astype(np.int64), means, extras, label_numbers, list(labels))
