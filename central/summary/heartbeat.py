"""What a few cheap queries show of every gateway: whether it is online, and whether its data have changed."""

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
    """One gateway's link, and two stamps by which a reader knows that its own results are out of date."""

    online: bool | None  # says the broker; unsigned
    offline_since_s: float | None
    is_trusted: bool  # it has or had a key, or imports: it is more than a name that somebody sent
    revision: object  # changes with its keys, imports, corrections and plant file
    stamp: object  # changes with those, and with each record


def warn_of_unknown(named: Iterable[str], found: Collection[str]) -> None:
    """Log each gateway that the settings name and the store lacks. It may only not be enrolled yet."""
    for name in sorted(set(named) - set(found)):
        log.warning(
            'the settings name a gateway "%s", which the store does not have; %s', name, suggest(name, found)
        )


def heartbeats(store: CentralStore, plants: PlantFiles) -> dict[str, Heartbeat]:
    """Return the heartbeat of every gateway in the store."""
    with store.reading() as db:
        known, changes = chosen_gateways(db, None), revisions(db)
        reports = {row.gateway: row for row in db.execute(select(statuses))}
    found = {}
    for name, gateway in known.items():
        report = reports.get(name)
        online = msgspec.json.decode(report.payload, type=Status).online if report else None
        revision = (
            changes.get(name),
            tuple(gateway.keys.values()),
            tuple(gateway.waiting_keys),
            plants.stamp(name),
        )
        progress = tuple((state.have, state.raw_have, state.last_seq) for state in gateway.journals.values())
        offline_since_s = report.seen_s if report and not online else None
        is_trusted = bool(gateway.keys or changes.get(name))
        found[name] = Heartbeat(online, offline_since_s, is_trusted, revision, (revision, progress))
    return found
