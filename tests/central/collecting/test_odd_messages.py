import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from central.collecting import quarantine
from central.collecting.collector import Collector
from tests.central.collecting.senders import (
    NOW,
    Sender,
    at,
    channel,
    progress,
    reasons,
    rows,
    stored_payloads,
)


def test_each_bad_message_is_quarantined_with_its_reason_and_stops_nothing(store):
    sender, impostor = Sender().hours(2), Sender(seed=9).hours(2)
    topic, payload = sender.messages[1]
    bad = [
        ("forged", topic, payload.replace(b"600.0", b"100.0")),
        ("forged", *impostor.messages[3]),
        ("forged", *sender.raw(2, b"another block")),
        ("forged", *sender.raw(1, b"an event has none")),
        ("wrong_topic", "n2o/plant2/hourly", payload),
        ("wrong_topic", "n2o/plant1/event", payload),
        ("wrong_topic", "n2o/plant2/raw", sender.messages[2][1]),
        ("wrong_topic", "n2o/\0\ud800'; DROP TABLE records/hourly", payload),
        ("oversized", topic, b" " * (1 << 20) + payload),
        ("oversized", "n2o/plant1/status", b" " * 70_000),
        ("malformed", topic, b""),
        ("malformed", topic, b"\xff\0"),
        ("malformed", topic, b"[" * 100_000),
        ("malformed", topic, payload.replace(b'"seq": 2', b'"seq": ' + b"9" * 5000)),
        ("malformed", topic, payload.replace(b"600.0", b"1e999")),
        ("malformed", topic, payload.replace(b"600.0", b"NaN")),
        ("malformed", topic, payload.replace(b'"hourly"', b'"\\u0000"')),
        ("malformed", topic, payload.replace(b'"prev": "', b'"prev": "\\u0000')),
        ("malformed", "n2o/plant1/status", b'{"online":"\\ud800"}'),
    ]
    messages = [sender.messages[0], *(message[1:] for message in bad), *sender.messages[1:]]
    assert progress(Collector(store, True).take(messages, NOW)) == {"first": (3, 3)}
    assert stored_payloads(store) == sender.payloads
    assert sorted(reasons(store)) == sorted(message[0] for message in bad)


def test_a_fork_of_the_chain_is_a_conflict_on_either_side(store):
    genuine, fork, collector = Sender().hours(6), Sender(), Collector(store, True)
    for start in range(6):
        fork.hour(start, n2o=channel(1.0))
    collector.take(genuine.without(3, 4, 5), NOW)
    collector.take([("n2o/plant1/hourly", fork.payloads[seq - 1]) for seq in (2, 3, 5)], NOW)
    details = [detail for (detail,) in rows(store, "SELECT detail FROM rejected ORDER BY number")]
    assert reasons(store) == ["conflict"] * 3
    assert "another record 2" in details[0]
    assert "does not follow the stored record 2" in details[1]
    assert "stored record 6 does not follow" in details[2]
    assert progress(collector.take(genuine.messages, NOW)) == {"first": (7, 7)}


def test_a_signed_record_with_unusable_content_does_not_hold_up_the_chain(store):
    sender = Sender()
    sender.add("hourly", start="never")
    sender.hour(0, length=2)
    sender.hour(2, n2o=channel(1.0, count=10**30))
    sender.add("event", time=at(0), event="nul\0")
    sender.add("qal3", time=at(0), type="unheard of")
    sender.event("problem", text="nul\0 is fine in a text")
    assert progress(Collector(store, True).take(sender.messages, NOW)) == {"first": (7, 7)}
    assert rows(store, "SELECT seq FROM records WHERE time_ms IS NOT NULL ORDER BY seq") == [(1,), (7,)]
    assert reasons(store).count("malformed") == 5


def test_a_first_record_pins_only_the_key_that_signed_it(lite):
    sender = Sender()
    swapped = sender.payloads[0].replace(sender.public_key.encode(), Sender(seed=2).public_key.encode())
    Collector(lite, True).take([("n2o/plant1/event", swapped)], NOW)
    assert (reasons(lite), rows(lite, "SELECT * FROM gateway_keys")) == (["forged"], [])


@pytest.mark.slow
def test_the_storage_for_unverified_input_is_bounded(store, monkeypatch):
    for limit in ("MAX_SIGHTINGS", "MAX_STRANGERS_STATUSES"):
        monkeypatch.setattr(quarantine, limit, 30)
    collector = Collector(store, True)
    collector.take([("n2o/quiet/hourly", b"x" * 500_000), ("n2o/noisy/hourly", b"same")] * 2, NOW)
    assert rows(store, "SELECT size_bytes, length(head) FROM rejected ORDER BY 1") == [
        (4, 4),
        (500_000, 16_384),
    ]
    collector.take([("n2o/noisy/hourly", b"%d" % n) for n in range(900)], NOW)
    counts = "SELECT gateway, count(*) FROM rejected GROUP BY 1 ORDER BY 1"
    assert rows(store, counts) == [("noisy", 200), ("quiet", 1)]
    collector.take([(f"n2o/g{n % 50}/hourly", b"%d" % n) for n in range(2500)], NOW)
    collector.take([(f"n2o/g{n}/status", b'{"online":true,"journal":"j"}') for n in range(60)], NOW)
    kept = [
        rows(store, f"SELECT count(*) FROM {table}")[0][0] for table in ("rejected", "sightings", "statuses")
    ]
    assert kept == [2000, 30, 30]


_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.sampled_from([2**63, "0001-01-01T00:00:00+23:59"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=4,
)
_MEMBERS = (
    "seq",
    "prev",
    "journal",
    "start",
    "end",
    "time",
    "flags",
    "channels",
    "raw",
    "follows",
    "public_key",
)


@pytest.mark.slow
def test_no_signed_member_however_odd_stops_a_batch(store):
    collector, healthy = Collector(store, True), Sender("healthy").hours(1)

    @settings(max_examples=80, suppress_health_check=list(HealthCheck))
    @given(st.sampled_from(_MEMBERS), _VALUES, st.uuids())
    def check(member, value, name):
        odd = Sender(name.hex)
        for template in healthy.payloads:
            body = json.loads(template)
            kind = body.pop("kind")
            for key in ("sig", "gateway", "seq", "prev"):
                del body[key]
            odd.add(kind, **body | {member: value})
        receipts = collector.take([*odd.messages, *healthy.messages], NOW)
        assert ("n2o/healthy/receipt", b'{"journal":"first","have":2,"raw_have":2}') in receipts

    check()
