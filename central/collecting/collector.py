"""Takes gateways' messages into the store and answers with receipts. It knows no broker and no clock."""

import logging
from collections import Counter
from collections.abc import Container, Iterable, Mapping

import msgspec

from central.collecting.gateways import KnownGateway, load_gateways
from central.collecting.intake import Fate, Intake
from central.collecting.joining import PartJoiner
from central.collecting.live import LiveValues
from central.collecting.messages import Batch
from central.collecting.quarantine import Rejection, plain_text
from central.store.database import CentralStore

log = logging.getLogger(__name__)

Message = tuple[str, bytes]  # topic and payload
_LOG_EVERY_SECONDS = 60.0


class Collector:
    """All that it must know is in the store. Both methods raise StoreError where the database fails."""

    def __init__(self, store: CentralStore, pin_on_first_sight: bool) -> None:
        self.store = store
        self.fates: Counter[Fate] = Counter()  # of all that this object has committed
        self._may_pin = pin_on_first_sight
        self._joiner, self._live = PartJoiner(), LiveValues()
        self._logged_at: float | None = None

    def take(self, messages: list[Message], now_seconds: float) -> list[Message]:
        """Commits the messages, in whatever order they come, and then returns the receipts to publish."""
        batch = Batch(joiner=self._joiner)
        for topic, payload in messages:
            batch.add(topic, payload)
        self._live.add(batch.live, now_seconds)
        receipts = self._commit(batch, now_seconds) if batch.gateways else []
        self._live.save_if_due(self.store, now_seconds)
        return receipts

    def receipts(self, now_seconds: float) -> list[Message]:
        """Those to publish on connecting and once a minute: the caller keeps that pace."""
        with self.store.reading() as db:
            known = load_gateways(db)
        return self._receipts(known, _open_journals(known, now_seconds))

    def _commit(self, batch: Batch, now_seconds: float) -> list[Message]:
        with self.store.writing() as db:
            intake = Intake(db, batch, self._may_pin, now_seconds)
            intake.run()
        self.fates += intake.fates
        self._log(intake.rejections, now_seconds)
        greeted = _open_journals(
            {name: intake.known[name] for name in sorted(batch.came_online)}, now_seconds
        )
        return self._receipts(intake.known, dict.fromkeys([*intake.to_answer, *greeted]), intake.forked)

    def _receipts(
        self,
        known: Mapping[str, KnownGateway],
        places: Iterable[tuple[str, str]],
        forked: Container[tuple[str, str]] = (),
    ) -> list[Message]:
        messages = []
        for gateway, journal in places:
            if receipt := known[gateway].receipt(journal, self._may_pin):
                receipt.parts = receipt.raw_have is not None and receipt.raw_have < receipt.have
                receipt.conflict = (gateway, journal) in forked
                messages.append((f"n2o/{gateway}/receipt", msgspec.json.encode(receipt)))
        return messages

    def _log(self, rejections: list[Rejection], now_seconds: float) -> None:
        if rejections and (
            self._logged_at is None or abs(now_seconds - self._logged_at) >= _LOG_EVERY_SECONDS
        ):
            self._logged_at, first = now_seconds, rejections[0]
            example = plain_text(f"{first.topic[:200]}: {first.detail}", 400)
            log.warning(
                "%d set aside, such as %s (`n2ogw central rejected` lists all)", len(rejections), example
            )


def _open_journals(known: Mapping[str, KnownGateway], now_seconds: float) -> list[tuple[str, str]]:
    return [(name, journal) for name, own in known.items() for journal in own.open_journals(now_seconds)]
