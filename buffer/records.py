"""The formats of the journal's records, and of the raw messages and receipts that go with them.

A record is one line of JSON. Its member `prev` is the SHA-256 hash of the previous record. Its last member,
`sig`, is an Ed25519 signature of all the bytes before that member.
"""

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

_SIGNATURE_PREFIX = b',"sig":"'
# JSON allows these characters unescaped, but some programs take them for the end of a line.
_LINE_BREAKS = {chr(code).encode(): b"\\u%04x" % code for code in (0x85, 0x2028, 0x2029)}
_Name = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}\Z")]
_Seq = Annotated[int, msgspec.Meta(ge=1, le=2**53)]


class RecordError(ValueError):
    """The bytes are not a record or raw message that this version can read."""


class Envelope(msgspec.Struct):
    """The members that every kind of record has."""

    v: Literal[1]  # version of the record format
    gateway: _Name
    journal: _Name
    seq: _Seq  # sequence number within the journal, from 1
    kind: Kind
    prev: str | None  # SHA-256 of the previous record, in hex; None in a journal's first record
    sig: str  # Ed25519 signature, in base64


class Record(NamedTuple):
    """A parsed record. Its signature has not been verified by the parsing."""

    envelope: Envelope
    members: dict[str, Any]  # the whole JSON object
    payload: bytes  # the exact bytes that were stored or received

    def is_signed_by(self, public_key: str) -> bool:
        """Return whether the signature is valid for an Ed25519 public key, given in base64."""
        signed, _, tail = self.payload.rpartition(_SIGNATURE_PREFIX)
        try:
            signature = base64.b64decode(self.envelope.sig, validate=True)
            VerifyKey(base64.b64decode(public_key, validate=True)).verify(signed, signature)
        except (CryptoError, ValueError):
            return False
        # The signature must be in canonical base64, with nothing after it. Otherwise someone could change
        # the record's hash without invalidating the signature.
        return tail == base64.b64encode(signature) + b'"}'


class RawMessage(msgspec.Struct):
    """A raw block, as sent on the `raw` topic. It needs no signature, because record `seq` has its hash."""

    v: Literal[1]
    gateway: _Name
    journal: _Name
    seq: _Seq
    block: bytes | None  # base64; null where the gateway no longer has it


ANCHOR_EVENT = "corrections_log"  # the event in which a gateway signs a receipt's `corrections_hash`


class Receipt(msgspec.Struct, omit_defaults=True):
    """Central's confirmation of how much of a journal it has stored."""

    journal: _Name
    have: Annotated[int, msgspec.Meta(ge=0, le=2**53)]  # central has every record up to this `seq`
    raw_have: Annotated[int, msgspec.Meta(ge=0, le=2**53)] | None = None  # the same for raw blocks
    parts: bool = False  # central can join messages that are sent in parts
    conflict: bool = False  # central has just refused a signed record, because it has another with that `seq`
    # The hash of the last entry in central's corrections log for this gateway, which the gateway journals.
    corrections_hash: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{64}\Z")] | None = None


def sha256_hex(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def public_key_text(key: SigningKey) -> str:
    """Return the public half of a signing key, in base64."""
    return base64.b64encode(bytes(key.verify_key)).decode()


def sign_record(members: dict[str, Any], key: SigningKey) -> bytes:
    """Return the members as one line of JSON, with the signature added as the last member."""
    signed = msgspec.json.encode(members)[:-1]  # without the closing brace
    if not signed.isascii():
        for character, escape in _LINE_BREAKS.items():
            signed = signed.replace(character, escape)
    return signed + _SIGNATURE_PREFIX + base64.b64encode(key.sign(signed).signature) + b'"}'


def parse_record(payload: bytes) -> Record:
    """Parse a record, or raise RecordError. Do not trust its content until `is_signed_by` has passed."""
    if len(payload) > MAX_RECORD_BYTES:
        raise RecordError(f"it is larger than {MAX_RECORD_BYTES >> 20} MiB")
    try:
        members = msgspec.json.decode(payload, type=dict[str, Any])
        return Record(msgspec.convert(members, Envelope), members, payload)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise RecordError(f"it is not a record: {error}") from None


def parse_raw_message(payload: bytes) -> RawMessage:
    """Parse a message of the `raw` topic, or raise RecordError."""
    if len(payload) > MAX_RAW_MESSAGE_BYTES:
        raise RecordError(f"it is larger than {MAX_RAW_MESSAGE_BYTES >> 20} MiB")
    try:
        return msgspec.json.decode(payload, type=RawMessage)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise RecordError(f"it is not a raw message: {error}") from None
