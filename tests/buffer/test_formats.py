import base64
import contextlib
import hashlib
import json
import tracemalloc
import zlib

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from hypothesis import given
from hypothesis import strategies as st
from nacl.signing import SigningKey

from buffer.blocks import BlockError, decode_block, encode_block
from buffer.frames import Frame
from buffer.records import RecordError, parse_raw_message, parse_record, public_key_text, sign_record
from tests.support.rig import Rig

KEY = SigningKey(bytes(32))
MEMBERS = {"v": 1, "gateway": "g", "journal": "j", "seq": 1, "kind": "event", "why": "ünï", "prev": None}
PAYLOAD = sign_record(MEMBERS, KEY)
BLOCK = encode_block([Frame(2000 * n, "a", bytes([n, 7, 0])) for n in range(50)])


@st.composite
def frame_lists(draw):
    widths, time_ms, frames = {"a": 3, "b": 11}, draw(st.integers(0, 2**42)), []
    for config in draw(st.lists(st.sampled_from("ab"), max_size=30)):
        time_ms += draw(st.integers(1, 3_600_000))
        frames.append(
            Frame(time_ms, config, draw(st.binary(min_size=widths[config], max_size=widths[config])))
        )
    return frames


@pytest.mark.slow
@given(frame_lists())
def test_a_block_gives_back_every_bit(frames):
    assert decode_block(encode_block(frames)) == frames


@pytest.mark.slow
@given(st.integers(0, len(BLOCK) - 1), st.binary(max_size=4), st.integers(0, 3))
def test_a_damaged_block_is_refused_or_unchanged(position, inserted, removed):
    with contextlib.suppress(BlockError):
        assert decode_block(BLOCK[:position] + inserted + BLOCK[position + removed :]) == decode_block(BLOCK)


def test_a_block_that_unpacks_to_a_gigabyte_is_refused_in_bounded_memory():
    packer = zlib.compressobj()
    piece = packer.compress(bytes(1 << 20)) + packer.flush(zlib.Z_FULL_FLUSH)
    tracemalloc.start()
    with pytest.raises(BlockError, match="over 32 MiB"):
        decode_block(b"N2OB\x01" + piece + piece[2:] * 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 << 20


@pytest.mark.slow
@given(st.text())
def test_any_text_stays_on_one_line_and_comes_back(text):
    payload = sign_record(MEMBERS | {"why": text + '\u2028,"sig":"'}, KEY)
    assert len(payload.decode().splitlines()) == 1
    assert json.loads(payload)["why"] == text + '\u2028,"sig":"'
    assert parse_record(payload).is_signed_by(public_key_text(KEY))


@given(st.integers(0, len(PAYLOAD)), st.binary(max_size=4), st.integers(0, 3))
def test_no_change_to_a_record_passes(position, inserted, removed):
    changed = PAYLOAD[:position] + inserted + PAYLOAD[position + removed :]
    with contextlib.suppress(RecordError):
        assert parse_record(changed).is_signed_by(public_key_text(KEY)) == (changed == PAYLOAD)


@pytest.mark.parametrize("parse", [parse_record, parse_raw_message])
@pytest.mark.parametrize(
    "payload", [b"", b"[]", b"\xff", b'{"a":' * 50_000, b'{"v":NaN}', b" " * (33 << 20)], ids=range(6)
)
def test_what_is_no_message_is_refused(parse, payload):
    with pytest.raises(RecordError):
        parse(payload)


@pytest.mark.slow
def test_another_library_can_check_chain_and_signatures_from_the_documented_rules(tmp_path):
    rig = Rig(tmp_path).run(7202)
    payloads = rig.read(lambda store: [row.payload for row in store.stream()])
    key = Ed25519PublicKey.from_public_bytes(base64.b64decode(json.loads(payloads[0])["public_key"]))
    previous = None
    for seq, payload in enumerate(payloads, 1):
        record = json.loads(payload)
        assert (record["seq"], record["prev"], list(record)[-1]) == (seq, previous, "sig")
        key.verify(base64.b64decode(record["sig"]), payload[: payload.index(b',"sig":')])
        previous = hashlib.sha256(payload).hexdigest()
    assert len(payloads) == 5
