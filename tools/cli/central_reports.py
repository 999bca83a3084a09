"""The commands that report on central's database: `status`, `verify`, `rejected`, `export` and `samples`."""

import csv
import os
import sys
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import click
import msgspec

from central.collecting.quarantine import quarantined_messages
from central.collecting.status import AnomalyStatus, GatewayStatus, gateway_statuses
from central.collecting.verification import verify_gateways
from central.corrections.log import read_corrections_log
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
from gateway.evidence.verify import Verdict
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
from tools.cli.help import DocumentedCommand
from tools.cli.output import describe_recalculation, exit_with_verdict, json_option, print_json, print_lines

_RECENT_ANOMALY_S = 86_400


@click.command(
    cls=DocumentedCommand, examples=["n2ogw central status", "n2ogw central status --gateway plant1 --json"]
)
@gateway_filter
@json_option
@store_options
def status(gateway: str | None, as_json: bool, place: StoreLocation) -> None:
    """Show each gateway's last hour, data gaps, alarms, QAL3 state and cross-checks.

    Exit status: 1 if a gateway needs attention, or if the database has no gateway.
    """
    with place.open(read_only=True) as store:
        gateways = gateway_statuses(store, gateway, time.time())
        for gateway_status in gateways:
            _add_assessment(gateway_status, place, store)
    healthy = bool(gateways) and not any(gateway_status.problems for gateway_status in gateways)
    if as_json:
        print_json({"database": store.name, "healthy": healthy, "gateways": gateways})
    else:
        lines = [line for gateway_status in gateways for line in _status_lines(gateway_status)]
        print_lines(lines or [f"{store.name}: no gateway has been enrolled or has sent a message."])
    exit_with_verdict(is_ok=healthy)


def _add_assessment(status: GatewayStatus, place: StoreLocation, store: CentralStore) -> None:
    """Add to a gateway's status the errors in its hours, and the anomalies of the last day or still active.

    An active anomaly counts as a problem unless an entry in the corrections log answers it.
    """
    if status.last_hour is None:
        return
    try:
        plant_file = place.plant_file(status.gateway)
        plant_files = {status.gateway: plant_file} if plant_file else {}
        gateway = stored_gateway(store, PlantFiles(plant_files), status.gateway, time.time())
        assessment = gateway.present_assessment()
    except InputError as error:
        status.unchecked = str(error)
        return
    findings = assessment.table.hours.findings
    status.problems += [finding.message for finding in findings if finding.severity == "error"]
    recent_s = gateway.present_s - _RECENT_ANOMALY_S
    for fault in assessment.faults(gateway.present_s):
        for anomaly in fault.anomalies:
            if not (fault.is_active or anomaly.end_s > recent_s):
                continue
            answers = [entry.number for entry in assessment.answers(anomaly)]
            start, end = iso_utc(anomaly.start_s), iso_utc(anomaly.end_s)
            status.spells.append(
                AnomalyStatus(anomaly.instrument, anomaly.kind, start, end, anomaly.text, answers)
            )
            if fault.is_active and not answers:
                status.problems.append(f"{anomaly.text}, from {start} to {end}")


def _status_lines(status: GatewayStatus) -> Iterator[str]:
    verdict = "NEEDS ATTENTION" if status.problems else "ok"
    yield f"{status.gateway}: {verdict}"
    if hour := status.last_hour:
        flags = " ".join(hour.flags)
        yield f"  last hour  {hour.start} to {hour.end}, operating {hour.operating:.0%} {flags}".rstrip()
    for journal in status.journals:
        yield f"  journal    {journal.id[:8]}, complete up to record {journal.have:,} of {journal.last_seq:,}"
    for name, state in status.qal3.items():
        if not state.last_steady_check:
            continue
        if state.failed:
            control = "out of control"
        elif state.signals:
            control = "signalling"
        else:
            control = "in control"
        yield f"  QAL3       {name} {control}, last checked {state.last_steady_check}"
    if status.imports:
        yield f"  imports    {status.imports} in force"
    for anomaly in status.spells:
        if anomaly.answered_by:
            yield f"  answered   {anomaly.text} (entry {', '.join(map(str, anomaly.answered_by))})"
    if status.unchecked:
        yield f"  unchecked  the instruments were not cross-checked: {status.unchecked}"
    yield from (f"  ! {problem}" for problem in status.problems)


@click.command(
    cls=DocumentedCommand,
    examples=["n2ogw central verify", "n2ogw central verify --db central.db --gateway plant1"],
)
@gateway_filter
@click.option(
    "--key",
    "keys",
    metavar="BASE64",
    multiple=True,
    help="Trust only this public key, and not the keys in the database. May be repeated.",
)
@json_option
@store_options
def verify(gateway: str | None, keys: tuple[str, ...], as_json: bool, place: StoreLocation) -> None:
    """Check the stored records, and recalculate every mean from the raw samples.

    It checks each record's signature and the hash chains, including that of the corrections log.

    Exit status: 1 if it finds a fault, or if there is no record to verify.
    """
    with place.open(read_only=True) as store:
        verdicts = _verify_with_progress_bar(store, gateway, keys)
        log_faults = {}
        with store.reading() as db:
            for name in verdicts:
                if faults := read_corrections_log(db, name).faults:
                    log_faults[name] = faults
    has_records = any(verdict.records for verdict in verdicts.values())
    has_faults = any(verdict.faults for verdict in verdicts.values())
    is_ok = has_records and not has_faults and not log_faults
    if as_json:
        print_json({"ok": is_ok, "gateways": verdicts, "ledger_faults": log_faults})
    elif not verdicts:
        click.echo(f"{printable(store.name)}: there is no record to verify.")
    else:
        for name, verdict in verdicts.items():
            _print_verdict(name, verdict)
            if name in log_faults:
                click.echo(f"{name}: its corrections log FAILED: {'; '.join(log_faults[name])}.")
    exit_with_verdict(is_ok=is_ok)


