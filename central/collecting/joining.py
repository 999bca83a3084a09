"""Joins the messages that a gateway had to send in parts, because of the broker's packet size limit.

Parts are held only in memory. If some are lost here, the receipts make the gateway send the message again.
"""

import msgspec

from buffer.records import MAX_RAW_MESSAGE_BYTES, sha256_hex
from gateway.uplink.parts import MessagePart

MAX_HELD_BYTES = 2 * MAX_RAW_MESSAGE_BYTES
_OVERHEAD_BYTES = 500  # counted for each part, so that the number of very small parts is limited too


class PartJoiner:
    """Holds the parts of incomplete messages until each message is complete.

    Anyone with access to the broker can send parts, so above `MAX_HELD_BYTES` the oldest messages are
    dropped.
    """

    def __init__(self) -> None:
        # (gateway, kind, SHA-256, number of parts) -> part number -> text. The least recently used is first.
        self._held: dict[tuple[str, str, str, int], dict[int, bytes]] = {}
        self._held_bytes = 0

    def add(self, gateway: str, payload: bytes) -> tuple[str, bytes] | None:
        """Add one part. Return the message's kind and payload if it is now complete, and otherwise None.

        A malformed part, or a wrong checksum, raises `msgspec.DecodeError` or `ValueError`.
        """
        part = msgspec.json.decode(payload, type=MessagePart)
        if part.part > part.parts:
            raise ValueError(f"it is part {part.part} of only {part.parts}")
        key = (gateway, part.kind, part.sha256, part.parts)
        text = part.text.encode()
        texts = self._held[key] = self._held.pop(key, {})  # moves the message to the end
        if part.part in texts:
            self._held_bytes += len(text) - len(texts[part.part])
        else:
            self._held_bytes += len(text) + _OVERHEAD_BYTES
        texts[part.part] = text
        if len(texts) < part.parts:
            while self._held_bytes > MAX_HELD_BYTES:
                self._drop(next(iter(self._held)))
            return None
        self._drop(key)
        whole = b"".join(text for _, text in sorted(texts.items()))
        if sha256_hex(whole) != part.sha256:
            raise ValueError("the joined parts do not match the message's checksum")
        return part.kind, whole

    def _drop(self, key: tuple[str, str, str, int]) -> None:
        self._held_bytes -= sum(len(text) + _OVERHEAD_BYTES for text in self._held.pop(key).values())
