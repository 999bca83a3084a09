"""`n2ogw central status`, `verify`, `rejected`, `export` and `samples`."""

import csv
import os
import sys
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import click
import msgspec

from central.collecting.quarantine import set_aside
from central.collecting.status import AnomalyStatus, GatewayStatus, gateway_statuses
from central.collecting.verification import verify_gateways
from central.corrections.log import read_ledger
from central.findings import Finding
from central.hours.from_store import load_stored_hours
from central.hours.samples import SampleReader
from central.hours.stored.export import Row, hours_rows
from central.methodologies import FOLDERS, Method
from central.plant.file import load_plant, plant_from_table
from central.store.database import CentralStore
from central.summary.plants import PlantFiles
from central.summary.stored import stored_gateway
from config.errors import InputError
from config.text import counted, printable, spreadsheet_text
from config.times import iso_utc
from tools.cli.central_options import (
    FILE,
    StoreLocation,
    from_option,
    gateway_filter,
    gateway_option,
    period_s,
    place_options,
    plant_and_method,
    to_option,
)
from tools.cli.output import json_option, print_json

_RECENT_S = 86_400


@click.command()
@gateway_filter
@json_option
@place_options
def status(gateway: str | None, as_json: bool, place: StoreLocation) -> None:
    """Each gateway's last hour, gaps, alarms, QAL3 and cross-checks. Exit 0 only when all is well."""
    with place.open(read_only=True) as store:
        gateways = gateway_statuses(store, gateway, time.time())
        for own in gateways:
            _add_assessment(own, place, store)
    healthy = bool(gateways) and not any(own.problems for own in gateways)
    if as_json:
        print_json({"database": store.name, "healthy": healthy, "gateways": gateways})
    else:
        lines = [line for own in gateways for line in _status_lines(own)]
        click.echo(
            "\n".join(map(printable, lines or [f"{store.name}: no gateway has been enrolled or heard."]))
        )
    raise click.exceptions.Exit(0 if healthy else 1)


def _add_assessment(status: GatewayStatus, place: StoreLocation, store: CentralStore) -> None:
    """Add the errors in the hours, the anomalies that last, and those that ended in the last day."""
    if status.last_hour is None:
        return
    try:
        plant_file = place.plant_file(status.gateway)
        plants = PlantFiles({status.gateway: plant_file} if plant_file else {})
        gateway = stored_gateway(store, plants, status.gateway, time.time())
        assessment = gateway.present_assessment()
    except InputError as error:
        status.unchecked = str(error)
        return
    findings = assessment.table.hours.findings
    status.problems += [finding.message for finding in findings if finding.severity == "error"]
    recent_s = gateway.present_s - _RECENT_S
    for fault in assessment.faults(gateway.present_s):
        for anomaly in (
            anomaly for anomaly in fault.anomalies if fault.is_active or anomaly.end_s > recent_s
        ):
            answers = [entry.number for entry in assessment.answers(anomaly)]
            start, end = iso_utc(anomaly.start_s), iso_utc(anomaly.end_s)
            status.spells.append(
                AnomalyStatus(anomaly.instrument, anomaly.kind, start, end, anomaly.text, answers)
            )
            if fault.is_active and not answers:
                status.problems.append(f"{anomaly.text}, from {start} to {end}")


def _status_lines(own: GatewayStatus) -> Iterator[str]:
    yield f"{own.gateway}: {'NEEDS ATTENTION' if own.problems else 'ok'}"
    if hour := own.last_hour:
        yield f"  last hour  {hour.start} to {hour.end}, operating {hour.operating:.0%} {' '.join(hour.flags)}".rstrip()
    for journal in own.journals:
        yield f"  journal    {journal.id[:8]}, whole up to record {journal.have:,} of {journal.last_seq:,}"
    for name, state in own.qal3.items():
        if state.last_steady_check:
            verdict = "out of control" if state.failed else "signalling" if state.signals else "in control"
            yield f"  QAL3       {name} {verdict}, last checked {state.last_steady_check}"
    if own.imports:
        yield f"  imports    {own.imports} in force"
    for spell in (spell for spell in own.spells if spell.answered_by):
        yield f"  answered   {spell.text} (entry {', '.join(map(str, spell.answered_by))})"
    if own.unchecked:
        yield f"  unchecked  the instruments were not cross-checked: {own.unchecked}"
    yield from (f"  ! {problem}" for problem in own.problems)


