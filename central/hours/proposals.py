"""Checks a new correction before it is added to the corrections log.

An entry can never be deleted from that log, so an entry that is certainly a mistake is refused.
"""

from sqlalchemy import Connection

from buffer.records import ANCHOR_EVENT
from central.collecting.gateways import chosen_gateways
from central.corrections.entries import Correction
from central.corrections.log import in_force
from central.hours.stored.records import RecordReader
from central.plant.names import HOUR_S, UNITS
from config.errors import InputError, suggest
from config.times import iso_utc

_COMPARED_FIELDS = ("kind", "channel", "factor", "offset", "was", "share", "start", "end")


def check_proposal(db: Connection, entry: Correction) -> None:
    """Raise `InputError` if a new entry repeats another, or does not fit the gateway's records."""
    existing = in_force(db, entry.gateway)
    check_not_repeated(entry, existing)
    if entry.kind == "operating":
        _check_whole_hours(entry)
    channels = _recorded_channels(db, entry)
    if entry.kind == "operating" or (
        entry.kind == "explain" and entry.channel in (*UNITS, ANCHOR_EVENT, None)
    ):
        return  # these apply to imported hours too
    if not channels:
        advice = "check the times. To correct an import, use `n2ogw central import --replace`"
        raise InputError(f"{entry.gateway} has no record from {entry.start} to {entry.end}; {advice}")
    if entry.kind != "rename":
        channels |= {
            other.channel or "" for other in existing if other.kind == "rename" and other.overlaps(entry)
        }
    if entry.kind == "explain":
        channels.update(UNITS)
    channel = entry.was or entry.channel or ""
    if channel not in channels:
        problem = f'{entry.gateway} has no channel "{channel}" from {entry.start} to {entry.end}'
        raise InputError(f"{problem}; {suggest(channel, sorted(channels))}")


def check_not_repeated(entry: Correction, standing: list[Correction]) -> None:
    """Raise `InputError` if `entry` repeats one of `standing`, the entries in force.

    Otherwise a command that is run twice would rescale twice. An explanation may be repeated.
    """
    if entry.kind == "explain":
        return
    for other in standing:
        if not all(getattr(other, field) == getattr(entry, field) for field in _COMPARED_FIELDS):
            continue
        if entry.reported and other.reported and entry.reported.method != other.reported.method:
            continue  # the same period is being closed under another methodology
        advice = f"to change it, first run `n2ogw central corrections --withdraw {other.number}`"
        raise InputError(f"entry {other.number} says so already ({other.what}); {advice}")


def _check_whole_hours(entry: Correction) -> None:
    if entry.start_s % HOUR_S or entry.end_s % HOUR_S:
        start = iso_utc(entry.start_s // HOUR_S * HOUR_S)
        end = iso_utc(-(-entry.end_s // HOUR_S) * HOUR_S)  # rounded up
        advice = "For part of an hour, give that hour a share of its own"
        raise InputError(
            f"an operating share holds for whole hours of UTC, such as {start} to {end}. {advice}"
        )


def _recorded_channels(db: Connection, entry: Correction) -> set[str]:
    """Return the names of the channels in the gateway's records during the entry's period."""
    known = chosen_gateways(db, entry.gateway)[entry.gateway]
    reader = RecordReader(db, entry.gateway, known, entry.start_s - HOUR_S + 1, entry.end_s)
    channels: set[str] = set()
    for _, periods in reader.hours():
        for period in periods:
            channels.update(period.record.channels)
    return channels