def _verify_with_progress_bar(
    store: CentralStore, gateway: str | None, keys: tuple[str, ...]
) -> dict[str, Verdict]:
    # Imported here, so that the collector does not load Rich.
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, auto_refresh=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("Verifying", total=None)
        return verify_gateways(
            store,
            gateway,
            keys,
            os.cpu_count() or 1,
            lambda done, total: bar.update(task, completed=done, total=total, refresh=True),
        )


def _print_verdict(gateway: str, verdict: Verdict) -> None:
    if verdict.faults:
        click.echo(f"{gateway}: FAILED, with {counted(verdict.fault_count, 'fault')}. The first:")
        click.echo("\n".join(f"  {printable(str(fault))}" for fault in verdict.faults[:10]))
    elif verdict.records:
        text = f"{gateway}: OK. {counted(verdict.records, 'record', 'is', 'are')} signed and chained. "
        text += describe_recalculation(verdict.periods_recomputed)
        if verdict.periods_without_raw:
            text += f" {counted(verdict.periods_without_raw, 'period', 'has', 'have')} no raw samples here."
        click.echo(text)
    else:
        click.echo(f"{gateway}: there is no record to verify.")


@click.command(
    cls=DocumentedCommand,
    examples=["n2ogw central rejected", "n2ogw central rejected --gateway plant1 --clear"],
)
@gateway_filter
@click.option(
    "--clear",
    is_flag=True,
    help="Delete the listed messages, and forget keys that gateways offered but that were never trusted.",
)
@json_option
@store_options
def rejected(gateway: str | None, clear: bool, as_json: bool, place: StoreLocation) -> None:
    """List the MQTT messages that central rejected, and why.

    With --json, the first 16 KiB of each message are included.
    """
    with place.open(read_only=not clear) as store:
        messages = quarantined_messages(store, gateway, clear)
    if as_json:
        print_json(messages)
    else:
        lines = [
            f"{message.time}  {message.topic}  {message.reason}: {message.detail}" for message in messages
        ]
        print_lines(lines or ["There are no rejected messages."])


@click.command(
    cls=DocumentedCommand,
    examples=["n2ogw central export --gateway plant1 --method eu-ets > plant1-hours.csv"],
)
@gateway_option
@click.option(
    "--method",
    type=click.Choice(list(FOLDERS)),
    required=True,
    help="The methodology whose coverage rule decides which hourly means are valid.",
)
@click.option("--plant", "plant_file", type=FILE, help="The plant file, for its column names and units.")
@click.option("--json", "as_json", is_flag=True, help="Write one JSON object per line, in place of CSV.")
@store_options
def export(
    gateway: str, method: Method, plant_file: Path | None, as_json: bool, place: StoreLocation
) -> None:
    """Write a gateway's hourly values as CSV, in the form of an hours file.

    Imports and corrections are included. The table goes to standard output, and findings go to standard
    error.
    """
    if plant_file := plant_file or place.plant_file(gateway):
        plant = load_plant(plant_file).for_source(gateway)
    else:
        default_settings = {"plant": {"name": "any"}}
        plant = plant_from_table(default_settings)
    hours = load_stored_hours(place.url, gateway, plant, method)
    _print_findings(hours.findings)
    format_text = str if as_json else _cell_text
    _write_rows(hours_rows(hours, plant, format_text), as_json)


@click.command(
    cls=DocumentedCommand,
    examples=[
        "n2ogw central samples --gateway plant1 --channel n2o --from 2026-03-01 --to 2026-03-02 > samples.csv"
    ],
)
@gateway_option
@from_option
@to_option
@click.option(
    "--channel",
    "channels",
    metavar="NAME",
    multiple=True,
    help="Only this channel. May be repeated. [default: all]",
)
@click.option("--json", "as_json", is_flag=True, help="Write one JSON object per line, in place of CSV.")
@store_options
def samples(
    gateway: str, from_text: str, to_text: str, channels: tuple[str, ...], as_json: bool, place: StoreLocation
) -> None:
    """Write a gateway's raw samples as CSV.

    The samples are as they were measured, with no calibration function or correction applied. They go to
    standard output.

    Exit status: 1 if samples are missing from the database or have been altered.
    """
    with place.open(read_only=True) as store:
        plant, _ = plant_and_method(place, store, gateway)
        with store.reading() as db:
            reader = SampleReader(db, gateway, *period_s(plant, from_text, to_text), channels)
            rows = reader.rows()
            header = next(rows)
            if not as_json:
                header = [_cell_text(str(heading)) for heading in header]
            _write_rows(chain([header], rows), as_json)
    findings = list(reader.findings())
    _print_findings(findings)
    exit_with_verdict(is_ok=not any(finding.severity == "error" for finding in findings))


def _print_findings(findings: Iterable[Finding]) -> None:
    for finding in findings:
        click.echo(printable(f"{finding.severity}: {finding.message}"), err=True)


def _write_rows(rows: Iterator[Row], as_json: bool) -> None:
    """Write a header row and data rows to standard output, as CSV or as one JSON object per line."""
    if as_json:
        header = next(rows)
        sys.stdout.buffer.writelines(
            msgspec.json.encode(dict(zip(header, row, strict=True))) + b"\n" for row in rows
        )
    else:
        csv.writer(sys.stdout, lineterminator="\n").writerows(rows)


def _cell_text(text: str) -> str:
    """Return text that is safe in a terminal, and that a spreadsheet will not run as a formula."""
    return spreadsheet_text(printable(text))


COMMANDS = [status, verify, rejected, export, samples]
