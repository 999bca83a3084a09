"""Signatures and hash chains: a gateway's records, and central's ledger of corrections."""

import base64
import hashlib
import json
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from central.recalculation.samples import milliseconds
from central.recalculation.site import Json

HOUR_MS = 3_600_000


class SignedPeriod(NamedTuple):
    start_ms: int
    journal: str
    seq: int
    payload: bytes


class SignedRecords(NamedTuple):
    """What the genuine records say."""

    settings: dict[str, Json]  # by digest, the last to come into force last
    logbook: list[Json]
    hours: dict[int, list[SignedPeriod]]  # by the hour's start
    ends: dict[str, tuple[int, str]]  # each journal's last record and its hash


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def is_signed(payload: bytes, key: str) -> bool:
    """Ed25519 over the bytes before the last member, which is the signature and has one spelling."""
    text, _, tail = payload.rpartition(b',"sig":"')
    try:
        signature, public = base64.b64decode(tail[:-2], validate=True), base64.b64decode(key, validate=True)
        try:
            from nacl.signing import VerifyKey
        except ImportError:
            from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

            Ed25519PublicKey.from_public_bytes(public).verify(signature, text)
        else:
            VerifyKey(public).verify(text, signature)
    except ImportError:
        raise
    except Exception:  # each library has errors of its own
        return False
    return tail == base64.b64encode(signature) + b'"}'


def read_records(folder: Path, source: Json, keys: Collection[str], faults: list[str]) -> SignedRecords:
    signed = SignedRecords({}, [], defaultdict(list), {})
    for journal in source["journals"]:
        name, key = journal["id"], journal["public_key"]
        if key not in keys:
            faults.append(f"journal {name} is signed with the key {key}, which is not one that you gave")
        seq, previous = 0, None
        with (folder / "records" / f"{name}.jsonl").open("rb") as lines:
            for payload in (line.removesuffix(b"\n") for line in lines):
                seq, where = seq + 1, f"record {seq + 1} of journal {name}"
                if not is_signed(payload, key):
                    faults.append(f"{where} was altered: its signature does not fit")
                    previous = None
                    continue
                record = json.loads(payload)
                if (record["gateway"], record["journal"]) != (source["gateway"], name):
                    faults.append(f"{where} belongs to another gateway or journal")
                elif record["seq"] != seq:
                    when = record.get("start") or record["time"]
                    faults.append(f"{where} is missing: the next is record {record['seq']}, of {when}")
                elif previous and record["prev"] != previous:
                    faults.append(f"{where} does not follow the one before: one of the two was replaced")
                seq, previous = record["seq"], sha256(payload)
                _file(record, payload, signed, faults)
        signed.ends[name] = seq, previous or ""
        if seq < journal["last_seq"]:
            faults.append(f"journal {name} ends at record {seq}, and should run to {journal['last_seq']}")
    return signed


def _file(record: Json, payload: bytes, signed: SignedRecords, faults: list[str]) -> None:
    if record["kind"] == "hourly":
        start_ms = milliseconds(record["start"])
        signed.hours[start_ms - start_ms % HOUR_MS].append(
            SignedPeriod(start_ms, record["journal"], record["seq"], payload)
        )
    elif record["kind"] == "qal3":
        signed.logbook.append(record)
    elif record["event"] == "settings":
        signed.settings.pop(record["config"], None)
        signed.settings[record["config"]] = record["settings"]
    elif (earlier := record.get("follows")) and signed.ends.get(earlier["journal"], [0])[0] < earlier["seq"]:
        faults.append(f"journal {earlier['journal']} ran to record {earlier['seq']}, and is not all here")


def read_ledger(path: Path, last_hash: str | None, faults: list[str]) -> list[Json]:
    """The entries that are in force. `last_hash` is the one that the report names."""
    entries: list[Json] = []
    previous = None
    for line in path.read_bytes().splitlines():
        entries.append(json.loads(line))
        if entries[-1].get("prev") != previous:
            faults.append(
                f"{path.name}: the entry before number {entries[-1]['number']} was altered or removed"
            )
        previous = sha256(line)
    if previous != last_hash:
        faults.append(f"{path.name}: its last entry is not the one that the report names")
    withdrawn = {entry.get("withdraws") for entry in entries}
    return [entry for entry in entries if entry["number"] not in withdrawn and entry["kind"] != "withdraw"]
