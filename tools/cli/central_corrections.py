"""`n2ogw central correct`, `corrections` and `close`."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import msgspec
from msgspec.structs import replace

from central.calculating.calculate import bare_calculation, calculate
from central.calculating.correction_impact import closing_result, with_effects
from central.calculating.tonnes import Totals
from central.collecting.gateways import chosen_gateways
from central.corrections import log as corrections_log
from central.corrections.entries import CORRECTING, Correction, Kind
from central.hours.from_store import prepare_stored_hours, stored_hours
from central.hours.prepared import PreparedHours
from central.hours.proposals import check_not_repeated, check_proposal
from central.hours.values import CORRECTED, Hours
from central.methodologies import FOLDERS, Method
from central.plant.model import Plant
from central.plant.names import HOUR_S, Span
from central.store.database import CentralStore
from config.errors import InputError
from config.numbers import format_number, format_tonnes
from config.text import counted, printable
from config.times import iso_utc
from tools.cli.central_options import (
    FILE,
    StoreLocation,
    configured_methods,
    from_option,
    gateway_filter,
    gateway_option,
    period_s,
    place_options,
    plant_and_method,
    to_option,
)
from tools.cli.output import json_option, print_json
from tools.cli.site_file import logged_text, who_option, why_option

# What each kind needs, and what it may have besides.
_OPTIONS: dict[str, tuple[set[str], set[str]]] = {
    "rescale": ({"channel", "factor"}, {"offset"}),
    "rename": ({"channel", "was"}, set()),
    "invalidate": ({"channel"}, set()),
    "operating": ({"share"}, set()),
    "explain": ({"channel"}, set()),
}
_dry_run = click.option("--dry-run", is_flag=True, help="Show what it would do, and store nothing.")
_plant = click.option("--plant", "plant_file", type=FILE, help="The plant file, for the effect in tonnes.")
_method = click.option(
    "--method",
    type=click.Choice(list(FOLDERS)),
    help="Show this one's effect first, beside those of the plant file's methodologies.",
)


@click.command()
@click.argument("kind", type=click.Choice(list(_OPTIONS)))
@gateway_option
@from_option
@to_option
@click.option("--channel", metavar="NAME", help="The gateway's channel. Those derived from it follow.")
@click.option("--factor", type=float, help="rescale: the value becomes value × factor + offset.")
@click.option("--offset", type=float, help="rescale: in the channel's unit. [default: 0]")
@click.option("--was", metavar="OLD", help="rename: the name that the channel had in that period.")
@click.option("--share", type=float, help="operating: 0 for stopped, 1 for running.")
@why_option
@who_option
@_plant
@_method
@_dry_run
@json_option
@place_options
def correct(
    kind: Kind,
    gateway: str,
    from_text: str,
    to_text: str,
    why: str,
    who: str,
    plant_file: Path | None,
    method: Method | None,
    dry_run: bool,
    as_json: bool,
    place: StoreLocation,
    **details: Any,
) -> None:
    """Correct a period's values, or explain a cross-check's warning. The records stay as they are."""
    _check_details(kind, {key: value for key, value in details.items() if value is not None})
    with place.open(read_only=dry_run) as store:
        plant, method = plant_and_method(place, store, gateway, plant_file, method)
        entry = _new_entry(store, gateway, kind, period_s(plant, from_text, to_text), who, why, **details)
        with store.reading() as db:
            check_proposal(db, entry)
        remarks: list[str] = []
        if kind in CORRECTING:
            entry, remarks = _weighed(store, entry, plant, method)
        _enter(store, entry, remarks, dry_run, as_json)


@click.command()
@gateway_filter
@click.option("--withdraw", "number", type=int, metavar="N", help="Take entry N back, by a new entry.")
@click.option("--why", callback=logged_text, help="For --withdraw. Kept for the verifier.")
@who_option
@_plant
@_method
@_dry_run
@json_option
@place_options
def corrections(
    gateway: str | None,
    number: int | None,
    why: str | None,
    who: str,
    plant_file: Path | None,
    method: Method | None,
    dry_run: bool,
    as_json: bool,
    place: StoreLocation,
) -> None:
    """List the ledger, or take an entry back. Exit 1 if the ledger was altered."""
    if (number is None) != (why is None) or (number is None and (dry_run or plant_file or method)):
        raise click.UsageError(
            "--withdraw needs --why; --why, --plant, --method and --dry-run need --withdraw"
        )
    with place.open(read_only=number is None or dry_run) as store:
        if number is None or why is None:
            raise click.exceptions.Exit(_list(store, gateway, as_json))
        with store.reading() as db:
            old = corrections_log.standing_entry(db, number)
        if gateway not in (None, old.gateway):
            raise InputError(f"entry {number} is for {old.gateway}, not {gateway}; check its number")
        entry = _new_entry(
            store, old.gateway, "withdraw", (old.start_s, old.end_s), who, why, withdraws=number
        )
        remarks: list[str] = []
        if old.kind in CORRECTING:
            plant, method = plant_and_method(place, store, old.gateway, plant_file, method)
            entry, remarks = _weighed(store, entry, plant, method)
        _enter(store, entry, remarks, dry_run, as_json)


@click.command()
@click.argument("method", type=click.Choice(list(FOLDERS)))
@gateway_option
@click.option("--plant", "plant_file", type=FILE, required=True, help="The plant file of the report.")
@click.option("--year", type=click.IntRange(1900, 2600), metavar="YEAR", help="In place of --from and --to.")
@click.option("--from", "from_text", metavar="TIME", help="Such as 2026-01-01, in the plant's zone.")
@click.option("--to", "to_text", metavar="TIME", help="Up to, and not including.")
@click.option("--why", default="reported", callback=logged_text, help="Such as to whom it was reported.")
@who_option
@_dry_run
@json_option
@place_options
def close(
    method: Method,
    gateway: str,
    plant_file: Path,
    year: int | None,
    from_text: str | None,
    to_text: str | None,
    why: str,
    who: str,
    dry_run: bool,
    as_json: bool,
    place: StoreLocation,
) -> None:
    """Note a reported period with its result. A later calculation that differs says by how much and why."""
    if year and not (from_text or to_text):
        from_text, to_text = f"{year}-01-01", f"{year + 1}-01-01"
    elif year or not (from_text and to_text):
        raise click.UsageError("give either --year, or --from and --to")
    with place.open(read_only=dry_run) as store:
        plant, _ = plant_and_method(place, store, gateway, plant_file, method)
        entry = _new_entry(store, gateway, "close", period_s(plant, from_text, to_text), who, why)
        hours = stored_hours(store, gateway, plant, method)
        if not len(hours.between(entry.start_s, entry.end_s)):
            raise InputError(f"{gateway} has no hours from {entry.start} to {entry.end}; check the times")
        calculation = calculate(method, plant, hours)
        result = closing_result(method, plant, hours, calculation.tonnes, entry.start_s, entry.end_s)
        errors = [own.message for own in calculation.result.findings if own.severity == "error"]
        _enter(
            store, replace(entry, reported=result), [f"error: {text}" for text in errors], dry_run, as_json
        )


def _check_details(kind: str, given: dict[str, Any]) -> None:
    needed, optional = _OPTIONS[kind]
    for keys, fault in ((needed - given.keys(), "needs"), (given.keys() - needed - optional, "takes no")):
        if keys:
            raise click.UsageError(f"{kind} {fault} {' and '.join(f'--{key}' for key in sorted(keys))}")
    if not all(abs(given.get(key, 0)) < 1e15 for key in ("factor", "offset")) or given.get("factor") == 0:
        raise InputError(
            "--factor and --offset must be ordinary numbers, and the factor not 0; see `invalidate`"
        )
    if not 0 <= given.get("share", 0) <= 1:
        raise InputError("--share: give the share of the time in which the plant ran, from 0 to 1")
    if (given.get("factor"), given.get("offset", 0)) == (1, 0) or given.get("was", 0) == given.get("channel"):
        raise InputError("that would change nothing; check the options")


def _new_entry(
    store: CentralStore,
    gateway: str,
    kind: Kind,
    period: tuple[float, float],
    who: str,
    why: str,
    **details: Any,
) -> Correction:
    with store.reading() as db:
        number = corrections_log.next_number(db)
    details |= {"time": iso_utc(int(time.time())), "start": iso_utc(period[0]), "end": iso_utc(period[1])}
    return Correction(number=number, gateway=gateway, kind=kind, who=who, why=why, **details)


def _weighed(
    store: CentralStore, entry: Correction, plant: Plant, method: Method
) -> tuple[Correction, list[str]]:
    """Return a correction or withdrawal with its effect under each methodology, and what else to know of it."""
    is_assumed = not plant.sha256
    try:
        table = _hours_with(store, entry, plant, method)
    except InputError as error:
        if entry.withdraws:  # that may be just what makes the hours readable again
            return entry, [f"Its effect is not known: {error}"]
        if _can_be_read(store, entry, plant, method):
            raise InputError(f"{entry.what}: with this entry the hours could not be read: {error}") from None
        if not is_assumed:
            raise
        return entry, [f"Its effect is not known without --plant: {error}"]
    remarks = list(_remarks(entry, table.hours))
    after, before = _totals(entry, table, plant, method)
    if is_assumed and not (after.n2o_t or before.n2o_t):
        return entry, [*remarks, "Its effect in tonnes is not known without --plant."]
    if is_assumed:
        remarks.append("With no --plant, the tonnes are those of EU ETS on default settings.")
    weighed = {method: (after, before)}
    for other in (other for other in configured_methods(plant) if other != method):
        try:
            weighed[other] = _totals(entry, _hours_with(store, entry, plant, other), plant, other)
        except InputError as error:
            remarks.append(f"Its effect under {other} is not known: {error}")
    changes = [
        f"N2O goes from {format_tonnes(before.n2o_t)} t to {format_tonnes(after.n2o_t)} t"
        + (f" under {name}." if len(weighed) > 1 else ".")
        for name, (after, before) in weighed.items()
    ]
    return with_effects(entry, weighed), [*changes, *remarks]


def _hours_with(store: CentralStore, entry: Correction, plant: Plant, method: Method) -> PreparedHours:
    """Return the hours with a proposed correction applied, or with one that is to be withdrawn still in force."""
    proposed = None if entry.withdraws else entry
    return prepare_stored_hours(store, entry.gateway, plant, method, _hours_of(entry), proposed)


def _hours_of(entry: Correction) -> Span:
    return entry.start_s // HOUR_S * HOUR_S, entry.end_s


def _totals(entry: Correction, table: PreparedHours, plant: Plant, method: Method) -> tuple[Totals, Totals]:
    """Return the totals after this entry and before it."""
    assert table.hours.without_correction
    without = table.hours.without_correction(entry.withdraws or entry.number)
    applied, left_out = (bare_calculation(method, plant, hours).tonnes.totals() for hours in (table, without))
    return (left_out, applied) if entry.withdraws else (applied, left_out)


def _remarks(entry: Correction, hours: Hours) -> Iterator[str]:
    number = entry.withdraws or entry.number
    names = next(other.names for other in hours.corrections if other.number == number)
    inside = hours.between(*_hours_of(entry))
    changed = {name: int(inside.flagged(CORRECTED, name).sum()) for name in names}
    listed = ", ".join(f"{name} in {counted(count, 'hour')}" for name, count in changed.items() if count)
    yield f"It bears on {listed}." if listed else "It changes no value that a calculation reads."
    for closing in (closing for closing in hours.closed if closing.meets(entry)):
        yield f"It lies in the period that entry {closing.number} closed."
    for other in hours.corrections:
        if (
            other.number != number
            and other.kind in CORRECTING
            and other.meets(entry)
            and {*other.names} & {*names}
        ):
            yield f"It overlaps entry {other.number} ({other.what}); both apply, in order."


def _can_be_read(store: CentralStore, entry: Correction, plant: Plant, method: Method) -> bool:
    """Return whether the entry's hours can be read without it."""
    try:
        prepare_stored_hours(store, entry.gateway, plant, method, _hours_of(entry))
    except InputError:
        return False
    return True


