"""Cutting messages at the gateway and joining them at central, with no broker between."""

import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from central.collecting import joining
from central.collecting.collector import Collector
from central.collecting.joining import PartJoiner
from central.store.database import CentralStore
from gateway.uplink.parts import PacketLimit, split_into_parts
from tests.central.collecting.senders import NOW, Sender, progress, rows
from tests.support.rig import Rig, site_text

TOPIC = "n2o/plant1/part"


@given(st.text(min_size=1, max_size=600).map(lambda text: 5 * text), st.integers(200, 900), st.randoms())
def test_parts_fit_and_join_in_any_order_and_twice_over(text, most_bytes, chance):
    parts, joiner = split_into_parts("event", text.encode(), TOPIC, most_bytes), PartJoiner()
    assert max(map(len, parts)) + len(TOPIC) + 10 <= most_bytes
    chance.shuffle(parts)
    *early, last = [joiner.add("g", part) for part in [*parts[:-1], *parts]]
    assert (set(early) - {None}, last) == (set(), ("event", text.encode()))


def test_unfinished_messages_are_held_only_within_bounds(monkeypatch):
    monkeypatch.setattr(joining, "MAX_HELD_BYTES", 5000)
    joiner, messages = (
        PartJoiner(),
        [split_into_parts("raw", b"%500d" % number, TOPIC, 512) for number in range(50)],
    )
    for first, _ in messages:
        joiner.add("g", first)
    assert joiner.add("g", messages[-1][1]) == ("raw", b"%500d" % 49)
    assert joiner.add("g", messages[0][1]) is None


def test_a_joined_message_is_checked_like_any_other_and_odd_parts_are_quarantined(tmp_path):
    sender = Sender().hours(1)
    parts = [
        (TOPIC, p)
        for topic, whole in sender.messages
        for p in split_into_parts(topic.split("/")[2], whole, TOPIC, 300)
    ]
    one = json.loads(split_into_parts("raw", b"{}", TOPIC, 300)[0])
    odd = [one | {"text": "[]"}, one | {"part": 2}, one | {"kind": "part"}, one | {"parts": 0}, one]
    with CentralStore(f"sqlite:///{tmp_path}/central.db") as store:
        collector = Collector(store, True)
        collector.take([*parts[:3], *((TOPIC, json.dumps(part).encode()) for part in odd)], NOW)
        assert progress(collector.take(parts[3:], NOW)) == {"first": (2, 2)}
        assert rows(store, "SELECT reason FROM rejected") == [("malformed",)] * 5


def test_one_disconnection_sets_no_limit_and_a_detected_limit_lasts_a_day():
    limit = PacketLimit()
    limit.note_accepted(2000, 0)
    limit.failed(70_000, 1)
    assert limit.allows(70_000, is_raw=True)
    limit.failed(70_000, 2)
    assert (limit.part_bytes, limit.allows(60_000, is_raw=True), limit.allows(2010)) == (2000, False, True)
    limit.note_accepted(2000, 90_000)
    assert limit.allows(70_000, is_raw=True)


@pytest.mark.parametrize("central_joins", [False, True])
def test_blocks_are_sent_again_only_to_a_central_that_can_join_them(tmp_path, central_joins):
    noise = random.Random(0)
    text = site_text('[mqtt]\nhost = "localhost"\nmax_packet_bytes = 2600', "period_seconds = 600")
    rig = Rig(tmp_path, text, n2o=lambda _: noise.uniform(1, 300), flow=lambda _: noise.uniform(1, 5e4))
    outbox = rig.start().run(602).gateway.outbox
    for message in outbox.take(0):
        outbox.accepted(message, 0)
    last = rig.records()[-1]
    receipt = {
        "journal": last["journal"],
        "have": last["seq"],
        "raw_have": last["seq"] - 1,
        "parts": central_joins,
    }
    outbox.take_receipt(json.dumps(receipt).encode(), 60, 0)
    assert (bool(outbox.take(60)), outbox.central_lacks_parts) == (central_joins, not central_joins)
    rig.stop()
