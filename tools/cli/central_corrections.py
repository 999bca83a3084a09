"""`n2ogw central correct`, `corrections` and `close`: the commands for the corrections log.

Each builds a new log entry, checks it, and stores it unless --dry-run is given. Signed records never change.
An entry that changes values is stored with its effect in tonnes, which `correction_effects.py` calculates.
"""

import re
import time
from collections.abc import Iterator
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any

import click
import msgspec
from msgspec.structs import replace

from central.calculating.calculate import calculate
from central.calculating.correction_impact import closing_result
from central.collecting.gateways import chosen_gateways
from central.corrections import log as corrections_log
from central.corrections.entries import CORRECTING_KINDS, Correction, Kind
from central.hours.from_store import stored_hours
from central.hours.proposals import check_not_repeated, check_proposal
from central.methodologies import FOLDERS, Method
from central.reports.local_times import with_local_times
from central.store.database import CentralStore
from config.errors import InputError
from config.numbers import format_number, format_tonnes
from config.times import iso_utc
from tools.cli.central_options import (
    FILE,
    StoreLocation,
    from_option,
    gateway_filter,
    gateway_option,
    period_s,
    plant_and_method,
    store_options,
    to_option,
)
from tools.cli.correction_effects import with_calculated_effects
from tools.cli.help import DocumentedCommand
from tools.cli.output import exit_with_verdict, json_option, print_json, print_lines
from tools.cli.site_file import check_logged_text, who_option, why_option

# A kind of correction -> its required options, and its optional ones.
_OPTIONS_BY_KIND: dict[str, tuple[set[str], set[str]]] = {
    "rescale": ({"channel", "factor"}, {"offset"}),
    "rename": ({"channel", "was"}, set()),
    "invalidate": ({"channel"}, set()),
    "operating": ({"share"}, set()),
    "explain": (set(), {"channel", "finding"}),
}
_dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Show the entry and its effect, but store nothing."
)
_plant_option = click.option(
    "--plant", "plant_file", type=FILE, help="The plant file, used to calculate the effect in tonnes."
)
_method_option = click.option(
    "--method",
    type=click.Choice(list(FOLDERS)),
    help="Show the effect under this methodology first, and then under the others in the plant file.",
)


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw central correct invalidate --gateway plant1 --channel stack_flow "
        '--from 2026-03-01T03:00 --to 2026-03-01T05:00 --why "pitot tube blocked" --dry-run',
        "n2ogw central correct rescale --gateway plant1 --channel n2o --factor 10 --from 2026-03-01 "
        '--to 2026-03-02 --why "wrong analyser range"',
    ],
)
@click.argument("kind", type=click.Choice(list(_OPTIONS_BY_KIND)))
@gateway_option
@from_option
@to_option
@click.option(
    "--channel",
    metavar="NAME",
    help="The gateway's channel. Channels that are derived from it are corrected too.",
)
@click.option("--factor", type=float, help="For rescale: each value becomes value × factor + offset.")
@click.option("--offset", type=float, help="For rescale: the offset, in the channel's unit. [default: 0]")
@click.option("--was", metavar="OLD", help="For rename: the name that the channel had in that period.")
@click.option(
    "--share",
    type=float,
    help="For operating: the share of the time in which the plant ran, from 0 (stopped) to 1 (running).",
)
@click.option(
    "--finding",
    metavar="CODE",
    help="For explain: answer only this warning. Its action gives the whole command.",
)
@why_option
@who_option
@_plant_option
@_method_option
@_dry_run_option
@json_option
@store_options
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
    """Correct the values of a period, or answer a warning.

    The signed records do not change. The correction is added to the corrections log, and calculations apply
    it from then on.

    "rescale" corrects a channel that had a wrong scale. "rename" uses values that were recorded under another
    channel name. "invalidate" excludes a channel's values. "operating" states whether the plant ran.
    "explain" answers one warning (--finding) or all about an instrument (--channel), and changes no value.
    """
    _check_details(kind, {key: value for key, value in details.items() if value is not None})
    with place.open(read_only=dry_run) as store:
        plant, method = plant_and_method(place, store, gateway, plant_file, method)
        entry = _new_entry(store, gateway, kind, period_s(plant, from_text, to_text), who, why, **details)
        with store.reading() as db:
            check_proposal(db, entry)
        remarks: list[str] = []
        if kind in CORRECTING_KINDS:
            entry, remarks = with_calculated_effects(store, entry, plant, method)
        _store_and_print(store, entry, remarks, dry_run, as_json, plant.zone)


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw central corrections --gateway plant1",
        'n2ogw central corrections --withdraw 1 --why "wrong day"',
    ],
)
@gateway_filter
@click.option(
    "--withdraw",
    "number",
    type=int,
    metavar="N",
    help="Withdraw entry N. The withdrawal is logged as a new entry.",
)
@click.option("--why", callback=check_logged_text, help="The reason for --withdraw, for the audit trail.")
@who_option
@_plant_option
@_method_option
@_dry_run_option
@json_option
@store_options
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
    """List the corrections log, or withdraw an entry.

    Exit status: 1 if the listing shows that the corrections log has been altered.
    """
    if (number is None) != (why is None) or (number is None and (dry_run or plant_file or method)):
        raise click.UsageError(
            "--withdraw needs --why; --why, --plant, --method and --dry-run need --withdraw"
        )
    with place.open(read_only=number is None or dry_run) as store:
        if number is None or why is None:
            exit_with_verdict(is_ok=_print_log(store, gateway, as_json))
        with store.reading() as db:
            withdrawn = corrections_log.entry_to_withdraw(db, number)
        if gateway not in (None, withdrawn.gateway):
            raise InputError(f"entry {number} is for {withdrawn.gateway}, not {gateway}; check its number")
        entry = _new_entry(
            store,
            withdrawn.gateway,
            "withdraw",
            (withdrawn.start_s, withdrawn.end_s),
            who,
            why,
            withdraws=number,
        )
        remarks: list[str] = []
        if withdrawn.kind in CORRECTING_KINDS:
            plant, method = plant_and_method(place, store, withdrawn.gateway, plant_file, method)
            entry, remarks = with_calculated_effects(store, entry, plant, method)
        _store_and_print(store, entry, remarks, dry_run, as_json)


