"""Stores each gateway's latest live values. They are unsigned, so they are used only for display."""

import contextlib
import math
from typing import Any

import msgspec

from central.collecting.gateways import load_gateways
from central.store.database import CentralStore
from central.store.schema import live

MAX_LIVE_BYTES = 65_536
_MAX_GATEWAYS = 1_000
_WRITE_EVERY_SECONDS = 5.0


class LiveValues:
    """Buffers live messages for a few seconds, so that one transaction writes those of all gateways."""

    def __init__(self) -> None:
        self._rows: dict[str, dict[str, Any]] = {}
        self._written_at = -math.inf

    def add(self, payloads: dict[str, bytes], now_seconds: float) -> None:
        """Buffer each gateway's payload.

        A payload is ignored if it is too large, is not a JSON object, or would exceed the number of gateways
        that are buffered.
        """
        for gateway, payload in payloads.items():
            if len(payload) <= MAX_LIVE_BYTES and (gateway in self._rows or len(self._rows) < _MAX_GATEWAYS):
                with contextlib.suppress(msgspec.DecodeError, ValueError, RecursionError):
                    msgspec.json.decode(payload, type=dict[str, Any])
                    self._rows[gateway] = {"gateway": gateway, "seen_s": now_seconds, "payload": payload}

    def save_if_due(self, store: CentralStore, now_seconds: float) -> None:
        """Write the buffered values of trusted gateways, unless the last write was recent."""
        if not self._rows or abs(now_seconds - self._written_at) < _WRITE_EVERY_SECONDS:
            return
        rows = self._rows
        self._rows = {}
        self._written_at = now_seconds
        with store.writing() as db:
            known = load_gateways(db, set(rows))
            trusted = [name for name in rows if any(map(known[name].trusts, known[name].keys))]
            if trusted:
                db.execute(live.delete().where(live.c.gateway.in_(trusted)))
                db.execute(live.insert(), [rows[name] for name in trusted])
