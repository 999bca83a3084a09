"""Sorts a batch of messages by their form alone, before the database is touched."""

import re
from dataclasses import dataclass, field
from datetime import datetime

import msgspec

from buffer.records import (
    MAX_RAW_MESSAGE_BYTES,
    MAX_RECORD_BYTES,
    RawMessage,
    Record,
    parse_raw_message,
    parse_record,
)
from central.collecting.contents import NAME_PATTERN, Name
from central.collecting.gateways import JournalSighting
from central.collecting.joining import PartJoiner
from central.collecting.quarantine import Reason, Rejection

MAX_STATUS_BYTES = 65_536
# Central leaves the name of each journal with the broker, retained, to find it again after losing its store.
BOOKMARK_ROOT = "n2o-central"

_LIMITS = dict.fromkeys(("hourly", "qal3", "event"), MAX_RECORD_BYTES) | {
    "raw": MAX_RAW_MESSAGE_BYTES,
    "status": MAX_STATUS_BYTES,
    "part": MAX_RAW_MESSAGE_BYTES,
}
SUBSCRIPTIONS = (*(f"n2o/+/{name}" for name in _LIMITS), f"{BOOKMARK_ROOT}/+/+")
_TOPIC = re.compile(rf"(n2o|{BOOKMARK_ROOT})/({NAME_PATTERN})/({NAME_PATTERN})")
_SHA256 = re.compile("[0-9a-f]{64}")


class AlarmHandling(msgspec.Struct):
    """Who acknowledged an alarm, or shelved it `until` a time."""

    who: str
    why: str
    until: str | None = None


class Alarm(msgspec.Struct):
    """A gateway's alarm. Earlier releases send only key, level and text."""

    key: str
    level: str
    text: str = "`n2ogw status` at the gateway says more"  # an hourly record may leave it out
    state: str = "active"
    since: datetime | None = None
    known: AlarmHandling | None = None
    first_key: str | None = None
    instance: int = 0

    @property
    def identity(self) -> str:
        """What no new name of its channel or device changes, and no other raised alarm shares."""
        key = self.first_key or self.key
        return f"{key}#{self.instance}" if self.instance else key

    @property
    def is_suppressed(self) -> bool:
        return self.state == "suppressed"

    @property
    def description(self) -> str:
        """Its text, and its state unless that is active."""
        if self.is_suppressed:
            return f"{self.text}. It is suppressed while the plant is down"
        if self.known is None:
            return self.text
        state = f"shelved until {self.known.until}" if self.known.until else "acknowledged"
        return f"{self.text}. It is {state} ({self.known.who}: {self.known.why})"


class Status(msgspec.Struct):
    """The `status` topic. It is unsigned, so it is only shown, and taken as a reason to send receipts."""

    online: bool
    problems: list[Alarm] = []
    journal: Name | None = None


@dataclass
class Batch:
    records: list[Record] = field(default_factory=list)
    raws: list[tuple[RawMessage, bytes]] = field(default_factory=list)
    statuses: dict[str, bytes] = field(default_factory=dict)
    came_online: set[str] = field(default_factory=set)
    hints: list[tuple[str, JournalSighting]] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    gateways: set[str] = field(default_factory=set)
    live: dict[str, bytes] = field(default_factory=dict)
    joiner: PartJoiner = field(default_factory=PartJoiner)  # a collector's own, since parts span batches

    def add(self, topic: str, payload: bytes) -> None:
        match = _TOPIC.fullmatch(topic)
        root, gateway, name = match.groups() if match else ("", "", "")

        def reject(reason: Reason, detail: str) -> None:
            self.rejections.append(Rejection(gateway, topic, payload, reason, detail))

        if name == "live" and root != BOOKMARK_ROOT:
            self.live[gateway] = payload
            return
        if name == "receipt" or (not payload and (name == "status" or root == BOOKMARK_ROOT)):
            return  # an empty message clears a retained one
        self.gateways.add(gateway)
        if root == BOOKMARK_ROOT:
            self.hints.append((gateway, JournalSighting(name)))
        elif name not in _LIMITS:
            reject("wrong_topic", "no gateway sends on this topic")
        elif len(payload) > _LIMITS[name]:
            reject("oversized", f"it has {len(payload):,} bytes, and this topic allows {_LIMITS[name]:,}")
        else:
            try:
                if belongs_on := self._add_by_topic(gateway, name, payload):
                    reject("wrong_topic", f"it belongs on {belongs_on}")
            except (msgspec.DecodeError, ValueError, RecursionError) as error:
                reject("malformed", str(error))

    def _add_by_topic(self, gateway: str, name: str, payload: bytes) -> str | None:
        """Returns the right topic, where the message came on another."""
        if name == "status":
            self._add_status(gateway, payload)
        elif name == "part":
            if whole := self.joiner.add(gateway, payload):
                self.add(f"n2o/{gateway}/{whole[0]}", whole[1])
        elif name == "raw":
            raw = parse_raw_message(payload)
            if raw.gateway != gateway:
                return f"n2o/{raw.gateway}/raw"
            self.raws.append((raw, payload))
        else:
            record = parse_record(payload)
            envelope = record.envelope
            if envelope.gateway != gateway:
                self.hints.append((gateway, JournalSighting(envelope.journal, owner=envelope.gateway)))
            if (envelope.gateway, envelope.kind) != (gateway, name):
                return f"n2o/{envelope.gateway}/{envelope.kind}"
            if not (envelope.prev is None if envelope.seq == 1 else _SHA256.fullmatch(envelope.prev or "")):
                raise ValueError("prev must be null in the first record, and a SHA-256 in every other")
            self.records.append(record)
        return None

    def _add_status(self, gateway: str, payload: bytes) -> None:
        status = msgspec.json.decode(payload, type=Status)
        self.statuses[gateway] = payload
        if status.online:
            self.came_online.add(gateway)
        if status.journal:
            self.hints.append((gateway, JournalSighting(status.journal)))
