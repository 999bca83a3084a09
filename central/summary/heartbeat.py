"""Shows, with a few cheap queries, whether each gateway is online and whether its data have changed."""

import logging
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import msgspec
from sqlalchemy import select

from central.collecting.gateways import chosen_gateways
from central.collecting.messages import Status
from central.corrections.log import revisions
from central.store.database import CentralStore
from central.store.schema import statuses
from central.summary.plants import PlantFiles
from config.errors import suggest

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Heartbeat:
    """One gateway's connection state, and two values to compare to see whether cached results are stale."""

    online: bool | None  # as reported through the broker, which is not signed; None if never reported
    offline_since_s: float | None
    is_trusted: bool  # it has or had a key, or has imports, so it is not just a name in a message
    revision: object  # changes with its keys, imports, corrections and plant file
    stamp: object  # changes with `revision`, and with each record


def warn_of_unknown(named: Iterable[str], found: Collection[str]) -> None:
    """Warn of each gateway that is in the settings but not in the store. It may not be enrolled yet."""
    for name in sorted(set(named) - set(found)):
        log.warning(
            'the settings name a gateway "%s", which the store does not have; %s', name, suggest(name, found)
        )


def heartbeats(store: CentralStore, plants: PlantFiles) -> dict[str, Heartbeat]:
    """Return the heartbeat of every gateway in the store."""
    with store.reading() as db:
        known = chosen_gateways(db, None)
        changes = revisions(db)
        status_rows = {row.gateway: row for row in db.execute(select(statuses))}
    by_gateway = {}
    for name, gateway in known.items():
        status_row = status_rows.get(name)
        online = msgspec.json.decode(status_row.payload, type=Status).online if status_row else None
        revision = (
            changes.get(name),
            tuple(gateway.keys.values()),
            tuple(gateway.waiting_keys),
            plants.stamp(name),
        )
        progress = tuple((state.have, state.raw_have, state.last_seq) for state in gateway.journals.values())
        offline_since_s = status_row.seen_s if status_row and not online else None
        is_trusted = bool(gateway.keys or changes.get(name))
        by_gateway[name] = Heartbeat(online, offline_since_s, is_trusted, revision, (revision, progress))
    return by_gateway
