"""Enrols, accepts and revokes the public keys (Ed25519) that central trusts for a gateway's signatures."""

import base64
import re

from central.collecting.contents import NAME_PATTERN
from central.collecting.gateways import GatewayKey, load_gateways
from central.store.database import CentralStore
from central.store.schema import keys, sightings
from config.errors import InputError, suggest


def is_public_key(text: str) -> bool:
    """Whether the text is 32 bytes in canonical base64, which is how a gateway writes its key."""
    well_formed = re.fullmatch(r"[A-Za-z0-9+/]{43}=", text)
    return bool(well_formed) and base64.b64encode(base64.b64decode(text)).decode() == text


def check_gateway_id(gateway: str) -> None:
    """Raise `InputError` unless the text can be a gateway's id."""
    if not re.fullmatch(NAME_PATTERN, gateway):
        raise InputError(f"{gateway!r} is not a gateway's id; use up to 64 ASCII letters, digits, _ . and -")


def enrol(store: CentralStore, gateway: str, public_key: str, now_seconds: float) -> bool:
    """Trust a gateway's first key. Return False if this key is already trusted."""
    return _trust(store, gateway, GatewayKey(public_key, "enrolled", now_seconds))


def accept_key(store: CentralStore, gateway: str, public_key: str, now_seconds: float) -> bool:
    """Trust a further key for a gateway. Return False if this key is already trusted.

    Earlier keys stay trusted, because records of older journals may still arrive.
    """
    return _trust(store, gateway, GatewayKey(public_key, "accepted", now_seconds))


def revoke_key(store: CentralStore, gateway: str, public_key: str, now_seconds: float) -> bool:
    """Stop accepting records signed with this key. Return False if it was already revoked.

    Stored records remain, and calculations report that their key was revoked.
    """
    _check_id_and_key(gateway, public_key)
    with store.writing() as db:
        known = load_gateways(db, [gateway])[gateway]
        if public_key not in known.keys:
            raise InputError(f"{gateway} has no such key; `n2ogw central status --json` lists its keys")
        update = keys.update().where(keys.c.gateway == gateway, keys.c.public_key == public_key)
        result = db.execute(update.where(keys.c.revoked_s.is_(None)).values(revoked_s=now_seconds))
        return result.rowcount > 0


def _check_id_and_key(gateway: str, public_key: str) -> None:
    check_gateway_id(gateway)
    if not is_public_key(public_key):
        advice = "copy journal.public_key, 44 characters, from `n2ogw status --json` at the gateway"
        raise InputError(f"that is not a public key; {advice}")


def _trust(store: CentralStore, gateway: str, key: GatewayKey) -> bool:
    """Store a key as trusted, even if it was revoked before. Return False if it is already trusted."""
    _check_id_and_key(gateway, key.public_key)
    with store.writing() as db:
        gateways = load_gateways(db)
        if key.how == "accepted" and gateway not in gateways:
            raise InputError(
                f'the store has no gateway "{gateway}"; enrol it, or {suggest(gateway, gateways)}'
            )
        known = gateways[gateway]
        if known.trusts(key.public_key):
            return False
        if key.how == "enrolled" and known.keys:
            raise InputError(
                f"{gateway} has another key; if that has changed, use `n2ogw central accept-key`"
            )
        db.execute(keys.delete().where(keys.c.gateway == gateway, keys.c.public_key == key.public_key))
        db.execute(keys.insert(), {"gateway": gateway, **key._asdict()})
        # Renew the sightings, so that receipts ask again for the journals that were waiting for this key.
        db.execute(sightings.update().where(sightings.c.gateway == gateway).values(seen_s=key.since_s))
    return True