@click.command()
@gateway_filter
@click.option(
    "--key", "keys", metavar="BASE64", multiple=True, help="Trust only these keys, not the store's."
)
@json_option
@place_options
def verify(gateway: str | None, keys: tuple[str, ...], as_json: bool, place: StoreLocation) -> None:
    """Check chains and signatures, and work out every mean again from the raw blocks."""
    from rich.console import Console  # here, so that the collector does not carry it
    from rich.progress import Progress

    with place.open(read_only=True) as store:
        console = Console(stderr=True)
        with Progress(
            console=console, transient=True, auto_refresh=False, disable=not console.is_terminal
        ) as bar:
            task = bar.add_task("Verifying", total=None)
            verdicts = verify_gateways(
                store,
                gateway,
                keys,
                os.cpu_count() or 1,
                lambda done, total: bar.update(task, completed=done, total=total, refresh=True),
            )
        with store.reading() as db:
            altered = {name: faults for name in verdicts if (faults := read_ledger(db, name).faults)}
    sound = any(own.records for own in verdicts.values()) and not any(own.faults for own in verdicts.values())
    sound = sound and not altered
    if as_json:
        print_json({"ok": sound, "gateways": verdicts, "ledger_faults": altered})
    elif not verdicts:
        click.echo(f"{printable(store.name)}: there is no record to verify.")
    for name, verdict in () if as_json else verdicts.items():
        if verdict.faults:
            click.echo(f"{name}: FAILED, with {counted(verdict.fault_count, 'fault')}. The first:")
            click.echo("\n".join(f"  {printable(str(fault))}" for fault in verdict.faults[:10]))
        elif verdict.records:
            click.echo(
                f"{name}: OK. {counted(verdict.records, 'record', 'is', 'are')} signed and chained; "
                f"{counted(verdict.periods_recomputed, 'period', 'follows', 'follow')} from the raw data, "
                f"and {counted(verdict.periods_without_raw, 'period', 'has', 'have')} none here."
            )
        else:
            click.echo(f"{name}: there is no record to verify.")
        if name in altered:
            click.echo(f"{name}: its ledger FAILED: {'; '.join(altered[name])}.")
    raise click.exceptions.Exit(0 if sound else 1)


@click.command()
@gateway_filter
@click.option("--clear", is_flag=True, help="Then remove them, and forget keys that were only offered.")
@json_option
@place_options
def rejected(gateway: str | None, clear: bool, as_json: bool, place: StoreLocation) -> None:
    """The messages that were set aside, and why. --json includes their first 16 KiB."""
    with place.open(read_only=not clear) as store:
        messages = set_aside(store, gateway, clear)
    if as_json:
        print_json(messages)
    else:
        lines = [f"{own.time}  {own.topic}  {own.reason}: {own.detail}" for own in messages]
        click.echo("\n".join(map(printable, lines or ["Nothing is set aside."])))


@click.command()
@gateway_option
@click.option(
    "--method",
    type=click.Choice(list(FOLDERS)),
    required=True,
    help="Whose coverage rule decides which means stand.",
)
@click.option("--plant", "plant_file", type=FILE, help="The plant file, for its names and units.")
@click.option("--json", "as_json", is_flag=True, help="One JSON object a line.")
@place_options
def export(
    gateway: str, method: Method, plant_file: Path | None, as_json: bool, place: StoreLocation
) -> None:
    """Write a gateway's hours, with its imports merged in, as an hours file."""
    plant = (
        load_plant(plant_file).for_source(gateway)
        if plant_file
        else plant_from_table({"plant": {"name": "any"}})
    )
    hours = load_stored_hours(place.url, gateway, plant, method)
    _tell(hours.findings)
    _write(hours_rows(hours, plant, str if as_json else _cell_text), as_json)


@click.command()
@gateway_option
@from_option
@to_option
@click.option("--channel", "channels", metavar="NAME", multiple=True, help="Just this one; may be repeated.")
@click.option("--json", "as_json", is_flag=True, help="One JSON object a line.")
@place_options
def samples(
    gateway: str, from_text: str, to_text: str, channels: tuple[str, ...], as_json: bool, place: StoreLocation
) -> None:
    """Write a gateway's samples as CSV, uncalibrated and uncorrected. Exit 1 if some are absent or altered."""
    with place.open(read_only=True) as store:
        plant, _ = plant_and_method(place, store, gateway)
        with store.reading() as db:
            reader = SampleReader(db, gateway, *period_s(plant, from_text, to_text), channels)
            rows = reader.rows()
            header = next(rows)
            _write(chain([header if as_json else [_cell_text(str(own)) for own in header]], rows), as_json)
    _tell(findings := list(reader.findings()))
    raise click.exceptions.Exit(1 if any(own.severity == "error" for own in findings) else 0)


def _tell(findings: Iterable[Finding]) -> None:
    for finding in findings:
        click.echo(printable(f"{finding.severity}: {finding.message}"), err=True)


def _write(rows: Iterator[Row], as_json: bool) -> None:
    if as_json:
        header = next(rows)
        sys.stdout.buffer.writelines(
            msgspec.json.encode(dict(zip(header, row, strict=True))) + b"\n" for row in rows
        )
    else:
        csv.writer(sys.stdout, lineterminator="\n").writerows(rows)


def _cell_text(text: str) -> str:
    return spreadsheet_text(printable(text))


COMMANDS = [status, verify, rejected, export, samples]
