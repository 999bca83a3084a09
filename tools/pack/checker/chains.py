"""Verifies the signatures and hash chains of a gateway's records and of the corrections log.

In a hash chain, each line holds the SHA-256 of the line before it, so no line can be changed or removed
unnoticed. The gateway also signs each of its records. Every problem is appended to the list `faults`.
"""

import base64
import hashlib
import json
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from central.recalculation.samples import milliseconds
from central.recalculation.site import Json

HOUR_MS = 3_600_000


class SignedPeriod(NamedTuple):
    """The signed record of one averaging period, which is an hour or a part of one."""

    start_ms: int
    journal: str
    seq: int  # the record's number in its journal
    payload: bytes  # the record's line of JSON


class SignedRecords(NamedTuple):
    """The content of the records whose signatures are valid."""

    settings: dict[str, Json]  # by digest, in the order in which they last came into force
    logbook: list[Json]
    hours: dict[int, list[SignedPeriod]]  # by the hour's start in ms
    ends: dict[str, tuple[int, str]]  # by journal: the number and the hash of its last record
    anchors: list[Json] = []  # noqa: RUF012 - the events that hold the corrections log's last hash


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def is_signed(payload: bytes, key: str) -> bool:
    """Return whether a record has a valid Ed25519 signature for the public key `key` (in base64).

    The signature is the record's last member, and covers all the bytes before it. Only its standard base64
    spelling is accepted, so that no byte of the record can change.
    """
    signed_bytes, _, ending = payload.rpartition(b',"sig":"')
    try:
        signature = base64.b64decode(ending[:-2], validate=True)
        public_key = base64.b64decode(key, validate=True)
        try:
            from nacl.signing import VerifyKey
        except ImportError:
            from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

            Ed25519PublicKey.from_public_bytes(public_key).verify(signature, signed_bytes)
        else:
            VerifyKey(public_key).verify(signed_bytes, signature)
    except ImportError:
        raise
    except Exception:  # the two libraries raise different errors for a bad signature
        return False
    return ending == base64.b64encode(signature) + b'"}'


def read_records(folder: Path, source: Json, keys: Collection[str], faults: list[str]) -> SignedRecords:
    """Read and verify all the journals of one gateway.

    `source` is the gateway's part of pack.json, and `keys` are the public keys that the verifier trusts.
    """
    signed = SignedRecords({}, [], defaultdict(list), {}, [])
    for journal in source["journals"]:
        name, key = journal["id"], journal["public_key"]
        if key not in keys:
            faults.append(
                f"journal {name} is signed with the key {key}, which is not one that you gave with --key"
            )
        seq = 0
        previous_hash = None
        with (folder / "records" / f"{name}.jsonl").open("rb") as lines:
            for line in lines:
                payload = line.removesuffix(b"\n")
                seq += 1
                where = f"record {seq} of journal {name}"
                if not is_signed(payload, key):
                    faults.append(f"{where} was altered: its signature is not valid")
                    previous_hash = None
                    continue
                record = json.loads(payload)
                if (record["gateway"], record["journal"]) != (source["gateway"], name):
                    faults.append(f"{where} belongs to another gateway or journal")
                elif record["seq"] != seq:
                    when = record.get("start") or record["time"]
                    faults.append(f"{where} is missing: the next is record {record['seq']}, of {when}")
                elif previous_hash and record["prev"] != previous_hash:
                    faults.append(f"{where} does not follow the one before: one of the two was replaced")
                seq = record["seq"]
                previous_hash = sha256(payload)
                _add_record(record, payload, signed, faults)
        signed.ends[name] = seq, previous_hash or ""
        if seq < journal["last_seq"]:
            faults.append(f"journal {name} ends at record {seq}, but should end at {journal['last_seq']}")
    return signed


def _add_record(record: Json, payload: bytes, signed: SignedRecords, faults: list[str]) -> None:
    """Add a record to the part of `signed` that holds its kind."""
    if record["kind"] == "hourly":
        start_ms = milliseconds(record["start"])
        signed.hours[start_ms - start_ms % HOUR_MS].append(
            SignedPeriod(start_ms, record["journal"], record["seq"], payload)
        )
    elif record["kind"] == "qal3":
        signed.logbook.append(record)
    elif record["event"] == "settings":
        signed.settings.pop(record["config"], None)  # settings that come into force again move to the end
        signed.settings[record["config"]] = record["settings"]
    elif record["event"] == "corrections_log":
        signed.anchors.append(record)
    elif earlier := record.get("follows"):  # a new journal states how far the one before it reached
        last_seq_here, _ = signed.ends.get(earlier["journal"], (0, ""))
        if last_seq_here < earlier["seq"]:
            faults.append(
                f"journal {earlier['journal']} had {earlier['seq']} records, but not all are in this pack"
            )


def read_corrections_log(path: Path, last_hash: str | None, faults: list[str]) -> list[Json]:
    """Read and verify the corrections log, and return the entries that are in force.

    `last_hash` is the hash of the last entry, as the report states it.
    """
    entries: list[Json] = []
    previous_hash = None
    for line in path.read_bytes().splitlines():
        entry = json.loads(line)
        entries.append(entry)
        if entry.get("prev") != previous_hash:
            faults.append(f"{path.name}: the entry before number {entry['number']} was altered or removed")
        previous_hash = sha256(line)
    if previous_hash != last_hash:
        faults.append(f"{path.name}: its last entry is not the one that the report names")
    withdrawn = {entry.get("withdraws") for entry in entries}
    return [entry for entry in entries if entry["number"] not in withdrawn and entry["kind"] != "withdraw"]


def anchor_lines(path: Path, signed: SignedRecords, in_force: list[Json], faults: list[str]) -> Iterator[str]:
    """Hold the corrections log against the hashes of it that the gateway signed, and yield what they show."""
    hashes = [sha256(line) for line in path.read_bytes().splitlines()]
    explanations = [entry for entry in in_force if entry.get("channel") == "corrections_log"]
    anchored_count = 0
    for anchor in signed.anchors:
        time_ms = milliseconds(anchor["time"])
        problem = f"the corrections log was wiped or rewritten: it lacks the entry signed at {anchor['time']}"
        if anchor["hash"] in hashes:
            anchored_count = max(anchored_count, hashes.index(anchor["hash"]) + 1)
        elif any(
            milliseconds(entry["start"]) <= time_ms < milliseconds(entry["end"]) for entry in explanations
        ):
            yield f"REVIEW: {problem}. An entry below explains it."
        else:
            faults.append(problem)
    if hashes:
        yield f"the gateway has signed the first {anchored_count:,} of the corrections log's {len(hashes):,} entries"
