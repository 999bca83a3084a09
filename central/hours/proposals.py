"""Refuses an entry for the ledger that could only be a slip, since none can be rubbed out."""

from sqlalchemy import Connection

from central.collecting.gateways import chosen_gateways
from central.corrections.entries import Correction
from central.corrections.ledger import in_force
from central.hours.stored.records import RecordReader
from central.plant.names import HOUR_S, UNITS
from config.errors import InputError, suggest
from config.times import iso_utc

_ITS_MEANING = ("kind", "channel", "factor", "offset", "was", "share", "start", "end")


def check_proposal(db: Connection, entry: Correction) -> None:
    standing = in_force(db, entry.gateway)
    check_not_repeated(entry, standing)
    if entry.kind == "operating" and (entry.start_s % HOUR_S or entry.end_s % HOUR_S):
        hours = (
            f"{iso_utc(entry.start_s // HOUR_S * HOUR_S)} to {iso_utc(-(-entry.end_s // HOUR_S) * HOUR_S)}"
        )
        advice = "For part of an hour, give that hour a share of its own"
        raise InputError(f"an operating share holds for whole hours of UTC, such as {hours}. {advice}")
    known = chosen_gateways(db, entry.gateway)[entry.gateway]
    reader = RecordReader(db, entry.gateway, known, entry.start_s - HOUR_S + 1, entry.end_s)
    channels = {name for _, periods in reader.hours() for own in periods for name in own.record.channels}
    if entry.kind == "operating" or (entry.kind == "explain" and entry.channel in UNITS):
        return  # these speak of imported hours too
    if not channels:
        advice = "check the times. An import is mended by `n2ogw central import --replace`"
        raise InputError(f"{entry.gateway} has no record from {entry.start} to {entry.end}; {advice}")
    if entry.kind != "rename":
        channels |= {own.channel or "" for own in standing if own.kind == "rename" and own.meets(entry)}
        channels |= set(UNITS) if entry.kind == "explain" else set()
    if (wanted := entry.was or entry.channel or "") not in channels:
        place = f'{entry.gateway} has no channel "{wanted}" from {entry.start} to {entry.end}'
        raise InputError(f"{place}; {suggest(wanted, sorted(channels))}")


def check_not_repeated(entry: Correction, standing: list[Correction]) -> None:
    """A command that is run twice must not rescale twice."""
    for own in standing:
        if entry.kind != "explain" and all(getattr(own, key) == getattr(entry, key) for key in _ITS_MEANING):
            if entry.reported and own.reported and entry.reported.method != own.reported.method:
                continue
            advice = f"to change it, first run `n2ogw central corrections --withdraw {own.number}`"
            raise InputError(f"entry {own.number} says so already ({own.what}); {advice}")
