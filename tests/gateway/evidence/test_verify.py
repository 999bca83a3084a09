import json
import sqlite3

import pytest

from buffer.blocks import decode_block, encode_block
from buffer.data_folder import read_key
from buffer.records import sign_record
from tests.support.processes import n2ogw
from tests.support.rig import Rig, site_text


@pytest.fixture
def rig(tmp_path):
    """Records 1 to 3 are events, 4 to 8 periods, and 9 the stop."""
    return Rig(tmp_path, site_text(gateway="period_seconds = 60")).run(302).stop()


def change(rig, sql, *parameters):
    db = sqlite3.connect(rig.folder / "buffer.db")
    with db:
        db.execute(sql, parameters)
    db.close()


def first_fault(rig, *options):
    result = json.loads(n2ogw("verify", "-c", rig.path, "--json", *options, expect=1).stdout)
    return result["faults"][0]["seq"], result["faults"][0]["text"]


def test_an_untouched_store_passes_with_its_key_only(rig):
    key = rig.records()[0]["public_key"]
    assert (
        "Recalculated 5 periods from the raw samples" in n2ogw("verify", "-c", rig.path, "--key", key).stdout
    )
    assert first_fault(rig, "--key", key[4:8] + key[:4] + key[8:])[0] == 1


@pytest.mark.parametrize(
    ("sql", "seq", "words"),
    [
        ("UPDATE records SET payload = replace(payload, '300.0', '200.0') WHERE seq IN (6, 7)", 6, "altered"),
        ("UPDATE records SET payload = 'x' WHERE seq = 5", 5, "altered"),
        ("DELETE FROM records WHERE seq = 5", 5, "removed"),
        ("DELETE FROM records WHERE seq = 1", 1, "removed"),
        ("DELETE FROM records WHERE seq >= 8", 8, "removed"),
        (
            "UPDATE records SET payload = (SELECT payload FROM records WHERE seq = 4) WHERE seq = 5",
            5,
            "replaced",
        ),
        ("UPDATE records SET time_ms = 5 WHERE seq = 5", 5, "index"),
        ("DELETE FROM blocks WHERE position = 4", 4, "block was removed"),
        (
            "UPDATE blocks SET data = substr(data, 2) WHERE position = 7",
            7,
            "block (from 2026-03-01T10:03:00Z) was altered",
        ),
    ],
)
def test_the_first_fault_is_named(rig, sql, seq, words):
    change(rig, sql)
    found_seq, text = first_fault(rig)
    assert found_seq == seq
    assert words in text


def test_a_mean_signed_with_the_real_key_must_still_follow_from_the_raw_data(rig):
    record = rig.records()[5]
    del record["sig"]
    record["channels"]["n2o"]["mean"] = 299.99
    change(rig, "UPDATE records SET payload = ? WHERE seq = 6", sign_record(record, read_key(rig.folder)))
    assert first_fault(rig) == (
        6,
        "does not match its raw samples: channels.n2o.mean is 299.99, but the frames give 300.0",
    )


def test_an_altered_block_is_not_exported(rig):
    frames = decode_block(rig.read(lambda store: store.block(5)))
    change(rig, "UPDATE blocks SET data = ? WHERE position = 5", encode_block(frames[1:]))
    assert (
        "block from 2026-03-01T10:01:00Z is damaged"
        in n2ogw("export", "raw", "-c", rig.path, expect=1).stderr
    )


def test_the_settings_that_exports_use_are_checked_too(rig):
    change(rig, """UPDATE settings SET body = replace(body, '"scale":1.0', '"scale":0.5')""")
    assert "cannot be read" in n2ogw("export", "raw", "-c", rig.path, expect=1).stderr
