import json
import sqlite3

import pytest

from central.collecting.collector import Collector
from central.collecting.settings import load_settings
from central.collecting.status import gateway_statuses
from tests.central.collecting.senders import NOW, Sender, at, channel, deliver, gateway_messages
from tests.central.imports.office import central
from tests.support.rig import Rig, site_text


@pytest.fixture(scope="module")
def real_messages(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("site"), site_text(gateway="sample_seconds = 60"))
    return gateway_messages(rig.run(3 * 3600 + 90).stop())


def test_status_is_healthy_until_the_hours_stop(lite):
    deliver(lite, Sender().hours(2))
    [status] = gateway_statuses(lite, None, NOW + 3 * 3600)
    assert (status.problems, status.last_hour.start) == ([], at(1))
    assert gateway_statuses(lite, None, NOW + 5 * 3600)[0].problems == [
        f"no hourly record has arrived since {at(2)}"
    ]


@pytest.mark.slow
def test_status_lists_gaps_alarms_and_qal3(store, database_url):
    sender = Sender().hours(6)
    sender.event("problem", key="before", level="failure", text="forgotten at the restart")
    sender.event("started")
    sender.event("problem", key="disk", level="failure", text="the disk is full\x1b[2J\0")
    sender.event("problem", key="bus", level="warning", text="over by now")
    sender.event("cleared", key="bus")
    span = {"reference": 320.0, "measured": 327.0, "s_ams": 2.0}
    sender.add("qal3", entry=1, time=at(5), type="check", channel="n2o", outcome="steady", span=span)
    offline = ("n2o/plant1/status", b'{"online":false,"problems":[{"key":"k","level":"warning","text":"t"}]}')
    Collector(store, True).take([*sender.without(3, 4, 6)[:-7], *sender.messages[-6:], offline], NOW)
    [status] = json.loads(central("status", "--db", database_url, "--json", expect=1).stdout)["gateways"]
    assert [status["journals"][0][key] for key in ("have", "gaps", "blocks_awaited")] == [
        2,
        [[3, 4], [6, 6]],
        1,
    ]
    assert [[alarm["key"] for alarm in status[key]] for key in ("alarms", "unsigned_alarms")] == [
        ["disk"],
        ["k"],
    ]
    assert status["qal3"]["n2o"]["signals"][0] == "span drift_positive"
    text = central("status", "--db", database_url, expect=1).stdout
    assert "the disk is full" in text
    assert not {"\x1b", "\0"} & set(text)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (
            "UPDATE records SET payload = replace(payload, '\"mean\":300', '\"mean\":100') WHERE seq = 5",
            "altered",
        ),
        ("DELETE FROM records WHERE seq = 5", "removed"),
        ("DELETE FROM records WHERE seq = (SELECT max(seq) FROM records)", "should run to"),
        ("UPDATE blocks SET data = x'00' WHERE seq = 5", "raw block (from"),
        ("DELETE FROM blocks WHERE seq = 5", "raw block was removed"),
        ("UPDATE records SET time_ms = NULL WHERE seq = 5", "index entry"),
        ("DELETE FROM gateway_keys", "not a trusted one"),
    ],
)
def test_verify_finds_what_was_changed_in_the_store(lite, url, real_messages, change, fault):
    Collector(lite, True).take(real_messages, NOW)
    verdict = json.loads(central("verify", "--db", url, "--json").stdout)["gateways"]["plant1"]
    assert verdict["periods_recomputed"] == 3
    with lite.writing() as db:
        db.exec_driver_sql(change)
    assert fault in central("verify", "--db", url, expect=1).stdout


def test_verify_can_trust_a_key_from_outside_the_store(lite, url):
    sender = Sender()
    sender.hour(0, n2o=channel(1.0))
    Collector(lite, True).take(sender.messages[:2], NOW)
    assert (
        "1 period has no raw samples here"
        in central("verify", "--db", url, "--key", sender.public_key).stdout
    )
    central("verify", "--db", url, "--key", Sender(seed=2).public_key, expect=1)


