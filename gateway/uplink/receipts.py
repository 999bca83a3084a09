"""Decides from one journal's receipts what to send again, so that no receipt can cause a flood."""

import math

BATCH_RECORDS = 250  # with their blocks, half of what Mosquitto queues for a subscriber
_LONGEST_WAIT_SECONDS = 600.0


class ResendPolicy:
    """A round sends one batch, and further ones only as fast as receipts show them stored."""

    def __init__(self, wait_seconds: float) -> None:
        self._least_wait_seconds = self._wait_seconds = wait_seconds
        self._have: int | None = None
        self._resent_through = self._round_end = 0
        self._next_round_at = -math.inf

    def to_resend(self, have: int, settled_seq: int, now: float) -> range:
        """`settled_seq`: the last record that the broker took long enough ago to have reached central."""
        advanced, self._have = self._have is not None and have > self._have, have
        if have >= settled_seq:
            self._round_end = 0
            return range(0)
        if not advanced:
            if now < self._next_round_at:
                return range(0)
            helped = have >= self._resent_through or now > self._next_round_at + _LONGEST_WAIT_SECONDS
            self._wait_seconds = (
                self._least_wait_seconds if helped else min(2 * self._wait_seconds, _LONGEST_WAIT_SECONDS)
            )
            self._resent_through, self._round_end = have, settled_seq
        seqs = range(max(have, self._resent_through) + 1, min(have + BATCH_RECORDS, self._round_end) + 1)
        if seqs:
            self._resent_through, self._next_round_at = seqs[-1], now + self._wait_seconds
        return seqs
