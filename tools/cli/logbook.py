"""What the `check`, `qal3`, `qal2` and `equipment` commands share: options, and access to the logbook."""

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


class _FiniteNumber(click.ParamType[float]):
    name = "number"

    def convert(self, value: str | float, param: click.Parameter | None, ctx: click.Context | None) -> float:
        with contextlib.suppress(ValueError):
            number = float(value)
            if math.isfinite(number) and abs(number) < 1e15:
                return number
        raise click.BadParameter(f"{value!r} is not a number; write it like 320.5", ctx, param)


NUMBER = _FiniteNumber()
channel_option = click.option("--channel", help="The channel's name. [default: the only validated channel]")
time_option = click.option(
    "--time", "time_text", metavar="TIME", help="When the work was done. [default: now]"
)


def choose_channel(channel: str | None, known: Collection[str], kind: str) -> str:
    """Return the channel that --channel names, or the only one in `known` if none is named.

    `kind` describes the known channels in an error message, for example "validated".
    """
    if not known:
        raise InputError("no channel is validated; add a [validation.NAME] table to the settings")
    if channel is None and len(known) > 1:
        raise InputError(f"say which channel with --channel: {', '.join(known)}")
    if channel is not None and channel not in known:
        raise InputError(f'--channel: "{channel}" is not a {kind} channel; {suggest(channel, known)}')
    return channel or next(iter(known))


def refuse_implausible_reference(site: Site, name: str, reference: float, where: str) -> None:
    """Raise InputError if a reference value is implausible for the channel. `where` names the option."""
    if mistakes := list(at(where, reference_mistakes(reference, site.channel[name]))):
        raise InputError(*mistakes)


def entry_time(site: Site, text: str | None) -> str:
    """Return the value of --time, or else the present time, as an ISO 8601 time in UTC."""
    now = time.time()
    seconds = now if text is None else parse_time(text, time_zone(site.gateway.timezone), "--time")
    if not 0 <= seconds <= now + 60:
        raise InputError(
            f"--time: {text} is in the future, or before 1970; check the date and the site's timezone"
        )
    return iso_utc(seconds)


def read_entries(site: Site) -> list[LogbookEntry]:
    """Return all entries of the gateway's logbook, including those that were withdrawn."""
    try:
        return logbook_entries(Logbook(Path(site.gateway.data_dir)))
    except DamageError as error:
        raise InputError(f"{error}; restart the gateway, which rebuilds it from the journal") from None


def add_entry(site: Site, entry: LogbookEntry, as_json: bool, quiet: bool = False) -> LogbookEntry:
    """Add an entry to the logbook, print it, and return it with its number.

    The running gateway stores the entry. If none is running, it is written directly to the store. A check is
    printed only as JSON here; see `report_check`.
    """
    try:
        reply = ask(site, "log", entry=entry)
        entry = msgspec.convert(reply["entry"], LogbookEntry)
        if reply["fault"]:
            click.echo(f"Warning: {reply['fault']}; the entry waits in memory.", err=True)
    except NotRunningError:
        with contextlib.closing(FolderLock(Path(site.gateway.data_dir))):
            writer = StoreWriter(FrameSettings.of(site), SystemClock())
            now_ms = round(time.time() * 1000)
            writer.journal_settings(now_ms)
            entry = writer.add_entry(entry)
            writer.close(now_ms)
        if writer.fault:
            raise InputError(f"{writer.fault}; start the gateway, or use sudo") from None
    if as_json:
        print_json(entry)
    elif entry.type != "check" and not quiet:
        click.echo(printable(f"Logged as entry {entry.entry}: {describe_entry(entry)}"))
    return entry


def report_check(entry: LogbookEntry, quiet: bool, fault: str | None = None) -> bool:
    """Print a check's result unless `quiet`, and return whether it passed. With a `fault`, it has failed."""
    has_passed = entry.has_passed and not fault
    if not quiet:
        verdict = "PASSED" if has_passed else "FAILED"
        lines = _check_lines(entry, verdict)
        if fault:
            lines += hanging_lines("  ", fault)
        click.echo("\n".join(lines))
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