def test_keys_are_enrolled_changed_and_revoked(url):
    first, second = Sender().public_key, Sender(seed=2).public_key
    assert "not a public key" in central("enrol", "plant1", first[:-2], "--db", url, expect=2).stderr
    assert "not a gateway's id" in central("enrol", "plant/1", first, "--db", url, expect=2).stderr
    changed = [json.loads(central("enrol", "plant1", first, "--db", url, "--json").stdout) for _ in range(2)]
    assert [reply["changed"] for reply in changed] == [True, False]
    assert "did you mean" in central("accept-key", "plant2", second, "--db", url, expect=2).stderr
    central("accept-key", "plant1", second, "--db", url)
    central("revoke-key", "plant1", first, "--db", url)
    [status] = json.loads(central("status", "--db", url, "--json", expect=1).stdout)["gateways"]
    assert {key["public_key"]: bool(key["revoked"]) for key in status["keys"]} == {first: True, second: False}


def test_rejected_messages_are_listed_and_cleared(store, database_url):
    Collector(store, True).take([("n2o/a/hourly", b"\xff\x1b"), ("n2o/b/hourly", b"")], NOW)
    [message] = json.loads(
        central("rejected", "--db", database_url, "--gateway", "a", "--clear", "--json").stdout
    )
    assert (message["reason"], message["payload"]) == ("malformed", "\\xff\x1b")
    assert central("rejected", "--db", database_url).stdout.split()[1:3] == ["n2o/b/hourly", "malformed:"]


@pytest.mark.slow
def test_a_false_offer_of_a_key_can_be_dismissed(store, database_url):
    deliver(store, Sender().hours(1), Sender(journal="false", seed=9))
    Collector(store, False).take([*Sender("stranger").messages, ("n2o/odd/status", b'{"online":true}')], NOW)
    assert [len(status.waiting_keys) for status in gateway_statuses(store, None, NOW)] == [0, 1, 1]
    central("rejected", "--db", database_url, "--clear")
    assert [(status.gateway, status.problems) for status in gateway_statuses(store, None, NOW)] == [
        ("plant1", [])
    ]


@pytest.mark.parametrize(
    "template",
    [
        "postgresql://user:s3cret@/name?host={folder}",
        "postgresql://user@/name?host={folder}&password=s3cret",
        "postgresql://user:x@s3cret@/name?host={folder}",
        "postgresql://user:s3cret/name?host={folder}",
        "postgres:/user:s3cret@nowhere/name",
        "unheard://user:s3cret@/name",
        "dbname=x password=s3cret",
    ],
)
def test_no_message_shows_a_database_password(template, tmp_path):
    result = central("status", "--db", template.format(folder=tmp_path), expect=2)
    assert "database" in result.stderr
    assert "s3cret" not in result.output


@pytest.mark.slow
def test_a_password_file_is_used_and_not_shown(postgres, tmp_path):
    (tmp_path / "password").write_text("s3cret\n")
    settings = tmp_path / "central.toml"
    settings.write_text(
        f'[central]\ndatabase = "{postgres.new_database()}"\ndatabase_password_file = "password"'
    )
    central("enrol", "plant1", Sender().public_key, "-c", settings)
    name = json.loads(central("status", "-c", settings, "--json", expect=1).stdout)["database"]
    assert name.startswith("postgresql://postgres@")
    assert load_settings(settings)[1].password == "s3cret"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[central]\npin_on_frist_sight = true", 'did you mean "pin_on_first_sight"'),
        ('[mqtt]\nhost = "127.0.0.1"\nkey_file = "k"', "key_file needs cert_file"),
        ('[mqtt]\nhost = "127.0.0.1"\nwindow = 5', "a gateway's setting"),
        ('[mqtt]\nhost = "127.0.0.1"\nca_file = "absent.pem"', "cannot be read"),
        ('[gateway]\nid = "plant1"', "a gateway's settings"),
        ("[central]", "[mqtt] table"),
    ],
)
def test_collect_refuses_bad_settings(tmp_path, text, message):
    (tmp_path / "central.toml").write_text(text)
    assert message in central("collect", "-c", tmp_path / "central.toml", expect=2).stderr


def test_another_file_is_neither_taken_for_a_store_nor_changed(tmp_path):
    (tmp_path / "text").write_text("time,n2o\n" * 100)
    other = sqlite3.connect(tmp_path / "other.db")
    other.execute("CREATE TABLE records (x)")
    other.close()
    for name, message in (("text", "not a database"), ("other.db", "not central's store")):
        before = (tmp_path / name).read_bytes()
        assert message in central("enrol", "a", Sender().public_key, "--db", tmp_path / name, expect=2).stderr
        assert (tmp_path / name).read_bytes() == before


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "central.toml").write_text("mine")
    central("init", tmp_path, expect=2)
    assert (tmp_path / "central.toml").read_text() == "mine"
