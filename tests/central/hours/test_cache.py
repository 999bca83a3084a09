"""The cache saves time and changes nothing. Each result is compared with one made with no cache at all."""

import json
import shutil

import pytest
from sqlalchemy import text

from central.hours.from_store import prepare_stored_hours
from central.hours.stored.records import RecordReader
from central.hours.stored.signatures import SEGMENT_S
from central.store.database import CentralStore
from tests.central.collecting.senders import NOW, Sender, at, channel, deliver
from tests.central.hours.works import during
from tests.central.imports.office import Office, central, plant

DAY = 24
LAST_DAY_S = NOW + 99 * 86_400, NOW + 100 * 86_400


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def history(tmp_path, database_url, cache):
    """A hundred days, with a record every four hours and an import."""
    with CentralStore(database_url) as store:
        office = Office(tmp_path, database_url, store)
        office.sender = Sender()
        for hour in range(0, 100 * DAY, 4):
            office.sender.hour(hour, n2o=channel(600.0 + hour % 7), stack_flow=channel(50_000.0, "Nm3/h"))
        deliver(store, office.sender)
        office.send("hours", f"time,o2\n{at(0)},3\n{at(4)},4\n")
        yield office


def read(office, use_cache=True, reported_s=LAST_DAY_S, described=None):
    described = described or plant(eu_ets={"flow": "stack"})
    hours = prepare_stored_hours(
        office.store, "plant1", described, "eu-ets", reported_s, None, use_cache
    ).hours
    sides = [hours, *filter(None, [hours.before_corrections])]
    arrays = ("columns", "origins", "provenance", "missing_reasons", "flags", "at_least", "while_stopped")
    values = [
        {name: a.tolist() for name, a in getattr(side, key).items()} for side in sides for key in arrays
    ]
    return (
        json.dumps([hours.starts.tolist(), values]),
        hours.findings,
        hours.inputs,
        hours.corrections,
        hours.evidence,
    )


def edit(office, sql):
    with office.store.writing() as db:
        db.execute(text(sql))


def correct(office, *arguments):
    period = "--from", at(20 * DAY), "--to", at(50 * DAY), "--why", "a test"
    central("correct", *arguments, *period, "--db", office.url, "--gateway", "plant1")


def late_record(office):
    office.sender.hour(1, n2o=channel(900.0))
    deliver(office.store, office.sender)


def late_entry(office, **entry):
    office.sender.add("qal3", entry=1, time=at(10 * DAY), channel="n2o", **entry)
    deliver(office.store, office.sender)


POINT = {"reference": 320.0, "measured": 160.0, "s_ams": 2.0}
CHANGES = {
    "a late record": late_record,
    "a late QAL2 function": lambda office: late_entry(
        office, type="calibration", a=0, b=2, valid_range=[0, 5000]
    ),
    "a late failed check": lambda office: late_entry(office, type="check", outcome="steady", span=POINT),
    "a correction": lambda office: correct(office, "rescale", "--channel", "n2o", "--factor", 2),
    "an import": lambda office: office.send("hours", f"time,o2\n{at(8)},5\n"),
    "a withdrawn import": lambda office: central("imports", "--withdraw", 1, "--db", office.url),
    "an edited import": lambda office: edit(office, "UPDATE imported_values SET value = 3.5 WHERE value = 3"),
    "a removed record": lambda office: edit(office, "DELETE FROM records WHERE seq = 10"),
    "a removed page": lambda office: edit(office, "DELETE FROM records WHERE seq BETWEEN 257 AND 512"),
    "a moved record": lambda office: edit(
        office, "UPDATE records SET time_ms = time_ms + 3600000 WHERE seq = 9"
    ),
    "a swapped record": lambda office: edit(
        office, "UPDATE records SET payload = (SELECT payload FROM records WHERE seq = 8) WHERE seq = 9"
    ),
    "a revoked key": lambda office: edit(office, "UPDATE gateway_keys SET revoked_s = 1"),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_outside_the_reported_period_is_seen(history, change):
    before = read(history)
    CHANGES[change](history)
    assert read(history) == read(history) == read(history, use_cache=False) != before


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
class TestOnSqlite:
    def test_only_the_reported_segment_is_read_again(self, history, monkeypatch):
        read(history)
        spans, hours = [], RecordReader.hours
        monkeypatch.setattr(
            RecordReader, "hours", lambda self, span_s: spans.append(span_s) or hours(self, span_s)
        )
        read(history)
        assert [start_s for start_s, _ in spans] == [LAST_DAY_S[0] // SEGMENT_S * SEGMENT_S]

    def test_the_signatures_of_the_reported_period_are_checked_every_time(self, history, monkeypatch):
        first_day_s = NOW, NOW + 86_400
        read(history, reported_s=first_day_s)
        signed_by = "buffer.records.Record.is_signed_by"
        monkeypatch.setattr(signed_by, lambda record, key: record.envelope.seq != 7)  # the day's last
        checked = []
        monkeypatch.setattr(
            "central.hours.stored.signatures.chain_breaks", lambda *a: checked.append(a) or []
        )
        read(history)
        assert not checked
        read(history, reported_s=first_day_s)
        assert checked

    def test_another_plant_file_has_its_own_hours(self, history):
        renamed = plant(eu_ets={"flow": "stack"}, column={"n2o": {"name": "spare"}})
        assert read(history) != read(history, described=renamed) == read(history, False, described=renamed)

    @pytest.mark.parametrize("damage", ["deleted", "cut short", "changed", "a file in its place"])
    def test_a_damaged_cache_only_costs_time(self, history, cache, damage):
        before, files = read(history), [path for path in cache.rglob("*") if path.is_file()]
        assert len(files) >= 6
        for path in files:
            data = path.read_bytes()
            path.write_bytes(data[:-9] if damage == "cut short" else data.replace(b"\x82\x40", b"\x92\x40"))
        if damage in ("deleted", "a file in its place"):
            shutil.rmtree(cache)
        if damage == "a file in its place":
            cache.write_text("")
        assert read(history) == before


def test_a_raw_block_that_an_old_hour_depends_on_is_checked_again(works, cache):
    works.build(n2o_ppm=during(0, 0.5, 50, 100)).run(2).collect()
    works.correct("rescale", 0, 0.5, "--channel", "n2o_ppm", "--factor", 2)
    before = read(works.office)
    edit(works.office, "UPDATE blocks SET data = x'00'")
    after = read(works.office)
    assert before != after == read(works.office, use_cache=False)
    assert "block_altered" in {finding.code for finding in after[1]}
