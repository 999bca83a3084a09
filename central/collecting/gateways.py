"""What the store knows of each gateway, and the receipts that follow from it."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, Table, select

from buffer.records import Receipt
from central.collecting.chain import JournalState
from central.store.schema import imports, journals, keys, sightings, statuses
from config.errors import InputError, suggest

_ASK_FOR_SECONDS = 7 * 86_400
_NAMES_A_QUERY = 500


class GatewayKey(NamedTuple):
    public_key: str
    how: str
    since_s: float
    revoked_s: float | None = None


class JournalSighting(NamedTuple):
    journal: str
    public_key: str | None = None
    owner: str | None = None


@dataclass
class KnownGateway:
    keys: dict[str, GatewayKey] = field(default_factory=dict)
    journals: dict[str, JournalState] = field(default_factory=dict)
    sightings: dict[JournalSighting, float] = field(default_factory=dict)  # when last seen

    def trusts(self, public_key: str) -> bool:
        return public_key in self.keys and self.keys[public_key].revoked_s is None

    @property
    def waiting_keys(self) -> list[str]:
        offered = (sighting.public_key for sighting in self.sightings)
        return list(dict.fromkeys(key for key in offered if key and key not in self.keys))

    @property
    def ended(self) -> dict[str, int]:
        """Journals that a later one follows, and the last seq that they are known to have reached."""
        ends: dict[str, int] = {}
        for state in self.journals.values():
            if state.follows_id:
                ends[state.follows_id] = max(ends.get(state.follows_id, 0), state.follows_seq or 0)
        return ends

    @property
    def absent_journals(self) -> list[str]:
        """Named by a signed record, and not here."""
        foreign = {sighting.journal for sighting in self.sightings if sighting.owner}
        return [name for name in self.ended if name not in self.journals and name not in foreign]

    def receipt(self, journal: str, may_pin: bool) -> Receipt | None:
        """None where asking again could only bring what would be refused again."""
        if state := self.journals.get(journal):
            return Receipt(journal, state.have, state.raw_have) if self.trusts(state.public_key) else None
        seen = [sighting for sighting in self.sightings if sighting.journal == journal]
        offered = [sighting.public_key for sighting in seen if sighting.public_key]
        welcome = not offered or any(map(self.trusts, offered)) or (may_pin and not self.keys)
        return Receipt(journal, 0, 0) if welcome and not any(sighting.owner for sighting in seen) else None

    def open_journals(self, now_seconds: float) -> list[str]:
        """Those that may still grow or have a gap. Clocks can be wrong, so only `follows` ends a journal."""
        ended = self.ended
        own = [
            name
            for name, state in self.journals.items()
            if name not in ended or state.raw_have < max(state.last_seq, ended[name])
        ]
        heard_of = [
            s.journal for s, seen_s in self.sightings.items() if now_seconds - seen_s < _ASK_FOR_SECONDS
        ]
        return list(dict.fromkeys([*own, *self.absent_journals, *heard_of]))


def load_gateways(db: Connection, names: Collection[str] | None = None) -> defaultdict[str, KnownGateway]:
    known: defaultdict[str, KnownGateway] = defaultdict(KnownGateway)
    for gateway, *key in _rows(db, keys, names):
        known[gateway].keys[key[0]] = GatewayKey(*key)
    for row in _rows(db, journals, names):
        known[row.gateway].journals[row.id] = JournalState(*row)
    for row in _rows(db, sightings, names):
        known[row.gateway].sightings[JournalSighting(row.journal, row.public_key, row.owner)] = row.seen_s
    return known


def chosen_gateways(db: Connection, name: str | None) -> dict[str, KnownGateway]:
    """All of them in order, or just the one that a user names."""
    known = load_gateways(db)
    for gateway in db.scalars(select(imports.c.gateway).union(select(statuses.c.gateway))):
        known.setdefault(gateway, KnownGateway())
    if name is not None and name not in known:
        raise InputError(f'the store has no gateway "{name}"; {suggest(name, known)}')
    return {own: known[own] for own in sorted(known) if name in (None, own)}


def _rows(db: Connection, table: Table, names: Collection[str] | None) -> Iterator[Row[*tuple[Any, ...]]]:
    everything = select(table).order_by(*table.primary_key)
    if names is None:
        yield from db.execute(everything)
        return
    listed = list(names)
    for first in range(0, len(listed), _NAMES_A_QUERY):
        yield from db.execute(everything.where(table.c.gateway.in_(listed[first : first + _NAMES_A_QUERY])))
