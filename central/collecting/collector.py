"""Stores batches of gateway messages, and returns the receipts that confirm them.

This module uses neither the broker nor the clock. The caller supplies the messages and the time, and
publishes the receipts.
"""

import logging
from collections import Counter
from collections.abc import Container, Iterable, Mapping

import msgspec
from sqlalchemy import Connection, select

from central.collecting.gateways import KnownGateway, load_gateways
from central.collecting.intake import Intake, MessageOutcome
from central.collecting.joining import PartJoiner
from central.collecting.live import LiveValues
from central.collecting.messages import Batch
from central.collecting.quarantine import Rejection, plain_text
from central.store.database import CentralStore
from central.store.schema import correction_heads

log = logging.getLogger(__name__)

Message = tuple[str, bytes]  # topic and payload
_LOG_EVERY_SECONDS = 60.0


class Collector:
    """Checks and stores messages. It can be restarted at any time, because its lasting state is in the store.

    With `pin_on_first_sight`, a gateway that has no key yet is trusted with the first key that it offers.
    Both public methods raise `StoreError` if the database fails.
    """

    def __init__(self, store: CentralStore, pin_on_first_sight: bool) -> None:
        self.store = store
        self.outcomes: Counter[MessageOutcome] = Counter()  # the outcomes of all messages committed so far
        self._may_pin = pin_on_first_sight
        self._joiner = PartJoiner()
        self._live = LiveValues()
        self._corrections_hashes: dict[str, str] = {}  # by gateway, as of the last transaction
        self._logged_at: float | None = None

    def take(self, messages: list[Message], now_seconds: float) -> list[Message]:
        """Commit the messages, which may be in any order, and then return the receipts to publish."""
        batch = Batch(joiner=self._joiner)
        for topic, payload in messages:
            batch.add(topic, payload)
        self._live.add(batch.live, now_seconds)
        receipts = self._commit(batch, now_seconds) if batch.gateways else []
        self._live.save_if_due(self.store, now_seconds)
        return receipts

    def receipts(self, now_seconds: float) -> list[Message]:
        """Return a receipt for every open journal, to be published on connecting and periodically."""
        with self.store.reading() as db:
            known = load_gateways(db)
            self._corrections_hashes = _corrections_hashes(db)
        return self._receipts(known, _open_journals(known, now_seconds))

    def _commit(self, batch: Batch, now_seconds: float) -> list[Message]:
        with self.store.writing() as db:
            intake = Intake(db, batch, self._may_pin, now_seconds)
            intake.run()
            self._corrections_hashes = _corrections_hashes(db)
        self.outcomes += intake.outcomes
        self._log_rejections(intake.rejections, now_seconds)
        reconnected_journals = _open_journals(
            {name: intake.known[name] for name in sorted(batch.came_online)}, now_seconds
        )
        return self._receipts(
            intake.known, dict.fromkeys([*intake.receipts_due, *reconnected_journals]), intake.conflicting
        )

    def _receipts(
        self,
        known: Mapping[str, KnownGateway],
        journals: Iterable[tuple[str, str]],
        conflicting: Container[tuple[str, str]] = (),
    ) -> list[Message]:
        messages = []
        for gateway, journal in journals:
            if receipt := known[gateway].receipt(journal, self._may_pin):
                # While blocks are missing, confirm that this collector joins blocks sent in parts.
                receipt.parts = receipt.raw_have is not None and receipt.raw_have < receipt.have
                receipt.conflict = (gateway, journal) in conflicting
                receipt.corrections_hash = self._corrections_hashes.get(gateway)
                messages.append((f"n2o/{gateway}/receipt", msgspec.json.encode(receipt)))
        return messages

    def _log_rejections(self, rejections: list[Rejection], now_seconds: float) -> None:
        """Log the number of rejected messages with one example, at most once a minute."""
        if not rejections:
            return
        if self._logged_at is None or abs(now_seconds - self._logged_at) >= _LOG_EVERY_SECONDS:
            self._logged_at = now_seconds
            first = rejections[0]
            example = plain_text(f"{first.topic[:200]}: {first.detail}", 400)
            log.warning(
                "%d rejected, such as %s (`n2ogw central rejected` lists all)", len(rejections), example
            )


def _corrections_hashes(db: Connection) -> dict[str, str]:
    """Return the hash of the last entry in each gateway's corrections log. The gateway signs it."""
    return {row.gateway: row.hash for row in db.execute(select(correction_heads))}


def _open_journals(known: Mapping[str, KnownGateway], now_seconds: float) -> list[tuple[str, str]]:
    """Return (gateway id, journal id) for each journal that still needs receipts."""
    journals = []
    for name, gateway in known.items():
        journals += [(name, journal) for journal in gateway.open_journals(now_seconds)]
    return journals
