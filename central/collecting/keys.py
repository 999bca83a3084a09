"""Which keys central trusts for a gateway."""

import base64
import re

from central.collecting.contents import NAME_PATTERN
from central.collecting.gateways import GatewayKey, load_gateways
from central.store.database import CentralStore
from central.store.schema import keys, sightings
from config.errors import InputError, suggest


def is_public_key(text: str) -> bool:
    """32 bytes in base64, in the one spelling that a gateway gives."""
    well_formed = re.fullmatch(r"[A-Za-z0-9+/]{43}=", text)
    return bool(well_formed) and base64.b64encode(base64.b64decode(text)).decode() == text


def check_gateway_id(gateway: str) -> None:
    if not re.fullmatch(NAME_PATTERN, gateway):
        raise InputError(f"{gateway!r} is not a gateway's id; use up to 64 ASCII letters, digits, _ . and -")


def enrol(store: CentralStore, gateway: str, public_key: str, now_seconds: float) -> bool:
    """Gives a gateway its first key. False where it has this one already."""
    return _trust(store, gateway, GatewayKey(public_key, "enrolled", now_seconds))


def accept_key(store: CentralStore, gateway: str, public_key: str, now_seconds: float) -> bool:
    """Adds a changed key. Earlier ones stay trusted, since older journals may still be on their way."""
    return _trust(store, gateway, GatewayKey(public_key, "accepted", now_seconds))


def revoke_key(store: CentralStore, gateway: str, public_key: str, now_seconds: float) -> bool:
    """Nothing more is taken under this key. What is stored stays, and calculations name it."""
    _check(gateway, public_key)
    with store.writing() as db:
        known = load_gateways(db, [gateway])[gateway]
        if public_key not in known.keys:
            raise InputError(f"{gateway} has no such key; `n2ogw central status --json` lists its keys")
        own = keys.update().where(keys.c.gateway == gateway, keys.c.public_key == public_key)
        return db.execute(own.where(keys.c.revoked_s.is_(None)).values(revoked_s=now_seconds)).rowcount > 0


def _check(gateway: str, public_key: str) -> None:
    check_gateway_id(gateway)
    if not is_public_key(public_key):
        advice = "copy journal.public_key, 44 characters, from `n2ogw status --json` at the gateway"
        raise InputError(f"that is not a public key; {advice}")


def _trust(store: CentralStore, gateway: str, key: GatewayKey) -> bool:
    _check(gateway, key.public_key)
    with store.writing() as db:
        everyone = load_gateways(db)
        if key.how == "accepted" and gateway not in everyone:
            raise InputError(
                f'the store has no gateway "{gateway}"; enrol it, or {suggest(gateway, everyone)}'
            )
        known = everyone[gateway]
        if known.trusts(key.public_key):
            return False
        if key.how == "enrolled" and known.keys:
            raise InputError(
                f"{gateway} has another key; if that has changed, use `n2ogw central accept-key`"
            )
        db.execute(keys.delete().where(keys.c.gateway == gateway, keys.c.public_key == key.public_key))
        db.execute(keys.insert(), {"gateway": gateway, **key._asdict()})
        # The journals that waited for it are asked for afresh.
        db.execute(sightings.update().where(sightings.c.gateway == gateway).values(seen_s=key.since_s))
    return True
