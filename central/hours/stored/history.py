"""Imported means as hours, and their place beside what the gateway measured."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from central.collecting.journal_reading import DEFAULT_SITE
from central.findings import Finding
from central.hours.stored.columns import Cell, Column, Series, about_hours, is_covered
from central.hours.stored.measured import ASSUMED
from central.imports.ledger import Imported
from central.imports.values import ACID_T, STRENGTH, Value
from central.methodologies import Method
from central.plant.names import HOUR_S, UNITS, Integers

BY_AMMONIA = "operating, by ammonia_flow"


def around(imported: Imported, start_s: float, end_s: float) -> tuple[Imported, float, float]:
    """Widens a window to the production totals that reach into it, and keeps the imported values in that."""
    for total in imported.values.get(ACID_T, ()):
        if total.start_s < start_s < total.end_s:
            start_s = total.start_s - HOUR_S + 1
            break
    end_s = max(
        [end_s, *(own.end_s for own in imported.values.get(ACID_T, ()) if own.start_s < end_s + HOUR_S)]
    )
    near = {
        name: [
            own
            for own in values
            if name == STRENGTH or (start_s < own.end_s and own.start_s < end_s + HOUR_S)
        ]
        for name, values in imported.values.items()
    }
    return replace(imported, values={name: own for name, own in near.items() if own}), start_s, end_s


def hour_offset_s(imported: Imported) -> int:
    """Where hourly rows start past the UTC hour, as in India. A gateway's hours start at 0."""
    rows = (value for name in UNITS for value in imported.values.get(name, ()))
    offsets = Counter(value.start_s % HOUR_S for value in rows if value.end_s - value.start_s == HOUR_S)
    return offsets.most_common(1)[0][0] if offsets else 0


def imported_series(
    imported: Imported, method: Method, offset_s: int, idle_t_per_h: float = 0.0
) -> dict[str, Series]:
    """Shorter periods are weighted by the time for which the plant ran in them."""
    by_name = {name: imported.values[name] for name in UNITS if name in imported.values}
    if ammonia := by_name.get("ammonia_flow"):
        # As for an hours file: a meter idles around zero, and a fault code says nothing.
        by_name[BY_AMMONIA] = [
            own._replace(value=float(own.value > idle_t_per_h)) for own in ammonia if own.value > -1
        ]
    running = {own[1:3]: own.value for name in (BY_AMMONIA, "operating") for own in by_name.get(name, ())}
    stopped_s = _stopped_s(by_name.get(BY_AMMONIA, []), offset_s) | _stopped_s(
        by_name.get("operating", []), offset_s
    )
    found = {}
    for name, values in by_name.items():
        parts: defaultdict[int, list[tuple[float, Value]]] = defaultdict(list)
        series = found[name] = Series()
        for value in values:
            if value.end_s - value.start_s == HOUR_S and value.start_s % HOUR_S == offset_s:
                source = imported.sources[value.source]
                series.add(
                    value.start_s,
                    Cell(
                        value.value,
                        source.file,
                        "",
                        value.basis or "",
                        system=source.system or "",
                    ),
                )
            else:
                for hour, seconds in _pieces(value.start_s, value.end_s, offset_s):
                    parts[hour].append((seconds, value))
        for hour, own in parts.items():
            expected_s = HOUR_S - stopped_s.get(hour, 0.0)
            if name in ("operating", BY_AMMONIA):
                # As at a gateway, time with no row is not known to be stopped.
                share = 1 - sum(seconds * (1 - value.value) for seconds, value in own) / HOUR_S
                series.add(hour, Cell(min(max(share, 0.0), 1.0), _origin(own, imported)))
            elif expected_s < 1e-6:
                series.add(hour, _mean(own, imported))
            else:
                weighted = [(seconds * running.get(value[1:3], 1.0), value) for seconds, value in own]
                weighted = [part for part in weighted if part[0] and part[1].basis == own[0][1].basis]
                share = sum(seconds for seconds, _ in weighted) / expected_s
                covered = is_covered(method, name, share, DEFAULT_SITE.gateway.min_coverage)
                series.add(
                    hour, _mean(weighted, imported) if covered else Cell(reason="too few imported rows")
                )
    return found


def merge(columns: dict[str, Column], offered: dict[str, Column], starts: Integers) -> Iterator[Finding]:
    """Fills `columns` from imports where the gateway has no value. What it measured always stays."""
    operating = columns["operating"]
    has_record = operating.known
    if by_ammonia := offered.pop(BY_AMMONIA, None):
        stated = offered.setdefault("operating", Series().on(starts))
        measured = columns["ammonia_flow"].known if "ammonia_flow" in columns else False
        stated.take_from(by_ammonia, ~stated.known & ~np.asarray(measured))
    for name, imported in offered.items():
        column = columns.setdefault(name, Series().on(starts))
        was_measured = name == "operating" or bool(column.known.any() or (column.reasons != "").any())
        is_open = ~column.known | (column.origins == ASSUMED)
        differs = imported.known & ~np.isclose(imported.values, column.values)
        if (unused := differs & ~is_open).any():
            message = (
                f"{name}: imports differ from the gateway's values in {{}}. The measured values are used."
            )
            yield about_hours("warning", "import_not_used", message, starts[unused], name)
        if was_measured and (filled := differs & is_open & has_record).any():
            message = f"{name}: imported values stand where the gateway has none, in {{}}."
            yield about_hours("warning", "import_fills_gap", message, starts[filled], name)
        column.take_from(imported, is_open & (imported.known | (~column.known & (column.reasons == ""))))


def _pieces(start_s: int, end_s: int, offset_s: int) -> Iterator[tuple[int, int]]:
    for hour in range(start_s - (start_s - offset_s) % HOUR_S, end_s, HOUR_S):
        yield hour, min(end_s, hour + HOUR_S) - max(start_s, hour)


def _stopped_s(shares: list[Value], offset_s: int) -> dict[int, float]:
    by_hour: defaultdict[int, float] = defaultdict(float)
    for share in shares:
        for hour, seconds in _pieces(share.start_s, share.end_s, offset_s):
            by_hour[hour] += seconds * (1 - share.value)
    return by_hour


def _origin(parts: list[tuple[float, Value]], imported: Imported) -> str:
    return " + ".join(dict.fromkeys(imported.sources[value.source].file for _, value in parts))


def _mean(parts: list[tuple[float, Value]], imported: Imported) -> Cell:
    total_s = sum(seconds for seconds, _ in parts)
    mean = sum(seconds / total_s * value.value for seconds, value in parts)
    systems = dict.fromkeys(imported.sources[value.source].system or "" for _, value in parts)
    system = "" if "" in systems else " + ".join(systems)
    return Cell(mean, _origin(parts, imported), basis=parts[0][1].basis or "", system=system)
