"""A real gateway's records in a store, made into a pack, and checked as a verifier would."""

import hashlib
import json
import subprocess

from central.collecting.collector import Collector
from central.store.database import CentralStore
from config.times import iso_utc
from gateway.validation.entries import LogbookEntry
from tests.central.collecting.senders import gateway_messages
from tools.pack.writer import write_pack

PLANT = '[plant]\nname = "Plant 1"\n[eu_ets]\nflow = "stack"\n[column.stack_flow]\nname = "flow"\n'


def collect(url, rig, keep=lambda topic, payload: True):
    with CentralStore(str(url)) as store:
        Collector(store, True).take(
            [message for message in gateway_messages(rig) if keep(*message)], rig.true_seconds
        )


def key_of(rig):
    return rig.events("journal_started")[-1]["public_key"]


def log(rig, seconds, **members):
    return rig.gateway.store_writer.add_entry(
        LogbookEntry(time=iso_utc(seconds), **{"channel": "n2o"} | members)
    )


def calibrate(rig, seconds, a, b, **members):
    return log(rig, seconds, type="calibration", a=a, b=b, valid_range=(0.0, 1e4), **members)


def pack(folder, url, plant=PLANT, gateways=("plant1",), method="eu-ets"):
    (folder / "plant.toml").write_text(plant)
    write_pack(method, folder / "plant.toml", str(url), gateways, folder / "pack")
    return folder / "pack"


def check(python, folder, keys, *more, expect=0):
    words = [*python, "check.py", *(f"--key={key}" for key in keys), *more]
    result = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
    assert (result.returncode, "Traceback" in result.stderr) == (expect, False), result.stdout + result.stderr
    return result.stdout


def renew_hashes(folder):
    """Do what a forger would: list every file of the pack with its new hash."""
    listed = contents(folder)
    names = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
    listed["files"] = {
        name: hashlib.sha256((folder / name).read_bytes()).hexdigest()
        for name in names
        if name != "pack.json" and not name.endswith(".block")
    }
    (folder / "pack.json").write_text(json.dumps(listed))


def contents(folder):
    return json.loads((folder / "pack.json").read_text())
