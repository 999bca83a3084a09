"""Holds the corrections log against the hashes of it that the gateway has signed.

Central sends the hash of the log's last entry with its receipts, and the gateway journals it. Anyone who can
write to central's store could rewrite the whole log, but cannot change those signed records.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from buffer.records import ANCHOR_EVENT
from central.corrections.log import CorrectionsLog
from central.findings import Finding
from config.text import counted
from config.times import epoch_seconds, iso_utc


def anchor_findings(
    gateway: str, anchors: Iterable[Mapping[str, Any]], log: CorrectionsLog
) -> Iterator[Finding]:
    """Yield an error if the log lacks an entry that the gateway signed, or a warning once that is explained.

    Entries are also lost when the store is restored from a backup, so an explanation must be possible.
    """
    lost_s = sorted(
        epoch_seconds(anchor["time"]) for anchor in anchors if str(anchor.get("hash")) not in log.hashes
    )
    if not lost_s:
        return
    explanations = [
        entry for entry in log.in_force if (entry.kind, entry.channel) == ("explain", ANCHOR_EVENT)
    ]
    unexplained_s = [
        time_s
        for time_s in lost_s
        if not any(entry.start_s <= time_s < entry.end_s for entry in explanations)
    ]
    problem = (
        f"The corrections log of {gateway} was wiped or rewritten: it does not match {counted(len(lost_s), 'record')} "
        f"in which the gateway signed its hash, first at {iso_utc(lost_s[0])}."
    )
    if unexplained_s:
        start, end = iso_utc(int(unexplained_s[0])), iso_utc(int(unexplained_s[-1]) + 1)
        advice = (
            f"Restore the store. If the entries are lost, enter them again, and run `n2ogw central correct explain "
            f"--gateway {gateway} --channel {ANCHOR_EVENT} --from {start} --to {end} --why REASON`"
        )
        yield Finding("error", "ledger_rewritten", problem).advising(advice)
    else:
        answer = "; ".join(f"entry {entry.number} by {entry.who}: {entry.why}" for entry in explanations)
        yield Finding("warning", "ledger_rewritten", f"{problem} Explained in {answer}", answer=answer)