@click.command(
    cls=DocumentedCommand,
    examples=['n2ogw central close eu-ets --gateway plant1 --year 2026 --why "sent to the authority"'],
)
@click.argument("method", type=click.Choice(list(FOLDERS)))
@gateway_option
@click.option(
    "--plant",
    "plant_file",
    type=FILE,
    help="The plant file that was used for the report. [default: from central.toml]",
)
@click.option(
    "--year",
    type=click.IntRange(1900, 2600),
    metavar="YEAR",
    help="The calendar year, in place of --from and --to.",
)
@click.option(
    "--from",
    "from_text",
    metavar="TIME",
    help="The start of the period, such as 2026-01-01, in the plant's time zone.",
)
@click.option("--to", "to_text", metavar="TIME", help="The end of the period. This time is not included.")
@click.option(
    "--why",
    default="reported",
    callback=check_logged_text,
    help="A note for the audit trail, such as who received the report. [default: reported]",
)
@who_option
@_dry_run_option
@json_option
@store_options
def close(
    method: Method,
    gateway: str,
    plant_file: Path | None,
    year: int | None,
    from_text: str | None,
    to_text: str | None,
    why: str,
    who: str,
    dry_run: bool,
    as_json: bool,
    place: StoreLocation,
) -> None:
    """Log that a period has been reported, together with its result.

    If a later calculation of that period gives another result, it says by how much and why.
    """
    if year and not (from_text or to_text):
        from_text, to_text = f"{year}-01-01", f"{year + 1}-01-01"
    elif year or not (from_text and to_text):
        raise click.UsageError("give either --year, or --from and --to")
    plant_file = plant_file or place.required_plant_file(gateway)
    with place.open(read_only=dry_run) as store:
        plant, _ = plant_and_method(place, store, gateway, plant_file, method)
        entry = _new_entry(store, gateway, "close", period_s(plant, from_text, to_text), who, why)
        hours = stored_hours(store, gateway, plant, method)
        if not len(hours.between(entry.start_s, entry.end_s)):
            raise InputError(f"{gateway} has no hours from {entry.start} to {entry.end}; check the times")
        calculation = calculate(method, plant, hours)
        result = closing_result(method, plant, hours, calculation.tonnes, entry.start_s, entry.end_s)
        findings = calculation.result.findings
        errors = [f"error: {finding.message}" for finding in findings if finding.severity == "error"]
        _store_and_print(store, replace(entry, reported=result), errors, dry_run, as_json, plant.zone)


