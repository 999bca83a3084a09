"""Rebuilds a pack from its own evidence, with this installation of n2ogw.

The evidence goes into a temporary store through the collector, which trusts only the verifier's keys. The pack
is then written again from that store, by the code that wrote the first one.
"""

import csv
import json
import math
from collections.abc import Iterator
from datetime import datetime, tzinfo
from itertools import islice
from pathlib import Path

import msgspec
from sqlalchemy import Connection

from buffer.records import RawMessage, sha256_hex
from central.calculating.calculate import calculate
from central.collecting.collector import Collector, Message
from central.collecting.keys import accept_key, enrol, revoke_key
from central.hours.from_file import join_hours
from central.plant.file import load_plant
from central.plant.names import Span
from central.recalculation.blocks import read_block
from central.recalculation.site import Json
from central.store import schema
from central.store.database import CentralStore
from config.times import epoch_seconds, time_zone
from drivers.tables import ReadOptions
from tools.pack.checker.hours import block_path
from tools.pack.writer import write_pack, write_unsigned_pack

_MESSAGES_PER_BATCH = 500


def rebuild_pack(pack: Path, contents: Json, keys: list[str], folder: Path, store_path: Path) -> None:
    """Write the pack again into `folder`. `contents` is its pack.json, and `store_path` a file that may be made."""
    method, plant_file, sources = contents["method"], pack / "plant.toml", contents["sources"]
    period = _reported_period(pack)
    if not sources[0]["gateway"]:
        _rebuild_from_files(pack, contents, period, folder)
        return
    with CentralStore(str(store_path)) as store:
        for source in sources:
            evidence = pack / "gateways" / source["gateway"]
            _collect_records(store, evidence, source, keys)
            with store.writing() as db:
                _restore_corrections(db, evidence, source["gateway"])
                _restore_imports(db, evidence, source["gateway"])
    write_pack(method, plant_file, str(store_path), [source["gateway"] for source in sources], folder, period)


def _reported_period(pack: Path) -> Span:
    period = json.loads((pack / "result.json").read_bytes()).get("period") or {}
    start_s = epoch_seconds(period["start"]) if period.get("start") else -math.inf
    return start_s, epoch_seconds(period["end"]) if period.get("end") else math.inf


def _rebuild_from_files(pack: Path, contents: Json, period: Span, folder: Path) -> None:
    """Calculate again from the hours files in the pack, under their original names."""
    plant = load_plant(pack / "plant.toml")
    stated = dict(contents["sources"][0].get("read_options") or {"zone": str(plant.zone)})
    zone = _zone(stated.pop("zone"))
    options = msgspec.convert(stated, ReadOptions) if stated else ReadOptions()
    options = ReadOptions(**vars(options) | {"zone": zone})
    files = []
    for path in sorted((pack / "files").iterdir(), key=lambda path: int(path.name.partition("-")[0])):
        number, _, name = path.name.partition("-")
        files.append(folder.with_name(f"file-{number}") / name)
        files[-1].parent.mkdir()
        files[-1].write_bytes(path.read_bytes())
    hours = join_hours(files, plant, contents["method"], options)
    write_unsigned_pack(
        calculate(contents["method"], plant, hours, period), pack / "plant.toml", files, folder, options
    )


def _zone(name: str) -> tzinfo:
    """Return the time zone that `str` has written: an IANA name, or an offset such as "UTC+01:00"."""
    if name[:4] in ("UTC+", "UTC-") and (zone := datetime.strptime(name, "UTC%z").tzinfo):
        return zone
    return time_zone(name)


def _collect_records(store: CentralStore, evidence: Path, source: Json, keys: list[str]) -> None:
    gateway = source["gateway"]
    trusted = [
        key for key in dict.fromkeys(journal["public_key"] for journal in source["journals"]) if key in keys
    ]
    for index, key in enumerate(trusted):
        (accept_key if index else enrol)(store, gateway, key, 0)
    collector = Collector(store, pin_on_first_sight=False)
    messages = _messages(evidence, source)
    while batch := list(islice(messages, _MESSAGES_PER_BATCH)):
        collector.take(batch, 0)
    # These two states of the operator's store give warnings, which the rebuilt reports must have too.
    for key in set(source.get("revoked_keys", ())) & set(trusted):
        revoke_key(store, gateway, key, 1)
    with store.writing() as db:
        for key in source.get("waiting_keys", ()):
            db.execute(
                schema.sightings.insert(),
                {"gateway": gateway, "journal": key, "public_key": key, "seen_s": 0},
            )


def _messages(evidence: Path, source: Json) -> Iterator[Message]:
    """Yield a gateway's records and raw blocks, as it would send them."""
    gateway = source["gateway"]
    for journal in source["journals"]:
        with (evidence / "records" / f"{journal['id']}.jsonl").open("rb") as lines:
            for line in lines:
                record = json.loads(line)
                yield f"n2o/{gateway}/{record['kind']}", line.removesuffix(b"\n")
                path = block_path(evidence, journal["id"], record["seq"])
                if path.exists():
                    raw = RawMessage(1, gateway, journal["id"], record["seq"], read_block(path))
                    yield f"n2o/{gateway}/raw", msgspec.json.encode(raw)


def _restore_corrections(db: Connection, evidence: Path, gateway: str) -> None:
    row = None
    for line in (evidence / "corrections.jsonl").read_bytes().splitlines():
        row = {"number": json.loads(line)["number"], "gateway": gateway, "hash": sha256_hex(line)}
        db.execute(schema.correction_entries.insert(), row | {"payload": line})
    if row:
        db.execute(schema.correction_heads.insert(), row)


def _restore_imports(db: Connection, evidence: Path, gateway: str) -> None:
    rows: list[Json] = []
    for path in (evidence / "imports.csv", evidence / "imports_superseded.csv"):
        if path.exists():
            with path.open(encoding="utf-8", newline="") as file:
                rows += csv.DictReader(file)
    log_path = evidence / "import_log.json"
    log = json.loads(log_path.read_bytes()) if log_path.exists() else _log_of_format_1(db, rows)
    for entry in log["imports"]:
        times = {
            "imported_s": epoch_seconds(entry["imported"]),
            "withdrawn_s": entry["withdrawn"] and epoch_seconds(entry["withdrawn"]),
        }
        stated = {
            name: entry.get(name)
            for name in ("number", "kind", "file", "sha256", "system", "who", "withdrawn_by")
        }
        db.execute(schema.imports.insert(), stated | times | {"gateway": gateway})
    values = [
        {
            "source": int(row["import"]),
            "name": row["name"],
            "start_s": int(epoch_seconds(row["start"])),
            "end_s": int(epoch_seconds(row["end"])),
            "value": float(row["value"]),
            "basis": row["basis"] or None,
            "file_row": int(row["row"]),
        }
        for row in rows
    ]
    for table, items in ((schema.imported_values, values), (schema.certificates, log["certificates"])):
        if items:
            db.execute(table.insert(), items)


def _log_of_format_1(db: Connection, rows: list[Json]) -> Json:
    """Make up for the import log that a pack of format 1 lacks: each file is one import. This numbers `rows`."""
    first_number = 1 + len(db.execute(schema.imports.select()).all())
    imports: dict[str, Json] = {}
    for row in rows:
        entry = {
            "number": first_number + len(imports),
            "kind": "hours",
            "file": row["file"],
            "sha256": row["sha256"],
        }
        entry |= {"imported": row["start"], "withdrawn": None}
        row["import"] = imports.setdefault(row["sha256"], entry)["number"]
    return {"imports": list(imports.values()), "certificates": []}
