import json
import random

import pytest

from central.collecting.collector import Collector
from central.collecting.keys import accept_key, enrol, revoke_key
from central.store.database import CentralStore, StoreError
from config.errors import InputError
from tests.central.collecting.senders import NOW, Sender, progress, reasons, rows, stored_payloads


def test_records_are_committed_byte_for_byte_before_their_receipt(store, database_url):
    sender = Sender().hours(3)
    [(topic, receipt)] = Collector(store, True).take(sender.messages, NOW)
    assert topic == "n2o/plant1/receipt"
    assert json.loads(receipt) == {"journal": "first", "have": 4, "raw_have": 4}
    with CentralStore(database_url) as other:
        assert stored_payloads(other) == sender.payloads
        assert bytes(rows(other, "SELECT data FROM blocks WHERE seq = 3")[0][0]) == b"block from 1"


@pytest.mark.slow
def test_a_duplicate_changes_nothing_but_is_answered(store):
    sender, collector = Sender().hours(3), Collector(store, True)
    collector.take(sender.messages * 2, NOW)
    tables = ("records", "blocks", "journals", "rejected", "sightings", "gateway_keys")
    before = [rows(store, f"SELECT * FROM {table}") for table in tables]
    assert progress(collector.take(sender.messages, NOW + 99)) == {"first": (4, 4)}
    assert [rows(store, f"SELECT * FROM {table}") for table in tables] == before


def test_the_receipt_stops_at_a_gap_until_it_is_filled(store):
    sender, collector = Sender().hours(150), Collector(store, True)
    assert progress(collector.take(sender.without(3, 140), NOW)) == {"first": (2, 2)}
    assert progress(collector.take(sender.messages[3:4], NOW)) == {"first": (139, 2)}
    assert progress(collector.take(sender.messages[4:5], NOW)) == {"first": (139, 139)}
    assert progress(collector.take(sender.messages, NOW)) == {"first": (151, 151)}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_order_loss_and_repetition_ends_with_each_record_once(lite, seed):
    chance, sender, have = random.Random(seed), Sender().hours(90), (0, 0)
    for _ in range(60):
        wanted = sender.without(*range(1, min(have) + 1))
        arriving = chance.choices(wanted, k=len(wanted))
        while arriving:
            size = chance.randint(1, 40)
            have = progress(Collector(lite, True).take(arriving[:size], NOW)).get("first", have)
            del arriving[:size]
            assert stored_payloads(lite)[: have[0]] == sender.payloads[: have[0]]
            assert rows(lite, f"SELECT count(*) FROM blocks WHERE seq <= {have[1]}") == [
                (max(have[1] - 1, 0),)
            ]
    assert have == (91, 91)
    assert stored_payloads(lite) == sender.payloads
    assert reasons(lite) == []


def test_a_late_central_keeps_nothing_unverified_and_asks_from_the_start(store):
    sender = Sender().hours(3)
    assert progress(Collector(store, True).take(sender.without(1), NOW)) == {"first": (0, 0)}
    assert stored_payloads(store) == reasons(store) == []
    restarted = Collector(store, True)
    assert progress(restarted.receipts(NOW + 60)) == {"first": (0, 0)}
    assert restarted.receipts(NOW + 8 * 86_400) == []
    assert progress(restarted.take(sender.messages, NOW)) == {"first": (4, 4)}


def test_an_enrolled_key_verifies_records_before_the_first_one(lite):
    sender = Sender().hours(2)
    enrol(lite, "plant1", sender.public_key, NOW)
    assert progress(Collector(lite, False).take(sender.without(1), NOW)) == {"first": (0, 0)}
    assert stored_payloads(lite) == sender.payloads[1:]


def test_a_gateway_that_is_not_enrolled_is_refused_until_it_is(store):
    sender, collector = Sender().hours(1), Collector(store, False)
    assert collector.take(sender.messages, NOW) == collector.receipts(NOW) == []
    assert (stored_payloads(store), reasons(store)) == ([], ["key", "key"])
    assert enrol(store, "plant1", sender.public_key, NOW + 1e7)
    assert progress(collector.receipts(NOW + 1e7)) == {"first": (0, 0)}
    assert progress(collector.take(sender.messages, NOW)) == {"first": (2, 2)}