def _enter(store: CentralStore, entry: Correction, remarks: list[str], dry_run: bool, as_json: bool) -> None:
    with store.reading() if dry_run else store.writing() as db:
        if entry.withdraws:
            corrections_log.standing_entry(db, entry.withdraws)
        else:
            check_not_repeated(entry, corrections_log.in_force(db, entry.gateway))
        if not dry_run:
            entry = corrections_log.append(db, entry)
    if as_json:
        print_json(_members(entry) | {"stored": not dry_run, "remarks": remarks})
    else:
        ending = "Dry run: nothing was stored." if dry_run else f"Stored as entry {entry.number}."
        click.echo("\n".join(map(printable, [*_lines(entry), *remarks, ending])))


def _list(store: CentralStore, gateway: str | None, as_json: bool) -> int:
    with store.reading() as db:
        names = chosen_gateways(db, gateway) if gateway else corrections_log.gateways_with_entries(db)
        chains = {name: corrections_log.read_ledger(db, name) for name in names}
    entries = sorted((own for chain in chains.values() for own in chain.entries), key=lambda own: own.number)
    withdrawn = {number: by for chain in chains.values() for number, by in chain.withdrawn_by.items()}
    faults = [f"{name}: {fault}" for name, chain in chains.items() for fault in chain.faults]
    if as_json:
        listed = [_members(own) | {"withdrawn_by": withdrawn.get(own.number)} for own in entries]
        print_json({"corrections": listed, "heads": {n: c.head for n, c in chains.items()}, "faults": faults})
    else:
        lines = [line for own in entries for line in _lines(own, withdrawn.get(own.number))]
        lines += [f"ALTERED: {fault}" for fault in faults]
        click.echo("\n".join(map(printable, lines or ["The ledger is empty."])))
    return 1 if faults else 0


def _members(entry: Correction) -> dict[str, Any]:
    return {"effect": None, "favours_operator": None, **msgspec.to_builtins(entry)}


def _lines(entry: Correction, withdrawn_by: int | None = None) -> Iterator[str]:
    state = f" (withdrawn by {withdrawn_by})" if withdrawn_by else ""
    yield f"{entry.number:<3} {entry.gateway}: {entry.what}{state}"
    yield f"    period  {entry.start} to {entry.end}"
    yield f"    by      {entry.who}, {entry.time}"
    yield f"    why     {entry.why}"
    for effect in entry.effects or filter(None, [entry.effect]):
        yield f"    effect  {effect} ({effect.method})"
    if entry.favours_operator:
        yield "    ! It favours the operator, and is marked for the verifier."
    if result := entry.reported:
        tco2e = format_number(result.tco2e, 1)
        yield f"    result  {result.measure} {tco2e} tCO2e, N2O {format_tonnes(result.n2o_t)} t"


COMMANDS = [correct, corrections, close]