def _check_details(kind: str, given: dict[str, Any]) -> None:
    """Refuse options that do not fit this kind of correction, or whose values make no sense."""
    needed, optional = _OPTIONS_BY_KIND[kind]
    if missing := needed - given.keys():
        raise click.UsageError(f"{kind} needs {_option_names(missing)}")
    if not given:
        raise click.UsageError("explain needs --channel or --finding")
    if not re.fullmatch(r"[a-z][a-z0-9_]*(:[0-9a-f]{6})?", given.get("finding", "any")):
        raise InputError(
            "--finding: that is not a finding's code; copy the command from the warning's action"
        )
    if surplus := given.keys() - needed - optional:
        raise click.UsageError(f"{kind} takes no {_option_names(surplus)}")
    if not all(abs(given.get(key, 0)) < 1e15 for key in ("factor", "offset")) or given.get("factor") == 0:
        raise InputError(
            "--factor and --offset must be ordinary numbers, and the factor not 0; see `invalidate`"
        )
    if not 0 <= given.get("share", 0) <= 1:
        raise InputError("--share: give the share of the time in which the plant ran, from 0 to 1")
    if (given.get("factor"), given.get("offset", 0)) == (1, 0) or given.get("was", 0) == given.get("channel"):
        raise InputError("that would change nothing; check the options")


def _option_names(keys: set[str]) -> str:
    return " and ".join(f"--{key}" for key in sorted(keys))


def _new_entry(
    store: CentralStore,
    gateway: str,
    kind: Kind,
    period: tuple[float, float],
    who: str,
    why: str,
    **details: Any,
) -> Correction:
    """Return an entry with the next free number and the present time. `period` is in Unix seconds."""
    with store.reading() as db:
        number = corrections_log.next_number(db)
    details |= {"time": iso_utc(int(time.time())), "start": iso_utc(period[0]), "end": iso_utc(period[1])}
    return Correction(number=number, gateway=gateway, kind=kind, who=who, why=why, **details)


def _store_and_print(
    store: CentralStore,
    entry: Correction,
    remarks: list[str],
    dry_run: bool,
    as_json: bool,
    zone: tzinfo = UTC,
) -> None:
    """Check the entry against the log, append it unless this is a dry run, and print it."""
    transaction = store.reading() if dry_run else store.writing()
    with transaction as db:
        if entry.withdraws:
            corrections_log.entry_to_withdraw(db, entry.withdraws)  # raises if it cannot be withdrawn
        else:
            check_not_repeated(entry, corrections_log.in_force(db, entry.gateway))
        if not dry_run:
            entry = corrections_log.append(db, entry)
    if as_json:
        print_json(_json_members(entry) | {"stored": not dry_run, "remarks": remarks})
    else:
        ending = "Dry run: nothing was stored." if dry_run else f"Stored as entry {entry.number}."
        lines = [*_entry_lines(entry), *remarks, ending]
        if str(zone) != "UTC":
            lines = [*(with_local_times(line, zone) for line in lines), f"Times are in {zone}."]
        print_lines(lines)


def _print_log(store: CentralStore, gateway: str | None, as_json: bool) -> bool:
    """Print the corrections log of one gateway, or of all. Return False if it has been altered."""
    with store.reading() as db:
        names = chosen_gateways(db, gateway) if gateway else corrections_log.gateways_with_entries(db)
        logs = {name: corrections_log.read_corrections_log(db, name) for name in names}
    entries: list[Correction] = []
    withdrawn_by: dict[int, int] = {}
    faults: list[str] = []
    for name, log in logs.items():
        entries += log.entries
        withdrawn_by.update(log.withdrawn_by)
        faults += [f"{name}: {fault}" for fault in log.faults]
    entries.sort(key=lambda entry: entry.number)
    if as_json:
        listed = [
            _json_members(entry) | {"withdrawn_by": withdrawn_by.get(entry.number)} for entry in entries
        ]
        heads = {name: log.head for name, log in logs.items()}
        print_json({"corrections": listed, "heads": heads, "faults": faults})
    else:
        lines = [line for entry in entries for line in _entry_lines(entry, withdrawn_by.get(entry.number))]
        lines += [f"ALTERED: {fault}" for fault in faults]
        print_lines(lines or ["The corrections log is empty."])
    return not faults


def _json_members(entry: Correction) -> dict[str, Any]:
    """Return the entry for JSON output, in which "effect" and "favours_operator" are always present."""
    return {"effect": None, "favours_operator": None, **msgspec.to_builtins(entry)}


def _entry_lines(entry: Correction, withdrawn_by: int | None = None) -> Iterator[str]:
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
