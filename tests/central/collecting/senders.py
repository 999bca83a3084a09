"""Messages for the collector: written from the interface's text alone, or taken from a real gateway."""

import base64
import hashlib
import json
from datetime import datetime, timedelta

from nacl.signing import SigningKey
from sqlalchemy import text

from central.collecting.collector import Collector
from config.mqtt import Mqtt
from gateway.uplink.outbox import Outbox

START = datetime.fromisoformat("2026-03-01T10:00:00Z")
NOW = START.timestamp()


def at(hours):
    return (START + timedelta(hours=hours)).strftime("%Y-%m-%dT%H:%M:%SZ")


def channel(mean, unit="mg/Nm3", count=1800, expected=1800, **more):
    return {"unit": unit, "mean": mean, "count": count, "expected": expected, "excluded": {}} | more


class Sender:
    """One journal. `messages` holds all that it has written, in order."""

    def __init__(self, gateway="plant1", journal="first", seed=1, follows=None):
        self.gateway, self.journal, self.key = gateway, journal, SigningKey(bytes([seed]) * 32)
        self.public_key = base64.b64encode(bytes(self.key.verify_key)).decode()
        self.payloads, self.messages = [], []
        before = follows and {"journal": follows.journal, "seq": len(follows.payloads)}
        self.event("journal_started", public_key=self.public_key, follows=before)

    def add(self, kind, **body):
        prev = hashlib.sha256(self.payloads[-1]).hexdigest() if self.payloads else None
        place = {"gateway": self.gateway, "journal": self.journal, "seq": len(self.payloads) + 1}
        signed = json.dumps({"v": 1, **place, "kind": kind, "prev": prev, **body})[:-1].encode()
        signature = base64.b64encode(self.key.sign(signed).signature)
        self.payloads.append(signed + b',"sig":"' + signature + b'"}')
        self.messages.append((f"n2o/{self.gateway}/{kind}", self.payloads[-1]))
        return self.messages[-1]

    def event(self, name, **details):
        return self.add("event", time=at(0), event=name, **details)

    def hour(self, start, length=1, operating=1.0, flags=(), config="0" * 64, **channels):
        """Times are hours from START. Returns the record's message and its block's."""
        block = f"block from {start}".encode()
        period = {"start": at(start), "end": at(start + length), "operating": operating, "flags": flags}
        content = {"channels": channels or {"n2o": channel(600.0)}, "config": config}
        record = self.add("hourly", **period, **content, raw=hashlib.sha256(block).hexdigest())
        self.messages.append(self.raw(len(self.payloads), block))
        return [record, self.messages[-1]]

    def hours(self, count):
        for start in range(count):
            self.hour(start)
        return self

    def raw(self, seq, block):
        members = {"v": 1, "gateway": self.gateway, "journal": self.journal, "seq": seq}
        encoded = block and base64.b64encode(block).decode()
        return f"n2o/{self.gateway}/raw", json.dumps(members | {"block": encoded}).encode()

    def without(self, *seqs):
        return [message for message in self.messages if json.loads(message[1])["seq"] not in seqs]


def deliver(store, *senders):
    Collector(store, True).take([message for sender in senders for message in sender.messages], NOW)


def gateway_messages(rig):
    """All that a real gateway holds, as its own outbox would send it."""

    def drain(buffer):
        outbox, messages = Outbox(buffer, Mqtt(host="127.0.0.1"), rig.site.gateway.id), []
        outbox.rewind(1)
        while batch := outbox.take(0.0):
            for message in batch:
                messages.append((message.topic, message.payload))
                outbox.accepted(message, 0.0)
        return messages

    return rig.read(drain)


def progress(receipts):
    """journal -> (have, raw_have)"""
    return {r["journal"]: (r["have"], r["raw_have"]) for r in (json.loads(body) for _, body in receipts)}


def rows(store, sql):
    with store.reading() as db:
        return [tuple(row) for row in db.execute(text(sql))]


def stored_payloads(store):
    return [bytes(payload) for (payload,) in rows(store, "SELECT payload FROM records ORDER BY journal, seq")]


def reasons(store):
    return [reason for (reason,) in rows(store, "SELECT reason FROM rejected ORDER BY number")]
