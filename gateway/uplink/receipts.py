"""Decides from central's receipts which records to send again, at a rate that cannot flood the broker."""

import math

BATCH_RECORDS = 250  # with their raw blocks, half of Mosquitto's queue for a subscriber
_LONGEST_WAIT_SECONDS = 600.0


class ResendPolicy:
    """Chooses the records of one journal to send again.

    A round of resending begins when receipts stop advancing although records are missing. It sends one batch,
    and further records only as fast as receipts confirm them. If a round does not help, the wait before the
    next one doubles.
    """

    def __init__(self, wait_seconds: float) -> None:
        self._min_wait_seconds = self._wait_seconds = wait_seconds
        self._last_confirmed_seq: int | None = None
        self._last_resent_seq = self._round_end_seq = 0
        self._next_round_at = -math.inf

    def to_resend(self, have: int, settled_seq: int, now: float) -> range:
        """Return the sequence numbers to send again after a receipt that confirms all records up to `have`.

        `settled_seq` is the last record that the broker accepted long enough ago to have reached central.
        """
        has_advanced = self._last_confirmed_seq is not None and have > self._last_confirmed_seq
        self._last_confirmed_seq = have
        if have >= settled_seq:
            self._round_end_seq = 0
            return range(0)
        if not has_advanced:
            if now < self._next_round_at:
                return range(0)
            last_round_helped = have >= self._last_resent_seq
            if last_round_helped or now > self._next_round_at + _LONGEST_WAIT_SECONDS:
                self._wait_seconds = self._min_wait_seconds
            else:
                self._wait_seconds = min(2 * self._wait_seconds, _LONGEST_WAIT_SECONDS)
            self._last_resent_seq = have
            self._round_end_seq = settled_seq
        first_seq = max(have, self._last_resent_seq) + 1
        last_seq = min(have + BATCH_RECORDS, self._round_end_seq)
        seqs = range(first_seq, last_seq + 1)
        if seqs:
            self._last_resent_seq = seqs[-1]
            self._next_round_at = now + self._wait_seconds
        return seqs
