"""Loads each gateway's keys and journals from the store, and decides which receipts the gateway gets.

A receipt confirms how much of a journal is stored. It also acts as a request, because the gateway resends
whatever comes after the confirmed part.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, Table, select

from buffer.records import Receipt
from central.collecting.chain import JournalState
from central.store.schema import imports, journals, keys, sightings, statuses
from config.errors import InputError, suggest

_REQUEST_SIGHTED_FOR_SECONDS = 7 * 86_400  # for how long receipts ask for a journal that was only sighted
_NAMES_PER_QUERY = 500


class GatewayKey(NamedTuple):
    """A public key that central trusts, or once trusted, for a gateway's signatures."""

    public_key: str
    how: str  # how it became trusted: "enrolled", "pinned" or "accepted"
    since_s: float
    revoked_s: float | None = None


class JournalSighting(NamedTuple):
    """A journal that a message has named, but of which no record has been verified yet."""

    journal: str
    public_key: str | None = None  # the key that its first record offers
    owner: str | None = None  # the gateway that its records name, if that differs from the topic's gateway


@dataclass
class KnownGateway:
    """One gateway's keys (by public key), stored journals (by id) and sighted journals."""

    keys: dict[str, GatewayKey] = field(default_factory=dict)
    journals: dict[str, JournalState] = field(default_factory=dict)
    sightings: dict[JournalSighting, float] = field(default_factory=dict)  # when last seen

    def trusts(self, public_key: str) -> bool:
        return public_key in self.keys and self.keys[public_key].revoked_s is None

    @property
    def waiting_keys(self) -> list[str]:
        """The keys that the gateway has offered, and that nobody has enrolled or accepted yet."""
        offered = (sighting.public_key for sighting in self.sightings)
        return list(dict.fromkeys(key for key in offered if key and key not in self.keys))

    @property
    def ended(self) -> dict[str, int]:
        """For each journal that has a successor, its last sequence number according to that successor."""
        ends: dict[str, int] = {}
        for state in self.journals.values():
            if state.follows_id:
                ends[state.follows_id] = max(ends.get(state.follows_id, 0), state.follows_seq or 0)
        return ends

    @property
    def absent_journals(self) -> list[str]:
        """The ids of earlier journals that a signed record names, but that are not in the store."""
        foreign = {sighting.journal for sighting in self.sightings if sighting.owner}
        return [name for name in self.ended if name not in self.journals and name not in foreign]

    def receipt(self, journal: str, may_pin: bool) -> Receipt | None:
        """Return the receipt for a journal, or None if the records that it would request would be rejected.

        `may_pin` says that a gateway without a key is trusted with the first key that it offers.
        """
        if state := self.journals.get(journal):
            if not self.trusts(state.public_key):
                return None
            return Receipt(journal, state.have, state.raw_have)
        seen = [sighting for sighting in self.sightings if sighting.journal == journal]
        offered = [sighting.public_key for sighting in seen if sighting.public_key]
        may_be_trusted = not offered or any(map(self.trusts, offered)) or (may_pin and not self.keys)
        if may_be_trusted and not any(sighting.owner for sighting in seen):
            return Receipt(journal, 0, 0)
        return None

    def open_journals(self, now_seconds: float) -> list[str]:
        """Return the ids of the journals that may still grow, have a gap, or have not arrived at all.

        Clocks can be wrong, so a journal counts as ended only when a later journal names it in `follows`.
        """
        ended = self.ended
        unfinished = [
            name
            for name, state in self.journals.items()
            if name not in ended or state.raw_have < max(state.last_seq, ended[name])
        ]
        recently_sighted = [
            sighting.journal
            for sighting, seen_s in self.sightings.items()
            if now_seconds - seen_s < _REQUEST_SIGHTED_FOR_SECONDS
        ]
        return list(dict.fromkeys([*unfinished, *self.absent_journals, *recently_sighted]))


def load_gateways(db: Connection, names: Collection[str] | None = None) -> defaultdict[str, KnownGateway]:
    """Load the named gateways, or all of them. Looking up an unknown name gives an empty `KnownGateway`."""
    known: defaultdict[str, KnownGateway] = defaultdict(KnownGateway)
    for gateway, *key in _rows(db, keys, names):
        known[gateway].keys[key[0]] = GatewayKey(*key)
    for row in _rows(db, journals, names):
        known[row.gateway].journals[row.id] = JournalState(*row)
    for row in _rows(db, sightings, names):
        known[row.gateway].sightings[JournalSighting(row.journal, row.public_key, row.owner)] = row.seen_s
    return known


def chosen_gateways(db: Connection, name: str | None) -> dict[str, KnownGateway]:
    """Return the gateway that a user names, or all gateways sorted by id if `name` is None.

    This includes gateways that have only imports or a status message. An unknown name raises `InputError`.
    """
    known = load_gateways(db)
    for gateway in db.scalars(select(imports.c.gateway).union(select(statuses.c.gateway))):
        known.setdefault(gateway, KnownGateway())
    if name is not None and name not in known:
        raise InputError(f'the store has no gateway "{name}"; {suggest(name, known)}')
    return {gateway: known[gateway] for gateway in sorted(known) if name in (None, gateway)}


def _rows(db: Connection, table: Table, names: Collection[str] | None) -> Iterator[Row[*tuple[Any, ...]]]:
    """Yield a table's rows for the named gateways, or for all gateways if `names` is None."""
    everything = select(table).order_by(*table.primary_key)
    if names is None:
        yield from db.execute(everything)
        return
    listed = list(names)
    for first in range(0, len(listed), _NAMES_PER_QUERY):
        yield from db.execute(everything.where(table.c.gateway.in_(listed[first : first + _NAMES_PER_QUERY])))
