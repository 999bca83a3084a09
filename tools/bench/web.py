"""Benchmark: the web view's overview of 100 gateways and a year's trend, with one year stored and with ten.

One gateway has a record of twelve channels for every hour, and a daily check. So that the store fits a small
disk, each of the other 99 has one record of three channels and one check per week. There are no raw blocks.
"""

import os
import random
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from flask.testing import FlaskClient
from nacl.signing import SigningKey
from sqlalchemy import Connection

from buffer.records import public_key_text, sha256_hex, sign_record
from central.alarms.settings import AlarmSettings
from central.plant.names import HOUR_S, UNITS
from central.store.database import CentralStore
from central.store.schema import journals, keys, records
from central.summary.plants import PlantFiles
from central.web.app import make_app
from central.web.fleet import Fleet
from central.web.settings import WebSettings
from config.times import epoch_seconds, iso_utc

GATEWAYS = 100
_NOW_S = epoch_seconds("2036-12-31T00:00:00Z")  # the year so far is then as long as it gets
YEAR_HOURS = 8760
# A page with one of these texts is incomplete: results are still missing, or a record was rejected.
_INCOMPLETE_PAGE_TEXTS = ("being calculated", "Not calculated yet", "altered")
_TYPICAL_VALUES = {
    "n2o": 200.0,
    "stack_flow": 50_000.0,
    "acid_production": 14.0,
    "ammonia_flow": 4.0,
    "air_primary": 48_000.0,
    "air_secondary": 8000.0,
    "o2": 3.0,
    "h2o": 0.5,
    "oxidation_temperature": 890.0,
    "oxidation_pressure": 400_000.0,
    "stack_temperature": 120.0,
    "stack_pressure": 101_000.0,
}


