import contextlib
import json

import pytest

from buffer.store import Store
from config.mqtt import Mqtt
from gateway.uplink.outbox import Outbox
from tests.support.rig import Rig, site_text


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A journal of about 1,000 records."""
    rig = Rig(tmp_path_factory.mktemp("outbox"), site_text()).run(2).stop()
    rig.clock.sleep(995 * 3600)
    with contextlib.closing(Store.for_reading(rig.run(60).stop().folder)) as store:
        yield store


def outbox_of(store, **settings):
    return Outbox(store, Mqtt(**{"host": "h", "raw": False} | settings), "plant1")


def drain(outbox, now):
    seqs = []
    while messages := outbox.take(now):
        for message in messages:
            seqs.append(json.loads(message.payload)["seq"])
            outbox.accepted(message, now)
    return seqs


def receipt(outbox, now, have, **members):
    outbox.take_receipt(
        json.dumps({"journal": outbox.store.journals()[0].id, "have": have} | members).encode(), now, 0
    )
    return drain(outbox, now)


@pytest.mark.slow
def test_records_go_in_order_through_a_bounded_window(store):
    outbox = outbox_of(store, window=10)
    first = outbox.take(0)
    assert (len(first), outbox.take(0)) == (10, [])
    for message in first[:3] + first[4:]:
        outbox.accepted(message, 0)
    outbox.failed(0, blame=False)
    assert drain(outbox, 0) == list(range(4, store.last_position() + 1))


def test_only_a_lasting_gap_is_sent_again(store):
    outbox, last = outbox_of(store), store.last_position()
    drain(outbox, 0)
    assert receipt(outbox, 1, 900) == receipt(outbox, 2, 900) == []  # still on their way
    assert receipt(outbox, 30, 950) == []  # central is slow, but advancing
    assert receipt(outbox, 90, 950) == list(range(951, last + 1))
    assert receipt(outbox, 150, last) == receipt(outbox, 210, last) == []


def test_a_long_gap_is_sent_as_fast_as_receipts_confirm_it(store):
    outbox, arrived = outbox_of(store), []
    drain(outbox, 0)
    while batch := receipt(outbox, 60, len(arrived)):
        assert len(batch) <= 250
        arrived += batch
    assert arrived == list(range(1, store.last_position() + 1))


def test_a_missing_block_is_sent_again(store):
    outbox, last = outbox_of(store, raw=True), store.last_position()
    drain(outbox, 0)
    assert receipt(outbox, 60, last, raw_have=last - 2) == [last - 1, last - 1, last]


@pytest.mark.parametrize(
    "have_at", [lambda n: 0, lambda n: 1000 * (n % 3 == 0), lambda n: n // 40], ids=range(3)
)
def test_repeated_receipts_cannot_cause_a_flood(store, have_at):
    outbox = outbox_of(store)
    drain(outbox, 0)
    assert 0 < sum(len(receipt(outbox, 60 + n, have_at(n))) for n in range(3600)) < 3600  # under one a second


@pytest.mark.parametrize(
    "payload",
    [b"", b"{", b"[1]", b'{"journal":"other","have":0}', b'{"have":-1}', b"[" * 10**6],
    ids=range(6),
)
def test_a_false_receipt_changes_nothing(store, payload):
    outbox = outbox_of(store)
    outbox.take_receipt(payload, 60, 0)
    assert receipt(outbox, 60, 10**9) == list(range(1, store.last_position() + 1))
    assert (outbox.receipt, outbox.central_is_ahead) == (None, True)


def test_one_record_that_always_breaks_the_link_is_set_aside_and_tried_later(store):
    outbox, delivered = outbox_of(store), []
    while messages := outbox.take(0):
        for message in messages:
            if message.position == 7:
                outbox.failed(0, blame=True)
                break
            delivered.append(message.position)
            outbox.accepted(message, 0)
    assert (delivered, outbox.rejected) == ([n for n in range(1, store.last_position() + 1) if n != 7], (7,))
    assert (drain(outbox, 1000), outbox.rejected) == ([7], ())


def test_a_broken_link_is_not_blamed_on_a_record(store):
    outbox = outbox_of(store)
    for _ in range(50):
        outbox.take(0)
        outbox.failed(0, blame=False)
    assert (outbox.sent, outbox.rejected) == (0, ())
