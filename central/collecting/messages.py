"""Parses a batch of MQTT messages and groups them by kind, before the database is used.

Only the topic, size and format are checked here. `intake` checks the signatures and the hash chain.
"""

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
# A bookmark is a retained message whose topic names a journal. Central publishes one for each journal, so
# that it can find the journals again after losing its store.
BOOKMARK_ROOT = "n2o-central"

_MAX_BYTES_BY_TOPIC = dict.fromkeys(("hourly", "qal3", "event"), MAX_RECORD_BYTES) | {
    "raw": MAX_RAW_MESSAGE_BYTES,
    "status": MAX_STATUS_BYTES,
    "part": MAX_RAW_MESSAGE_BYTES,
}
SUBSCRIPTIONS = (*(f"n2o/+/{name}" for name in _MAX_BYTES_BY_TOPIC), f"{BOOKMARK_ROOT}/+/+")
_TOPIC = re.compile(rf"(n2o|{BOOKMARK_ROOT})/({NAME_PATTERN})/({NAME_PATTERN})")
_SHA256 = re.compile("[0-9a-f]{64}")


class AlarmHandling(msgspec.Struct):
    """Who acknowledged or shelved an alarm, and why. `until` is set only for a shelved alarm."""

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
    known: AlarmHandling | None = None  # set while the alarm is acknowledged or shelved
    first_key: str | None = None  # the key that it was raised under, if its channel or device was renamed
    instance: int = 0  # distinguishes alarms that were raised under the same key

    @property
    def identity(self) -> str:
        """An identifier that is unique among raised alarms, and survives renaming the channel or device."""
        key = self.first_key or self.key
        return f"{key}#{self.instance}" if self.instance else key

    @property
    def is_suppressed(self) -> bool:
        return self.state == "suppressed"

    @property
    def description(self) -> str:
        """The alarm's text, followed by its state unless it is simply active."""
        if self.is_suppressed:
            return f"{self.text}. It is suppressed while the plant is down"
        if self.known is None:
            return self.text
        state = f"shelved until {self.known.until}" if self.known.until else "acknowledged"
        return f"{self.text}. It is {state} ({self.known.who}: {self.known.why})"


class Status(msgspec.Struct):
    """A message on the `status` topic. It is unsigned, so it is only displayed and triggers receipts."""

    online: bool
    problems: list[Alarm] = []
    journal: Name | None = None


@dataclass
class Batch:
    """The parsed messages that will be committed in one transaction."""

    records: list[Record] = field(default_factory=list)
    raws: list[tuple[RawMessage, bytes]] = field(default_factory=list)  # raw blocks, each with its payload
    statuses: dict[str, bytes] = field(default_factory=dict)  # each gateway's latest status payload
    came_online: set[str] = field(default_factory=set)  # the gateways whose status said "online"
    hints: list[tuple[str, JournalSighting]] = field(default_factory=list)  # journals named, by gateway
    rejections: list[Rejection] = field(default_factory=list)
    gateways: set[str] = field(default_factory=set)  # those with any message other than live values
    live: dict[str, bytes] = field(default_factory=dict)  # each gateway's latest live payload
    joiner: PartJoiner = field(default_factory=PartJoiner)  # shared between batches, since parts span them

    def add(self, topic: str, payload: bytes) -> None:
        """Parse one message and add it to its group. Reject it if its topic, size or format is wrong."""
        match = _TOPIC.fullmatch(topic)
        root, gateway, name = match.groups() if match else ("", "", "")  # n2o/GATEWAY/NAME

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
        elif name not in _MAX_BYTES_BY_TOPIC:
            reject("wrong_topic", "no gateway sends on this topic")
        elif len(payload) > _MAX_BYTES_BY_TOPIC[name]:
            reject(
                "oversized",
                f"it has {len(payload):,} bytes, and this topic allows {_MAX_BYTES_BY_TOPIC[name]:,}",
            )
        else:
            try:
                if belongs_on := self._add_by_topic(gateway, name, payload):
                    reject("wrong_topic", f"it belongs on {belongs_on}")
            except (msgspec.DecodeError, ValueError, RecursionError) as error:
                reject("malformed", str(error))

    def _add_by_topic(self, gateway: str, name: str, payload: bytes) -> str | None:
        """Parse and add a message. If it came on the wrong topic, return the correct topic instead."""
        if name == "status":
            self._add_status(gateway, payload)
        elif name == "part":
            if whole := self.joiner.add(gateway, payload):
                kind, joined_payload = whole
                self.add(f"n2o/{gateway}/{kind}", joined_payload)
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
            if envelope.seq == 1:
                is_prev_valid = envelope.prev is None
            else:
                is_prev_valid = _SHA256.fullmatch(envelope.prev or "") is not None
            if not is_prev_valid:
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