def test_a_changed_key_is_refused_until_accepted_and_the_old_journal_still_comes_in(store):
    old, collector = Sender().hours(2), Collector(store, True)
    new = Sender(journal="second", seed=2, follows=old).hours(1)
    collector.take(old.without(3), NOW)
    assert collector.take(new.messages, NOW) == []
    assert stored_payloads(store) == old.payloads[:2]
    with pytest.raises(InputError, match="accept-key"):
        enrol(store, "plant1", new.public_key, NOW)
    assert accept_key(store, "plant1", new.public_key, NOW)
    assert progress(collector.receipts(NOW)) == {"first": (2, 2), "second": (0, 0)}
    collector.take(new.messages, NOW)
    assert progress(collector.receipts(NOW)) == {"first": (2, 2), "second": (2, 2)}
    collector.take(old.messages, NOW)
    assert progress(collector.receipts(NOW)) == {"second": (2, 2)}


def test_a_revoked_key_adds_nothing(lite):
    sender, collector = Sender().hours(1), Collector(lite, True)
    collector.take(sender.messages, NOW)
    assert revoke_key(lite, "plant1", sender.public_key, NOW)
    assert collector.take([*sender.hour(1), *Sender(journal="second").messages], NOW) == []
    assert (len(stored_payloads(lite)), reasons(lite)) == (2, ["key", "key"])


def test_a_journal_is_asked_for_when_a_later_one_names_it(lite):
    new, collector = Sender(journal="second", follows=Sender().hours(2)), Collector(lite, True)
    assert progress(collector.take(new.messages, NOW)) == {"first": (0, 0), "second": (1, 1)}
    assert progress(collector.receipts(NOW + 1e8)) == {"first": (0, 0), "second": (1, 1)}


def test_a_renamed_gateway_is_not_asked_for_ever_for_its_former_journal(lite):
    old, collector = Sender("former"), Collector(lite, True)
    collector.take(Sender(journal="second", follows=old).messages, NOW)
    collector.take([("n2o/plant1/event", old.payloads[0])], NOW)
    assert progress(collector.receipts(NOW)) == {"second": (1, 1)}


def test_a_gateway_coming_online_is_answered_at_once(lite):
    collector = Collector(lite, True)
    collector.take(Sender().hours(1).messages, NOW)
    assert collector.take([("n2o/plant1/status", b'{"online":false}')], NOW) == []
    assert progress(collector.take([("n2o/plant1/status", b'{"online":true}')], NOW)) == {"first": (2, 2)}
    named = ("n2o/plant2/status", b'{"online":true,"journal":"other"}')
    assert progress(collector.take([named], NOW)) == {"other": (0, 0)}


def test_a_block_that_is_gone_ends_the_wait_and_may_still_come(store):
    sender, collector = Sender().hours(1), Collector(store, True)
    assert progress(collector.take(sender.messages[:2], NOW)) == {"first": (2, 1)}
    assert progress(collector.take([sender.raw(2, None)], NOW)) == {"first": (2, 2)}
    collector.take(sender.messages[2:], NOW)
    collector.take([sender.raw(2, None)], NOW)
    assert [bytes(data) for (data,) in rows(store, "SELECT data FROM blocks")] == [b"block from 0"]


def test_a_failed_commit_keeps_nothing_and_gives_no_receipt(lite):
    with lite.writing() as db:
        db.exec_driver_sql("CREATE TRIGGER t BEFORE INSERT ON blocks BEGIN SELECT raise(FAIL, 'full'); END")
    with pytest.raises(StoreError, match="full"):
        Collector(lite, True).take(Sender().hours(1).messages, NOW)
    assert stored_payloads(lite) == rows(lite, "SELECT * FROM gateway_keys") == []
