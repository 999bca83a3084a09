"""Decides, inside one transaction, whether each message of a batch is stored, ignored or rejected.

A record is stored if a trusted key signed it and it fits its journal's hash chain. A raw block is stored if
it has the hash that its record states. Duplicates are ignored, and rejected messages go to the quarantine.
"""

from collections import Counter
from typing import Literal

from sqlalchemy import Connection

from buffer.records import RawMessage, Record, sha256_hex
from central.collecting import quarantine
from central.collecting.chain import JournalChain, JournalState, save_chains
from central.collecting.contents import index_of
from central.collecting.gateways import GatewayKey, JournalSighting, KnownGateway, load_gateways
from central.collecting.keys import is_public_key
from central.collecting.messages import Batch
from central.collecting.quarantine import Reason, Rejection
from central.store.schema import journals, keys, sightings

# The outcome for one message:
#   "record", "block": it was stored.
#   "block_gone": the gateway reported that it has deleted the raw block.
#   "duplicate": it was stored already.
#   "early": it cannot be verified yet, so it is dropped, and the receipt asks for it again.
#   "set_aside": it was rejected and quarantined.
MessageOutcome = Literal["record", "block", "block_gone", "duplicate", "early", "set_aside"]


class Intake:
    """Processes one batch. After `run`, its attributes hold the outcomes and say which receipts are due.

    `may_pin` says that a gateway without a key is trusted with the first key that it offers.
    """

    def __init__(self, db: Connection, batch: Batch, may_pin: bool, now_seconds: float) -> None:
        self.known = load_gateways(db, batch.gateways)
        self.outcomes: Counter[MessageOutcome] = Counter(["set_aside"] * len(batch.rejections))
        self.receipts_due: dict[
            tuple[str, str], None
        ] = {}  # ordered set of (gateway, journal) to get a receipt
        self.conflicting: set[tuple[str, str]] = (
            set()
        )  # (gateway, journal) for which a conflicting record arrived
        self.rejections = list(batch.rejections)
        self._db = db
        self._batch = batch
        self._may_pin = may_pin
        self._now_seconds = now_seconds
        self._chains: dict[int, JournalChain] = {}
        self._sighted: dict[tuple[str, JournalSighting], None] = {}

    def run(self) -> None:
        """Check every message and write the results. The caller commits the transaction."""
        batch = self._batch
        # Record 1 goes first, because it may bring the key for the others. Blocks go after their records.
        for record in sorted(batch.records, key=lambda record: record.envelope.seq != 1):
            self.outcomes[self._take_record(record)] += 1
        for raw, payload in batch.raws:
            self.outcomes[self._take_raw(raw, payload)] += 1
        for gateway, sighting in batch.hints:
            self._note_sighting(gateway, sighting)
        save_chains(self._db, list(self._chains.values()))
        self._save_sightings()
        quarantine.save_statuses(self._db, batch.statuses, self._now_seconds, batch.came_online)
        quarantine.save_rejections(self._db, self.rejections, self._now_seconds)

    def _take_record(self, record: Record) -> MessageOutcome:
        envelope, digest = record.envelope, sha256_hex(record.payload)
        known = self.known[envelope.gateway]
        state = known.journals.get(envelope.journal)
        if state is None:
            public_key = self._trusted_signer(record, known)
            if public_key is None:
                return self._refuse_untrusted(record, known)
            state = self._begin_journal(envelope.gateway, envelope.journal, public_key)
        elif (link := self._chain(state).link(envelope.seq)) and link.hash == digest:
            self.receipts_due[state.gateway, state.id] = None
            return "duplicate"
        elif not record.is_signed_by(state.public_key):
            return self._reject(record, "forged", "its signature is not valid for its journal's key")
        elif not known.trusts(state.public_key):
            return self._reject(record, "key", "its journal's key was revoked")
        chain = self._chain(state)
        self.receipts_due[state.gateway, state.id] = None
        if conflict := chain.conflict(record, digest):
            self.conflicting.add((state.gateway, state.id))
            return self._reject(
                record, "conflict", f"{conflict}; was the gateway's SD card copied or restored?"
            )
        filing = index_of(record)
        chain.add_record(record, digest, filing, self._now_seconds)
        if envelope.seq == 1 and state.follows_id:
            self.receipts_due[state.gateway, state.follows_id] = None
        if filing.fault:
            # The record stays in the chain, or receipts would ask for it again for ever.
            return self._reject(record, "malformed", f"kept in the chain, but not used: {filing.fault}")
        return "record"

    def _trusted_signer(self, record: Record, known: KnownGateway) -> str | None:
        """Return the trusted key that signed a record, or None. Pin a gateway's first key if allowed."""
        if self._may_pin and not known.keys and (offered := _offered_key(record)):
            key = known.keys[offered] = GatewayKey(offered, "pinned", self._now_seconds)
            self._db.execute(keys.insert(), {"gateway": record.envelope.gateway, **key._asdict()})
        return next((key for key in known.keys if known.trusts(key) and record.is_signed_by(key)), None)

    def _refuse_untrusted(self, record: Record, known: KnownGateway) -> MessageOutcome:
        """Handle a record of a new journal that no trusted key has signed."""
        gateway, offered = record.envelope.gateway, _offered_key(record)
        if record.envelope.seq == 1 and not offered:
            return self._reject(record, "forged", "it is signed neither by a trusted key nor by one it names")
        self._note_sighting(gateway, JournalSighting(record.envelope.journal, offered))
        if known.keys:
            return self._reject(record, "key", "no trusted key signed it; see `n2ogw central status`")
        if self._may_pin:
            return "early"  # record 1 will bring the key
        return self._reject(record, "key", f"{gateway} is not enrolled; see `n2ogw central enrol`")

    def _take_raw(self, raw: RawMessage, payload: bytes) -> MessageOutcome:
        """Store a raw block if its record has arrived and states the block's hash."""
        state = self.known[raw.gateway].journals.get(raw.journal)
        if state is None:
            self._note_sighting(raw.gateway, JournalSighting(raw.journal))
            return "early"
        chain = self._chain(state)
        self.receipts_due[state.gateway, state.id] = None
        link = chain.link(raw.seq)
        if link is None:
            return "early"
        if link.raw is None or (raw.block is not None and sha256_hex(raw.block) != link.raw):
            detail = f"it is not the block that record {raw.seq} of journal {raw.journal[:8]} names"
            self.rejections.append(
                Rejection(raw.gateway, f"n2o/{raw.gateway}/raw", payload, "forged", detail)
            )
            return "set_aside"
        if link.block == "stored" or (link.block == "gone" and raw.block is None):
            return "duplicate"
        chain.add_block(raw.seq, link, raw.block)
        if raw.block is None:
            return "block_gone"
        return "block"

    def _chain(self, state: JournalState) -> JournalChain:
        if state.number not in self._chains:
            self._chains[state.number] = JournalChain(self._db, state)
        return self._chains[state.number]

    def _begin_journal(self, gateway: str, journal: str, public_key: str) -> JournalState:
        row = {"gateway": gateway, "id": journal, "public_key": public_key, "have": 0, "raw_have": 0}
        inserted = self._db.execute(journals.insert().returning(journals.c.number), row | {"last_seq": 0})
        state = JournalState(inserted.scalar_one(), gateway, journal, public_key)
        self.known[gateway].journals[journal] = state
        self._db.execute(
            sightings.delete().where(sightings.c.gateway == gateway, sightings.c.journal == journal)
        )
        return state

    def _note_sighting(self, gateway: str, sighting: JournalSighting) -> None:
        self._sighted[gateway, sighting] = None

    def _save_sightings(self) -> None:
        """Store the sightings of journals that are still unknown, so that receipts ask for those journals."""
        rows = []
        for gateway, sighting in self._sighted:
            if sighting.journal not in self.known[gateway].journals:
                self.known[gateway].sightings[sighting] = self._now_seconds
                self.receipts_due[gateway, sighting.journal] = None
                rows.append({"gateway": gateway, **sighting._asdict(), "seen_s": self._now_seconds})
        quarantine.save_sightings(self._db, rows)

    def _reject(self, record: Record, reason: Reason, detail: str) -> MessageOutcome:
        envelope = record.envelope
        topic = f"n2o/{envelope.gateway}/{envelope.kind}"
        where = f"record {envelope.seq} of journal {envelope.journal[:8]}"
        self.rejections.append(
            Rejection(envelope.gateway, topic, record.payload, reason, f"{where}: {detail}")
        )
        return "set_aside"


def _offered_key(record: Record) -> str | None:
    """Return the public key that a journal's first record states, if that key also signed the record."""
    key = record.members.get("public_key")
    is_first = record.envelope.seq == 1 and record.members.get("event") == "journal_started"
    if is_first and isinstance(key, str) and is_public_key(key) and record.is_signed_by(key):
        return key
    return None