def _bodies(
    years: int, names: list[str], every_hours: int, end_s: float
) -> Iterator[tuple[str, float, dict[str, Any]]]:
    """Yield the kind, time and body of each record in the years before `end_s`."""
    noise = random.Random(1)
    for hour in range(-years * YEAR_HOURS, 0, every_hours):
        start_s = end_s + hour * HOUR_S
        channels = {}
        for name in names:
            mean = _TYPICAL_VALUES[name] * noise.gauss(1, 0.005)
            statistics = {"mean": mean, "min": 0.99 * mean, "max": 1.01 * mean, "sd": 0.003 * mean}
            counts: dict[str, Any] = {
                "count": 1800,
                "expected": 1800,
                "valid": True,
                "in_range": None,
                "excluded": {},
            }
            channels[name] = {"unit": UNITS[name], **statistics, **counts}
        period = {"start": iso_utc(start_s), "end": iso_utc(start_s + HOUR_S), "operating": 1.0, "flags": []}
        yield "hourly", start_s, period | {"channels": channels, "config": "0" * 64, "raw": "0" * 64}
        if hour % 24 == 0:
            points = {
                point: {"reference": reference, "measured": noise.gauss(reference, 0.3), "s_ams": 2.0}
                for point, reference in (("zero", 0.0), ("span", 320.0))
            }
            entry = {"entry": hour // 24 + years * 365 + 1, "time": iso_utc(start_s), "type": "check"}
            yield "qal3", start_s, entry | {"channel": "n2o", "outcome": "steady", **points}


class StoredPlant:
    """One gateway's signed records. They bypass the collector, which has its own benchmark."""

    def __init__(self, number: int, years: int, end_s: float) -> None:
        """Gateway 0 has every hour and twelve channels; the others have three channels once a week."""
        self._number = number
        self._name = f"plant{number:02}"
        self._key = SigningKey(bytes(32))
        if number == 0:
            names, every_hours = list(_TYPICAL_VALUES), 1
        else:
            names, every_hours = list(_TYPICAL_VALUES)[:3], 7 * 24
        self._rows = []
        self._stored_count = 0
        prev = None
        for seq, (kind, time_s, body) in enumerate(_bodies(years, names, every_hours, end_s), 1):
            envelope = {
                "v": 1,
                "gateway": self._name,
                "journal": self._name,
                "seq": seq,
                "kind": kind,
                "prev": prev,
            }
            payload = sign_record(envelope | body, self._key)
            prev = sha256_hex(payload)
            position = {"journal": number, "seq": seq, "kind": kind, "time_ms": int(time_s * 1000)}
            self._rows.append(position | {"hash": prev, "received_s": time_s, "payload": payload})

    def store_records(self, store: CentralStore, keep_back: int = 0) -> None:
        """Enrol the gateway and store its records, except the last `keep_back`."""
        signer = {"gateway": self._name, "public_key": public_key_text(self._key)}
        progress = dict.fromkeys(("have", "raw_have", "last_seq"), 0)
        with store.writing() as db:
            db.execute(keys.insert().values(how="enrolled", since_s=0, **signer))
            db.execute(journals.insert().values(number=self._number, id=self._name, **signer, **progress))
            self._store_up_to(db, len(self._rows) - keep_back)

    def store_next_record(self, store: CentralStore) -> None:
        """Store the next of the records that were kept back."""
        with store.writing() as db:
            self._store_up_to(db, self._stored_count + 1)

    def _store_up_to(self, db: Connection, seq: int) -> None:
        db.execute(records.insert(), self._rows[self._stored_count : seq])
        update = journals.update().where(journals.c.number == self._number)
        db.execute(update.values(have=seq, raw_have=seq, last_seq=seq))
        self._stored_count = seq


def _cpu_seconds(task: Callable[[], object]) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def _get(client: FlaskClient, address: str, wanted: str) -> int:
    """Fetch a page, check that it is complete and contains `wanted`, and return its size in bytes."""
    response = client.get(address)
    if (
        response.status_code != 200
        or wanted not in response.text
        or any(text in response.text for text in _INCOMPLETE_PAGE_TEXTS)
    ):
        raise RuntimeError(f"{address} did not give its whole page")
    return len(response.data)


def _time_pages(store: CentralStore) -> dict[str, float]:
    def start() -> tuple[Fleet, FlaskClient]:
        fleet = Fleet(store, PlantFiles({}), AlarmSettings(), clock=lambda: _NOW_S)
        return fleet, make_app(fleet, WebSettings()).test_client()

    year = f"from={iso_utc(_NOW_S - YEAR_HOURS * HOUR_S)}&to={iso_utc(_NOW_S)}"
    trend = (f"/gateway/plant00?{year}", "<dd>100 %")  # the address, and a text that the page must contain
    fleet, client = start()
    pages = {
        "overview": partial(_get, client, "/", f"plant{GATEWAYS - 1}"),
        "trend": partial(_get, client, *trend),
    }
    # The first request, with an empty cache. The background update after each record costs about the same.
    results = {"first_trend": min(_cpu_seconds(partial(_get, start()[1], *trend)) for _ in range(3))}
    for number in range(GATEWAYS):
        fleet.row(f"plant{number:02}")
    for name, page in pages.items():
        results[name] = min(_cpu_seconds(page) for _ in range(5))
    return results | {"sent_mb": pages["trend"]() / 1e6}


def measure() -> dict[str, float]:
    """Return each page's CPU time with ten years, its ratio to one year, and the trend's size in MB."""
    by_years = {}
    for years in (1, 10):
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.dict(os.environ, CACHE_DIRECTORY=folder),
            CentralStore(str(Path(folder, "central.db"))) as store,
        ):
            for number in range(GATEWAYS):
                StoredPlant(number, years, _NOW_S).store_records(store)
            by_years[years] = _time_pages(store)
    results = {"trend_sent_mb": by_years[10].pop("sent_mb")}
    for name, seconds in by_years[10].items():
        results |= {f"{name}_seconds": seconds, f"{name}_ten_years_over_one": seconds / by_years[1][name]}
    return results
