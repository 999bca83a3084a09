"""Joins the messages that a gateway had to send in parts. Receipts bring again what is lost here."""

import msgspec

from buffer.records import MAX_RAW_MESSAGE_BYTES, sha256_hex
from gateway.uplink.parts import MessagePart

MAX_HELD_BYTES = 2 * MAX_RAW_MESSAGE_BYTES
_UPKEEP_BYTES = 500  # charged for each part, so that tiny ones are bounded too


class PartJoiner:
    """Anyone who reaches the broker can send parts, so the oldest make way for the newest."""

    def __init__(self) -> None:
        self._held: dict[tuple[str, str, str, int], dict[int, bytes]] = {}
        self._held_bytes = 0

    def add(self, gateway: str, payload: bytes) -> tuple[str, bytes] | None:
        """The kind and the payload, once whole. Raises msgspec.DecodeError or ValueError."""
        part = msgspec.json.decode(payload, type=MessagePart)
        if part.part > part.parts:
            raise ValueError(f"it is part {part.part} of only {part.parts}")
        key, text = (gateway, part.kind, part.sha256, part.parts), part.text.encode()
        texts = self._held[key] = self._held.pop(key, {})
        self._held_bytes += len(text) + (-len(texts[part.part]) if part.part in texts else _UPKEEP_BYTES)
        texts[part.part] = text
        if len(texts) < part.parts:
            while self._held_bytes > MAX_HELD_BYTES:
                self._drop(next(iter(self._held)))
            return None
        self._drop(key)
        whole = b"".join(text for _, text in sorted(texts.items()))
        if sha256_hex(whole) != part.sha256:
            raise ValueError("its parts do not add up to the message that they name")
        return part.kind, whole

    def _drop(self, key: tuple[str, str, str, int]) -> None:
        self._held_bytes -= sum(len(text) + _UPKEEP_BYTES for text in self._held.pop(key).values())
