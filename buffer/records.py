"""The journal's record format: one signed, chained line of JSON."""

import base64
import hashlib
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey, VerifyKey

RECORD_VERSION = 1
MAX_RECORD_BYTES = 1 << 20
MAX_RAW_MESSAGE_BYTES = 32 << 20
Kind = Literal["hourly", "qal3", "event"]

_SIGNATURE = b',"sig":"'
# Legal inside JSON text, but some line readers break at them.
_LINE_BREAKS = {chr(code).encode(): b"\\u%04x" % code for code in (0x85, 0x2028, 0x2029)}
_Name = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}\Z")]
_Seq = Annotated[int, msgspec.Meta(ge=1, le=2**53)]


class RecordError(ValueError):
    """The bytes are not a record or raw message that this version can read."""


class Envelope(msgspec.Struct):
    """The members that every kind of record has."""

    v: Literal[1]
    gateway: _Name
    journal: _Name
    seq: _Seq
    kind: Kind
    prev: str | None
    sig: str


class Record(NamedTuple):
    envelope: Envelope
    members: dict[str, Any]
    payload: bytes

    def is_signed_by(self, public_key: str) -> bool:
        signed, _, tail = self.payload.rpartition(_SIGNATURE)
        try:
            signature = base64.b64decode(self.envelope.sig, validate=True)
            VerifyKey(base64.b64decode(public_key, validate=True)).verify(signed, signature)
        except (CryptoError, ValueError):
            return False
        # Nothing may follow the signature, and it has one spelling, or the hash could be changed.
        return tail == base64.b64encode(signature) + b'"}'


class RawMessage(msgspec.Struct):
    """The `raw` topic. It needs no signature: record `seq` holds the block's hash."""

    v: Literal[1]
    gateway: _Name
    journal: _Name
    seq: _Seq
    block: bytes | None  # base64; null where the gateway no longer has it


class Receipt(msgspec.Struct, omit_defaults=True):
    journal: _Name
    have: Annotated[int, msgspec.Meta(ge=0, le=2**53)]
    raw_have: Annotated[int, msgspec.Meta(ge=0, le=2**53)] | None = None
    parts: bool = False  # central joins messages that come in parts
    conflict: bool = False  # central has just refused a signed record, since it holds another in that place


def sha256_hex(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def public_key_text(key: SigningKey) -> str:
    return base64.b64encode(bytes(key.verify_key)).decode()


def sign_record(members: dict[str, Any], key: SigningKey) -> bytes:
    signed = msgspec.json.encode(members)[:-1]
    if not signed.isascii():
        for character, escape in _LINE_BREAKS.items():
            signed = signed.replace(character, escape)
    return signed + _SIGNATURE + base64.b64encode(key.sign(signed).signature) + b'"}'


def parse_record(payload: bytes) -> Record:
    """Checks the form only. Nothing in a record is to be believed before `is_signed_by`."""
    if len(payload) > MAX_RECORD_BYTES:
        raise RecordError(f"it is larger than {MAX_RECORD_BYTES >> 20} MiB")
    try:
        members = msgspec.json.decode(payload, type=dict[str, Any])
        return Record(msgspec.convert(members, Envelope), members, payload)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise RecordError(f"it is not a record: {error}") from None


def parse_raw_message(payload: bytes) -> RawMessage:
    if len(payload) > MAX_RAW_MESSAGE_BYTES:
        raise RecordError(f"it is larger than {MAX_RAW_MESSAGE_BYTES >> 20} MiB")
    try:
        return msgspec.json.decode(payload, type=RawMessage)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise RecordError(f"it is not a raw message: {error}") from None
