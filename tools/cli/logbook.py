"""What the QAL3 and QAL2 commands share: reading the logbook, and adding to it."""

import contextlib
import math
import time
from collections.abc import Collection
from pathlib import Path

import click
import msgspec

from buffer.data_folder import FolderLock
from buffer.frames import FrameSettings
from buffer.logbook import Logbook
from buffer.store import DamageError
from config.consistency import reference_mistakes
from config.errors import InputError, suggest
from config.site import Site
from config.text import hanging_lines, printable
from config.times import iso_utc, parse_time, time_zone
from config.value_types import at
from drivers.clock import SystemClock
from gateway.control.socket import NotRunningError, ask
from gateway.recording.store_writer import StoreWriter
from gateway.validation.entries import LogbookEntry
from gateway.validation.entry_text import advice_for, describe_entry, describe_point
from gateway.validation.logbook_sync import logbook_entries
from tools.cli.output import print_json


class _Number(click.ParamType[float]):
    name = "number"

    def convert(self, value: str | float, param: click.Parameter | None, ctx: click.Context | None) -> float:
        with contextlib.suppress(ValueError):
            if math.isfinite(number := float(value)) and abs(number) < 1e15:
                return number
        raise click.BadParameter(f"{value!r} is not a number; write it like 320.5", ctx, param)


NUMBER = _Number()
channel_option = click.option("--channel", help="[default: the only validated one]")
time_option = click.option("--time", "time_text", metavar="TIME", help="When it was done. [default: now]")


def one_of(channel: str | None, known: Collection[str], kind: str) -> str:
    if not known:
        raise InputError("no channel is validated; add a [validation.NAME] table to the settings")
    if channel is None and len(known) > 1:
        raise InputError(f"say which channel with --channel: {', '.join(known)}")
    if channel is not None and channel not in known:
        raise InputError(f'--channel: "{channel}" is no {kind} channel; {suggest(channel, known)}')
    return channel or next(iter(known))


def refuse_wild_reference(site: Site, name: str, reference: float, where: str) -> None:
    if mistakes := list(at(where, reference_mistakes(reference, site.channel[name]))):
        raise InputError(*mistakes)


def entry_time(site: Site, text: str | None) -> str:
    now = time.time()
    seconds = now if text is None else parse_time(text, time_zone(site.gateway.timezone), "--time")
    if not 0 <= seconds <= now + 60:
        raise InputError(
            f"--time: {text} is in the future, or before 1970; check the date and the site's timezone"
        )
    return iso_utc(seconds)


def read_entries(site: Site) -> list[LogbookEntry]:
    try:
        return logbook_entries(Logbook(Path(site.gateway.data_dir)))
    except DamageError as error:
        raise InputError(f"{error}; restart the gateway, which rebuilds it from the journal") from None


def add_entry(site: Site, entry: LogbookEntry, as_json: bool, quiet: bool = False) -> LogbookEntry:
    """Through the daemon, or straight into the store when none runs."""
    try:
        reply = ask(site, "log", entry=entry)
        entry = msgspec.convert(reply["entry"], LogbookEntry)
        if reply["fault"]:
            click.echo(f"Warning: {reply['fault']}; the entry waits in memory.", err=True)
    except NotRunningError:
        with contextlib.closing(FolderLock(Path(site.gateway.data_dir))):
            keeper, now_ms = StoreWriter(FrameSettings.of(site), SystemClock()), round(time.time() * 1000)
            keeper.journal_settings(now_ms)
            entry = keeper.add_entry(entry)
            keeper.close(now_ms)
        if keeper.fault:
            raise InputError(f"{keeper.fault}; start the gateway, or use sudo") from None
    if as_json:
        print_json(entry)
    elif entry.type != "check" and not quiet:
        click.echo(printable(f"Logged as entry {entry.entry}: {describe_entry(entry)}"))
    return entry


def report_check(entry: LogbookEntry, quiet: bool, fault: str | None = None) -> bool:
    """Print a check's result, with the verdict first. Returns whether it passed, which a `fault` rules out."""
    has_passed = entry.has_passed and not fault
    if not quiet:
        faults = hanging_lines("  ", fault) if fault else []
        click.echo("\n".join(_check_lines(entry, "PASSED" if has_passed else "FAILED") + faults))
    return has_passed


def _check_lines(entry: LogbookEntry, verdict: str) -> list[str]:
    text = f"check of {entry.channel}, logbook entry {entry.entry}"
    if entry.outcome != "steady":
        text += f". It was {entry.outcome}: {entry.why}"
    lines = hanging_lines(f"{verdict}: ", text)
    readings = [describe_point(point, result, entry.unit) for point, result in entry.results.items()]
    if readings:
        lines += hanging_lines("  ", ", ".join(readings))
    for point, result in entry.results.items():
        if result.chart:
            lines += hanging_lines(f"  {point}: ", advice_for(result.chart, entry.unit or ""))
    return lines
