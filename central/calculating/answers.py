"""Answers to warnings, and the action that each finding asks for.

Any warning can be answered: by an explanation in the corrections log or, for hours from files, by an `[[answer]]`
in the plant file. An answered warning becomes a note that quotes the answer.
"""

import hashlib
from collections.abc import Sequence
from datetime import datetime

from msgspec.structs import replace

from central.calculating.instrument_findings import as_note, with_answer
from central.corrections.entries import Correction
from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.plant.model import Plant, StatedAnswer
from central.plant.names import ALWAYS, HOUR_S, Span
from config.times import epoch_seconds

_INSTRUMENTS_ONLY_IN_TEXT = ("notify_authority",)


class Answers:
    """The answers that can apply to the findings of one result. `timeline` holds its hours."""

    def __init__(self, plant: Plant, timeline: PreparedHours) -> None:
        self._zone = plant.zone
        self._hours = timeline.hours
        self._gateway = timeline.hours.gateway
        self._stated: Sequence[StatedAnswer] = () if self._gateway else plant.answers
        starts = timeline.starts[timeline.reported]
        self._reported_s: Span | None = (int(starts[0]), int(starts[-1]) + HOUR_S) if len(starts) else None

    def applied(self, finding: Finding) -> Finding:
        """Return a warning as a note if it has been answered, and any other finding unchanged."""
        if finding.severity != "warning" or finding.answer:
            return finding
        key, span_s = _key_of(finding), _span_of(finding)
        for stated in self._stated:
            covers = (
                stated.start_s <= span_s[0] and span_s[1] <= stated.end_s
                if span_s
                else self._concerns(stated)
            )
            if covers and stated.finding == key and stated.instrument in (None, finding.instrument):
                answer = f"{stated.who} in the plant file: {stated.why}"
                return replace(as_note(finding, f"Answered by {answer}", is_answer=True), answer=answer)
        if span_s:
            return with_answer(finding, self._hours.answers(finding.instrument, *span_s, key))
        entries = [
            entry for entry in self._hours.corrections if entry.finding == key and self._concerns(entry)
        ]
        return with_answer(finding, entries)

    def _concerns(self, answer: StatedAnswer | Correction) -> bool:
        """Return whether an answer was given for the reported period, and not for another."""
        start_s, end_s = self._reported_s or ALWAYS
        return answer.start_s < end_s and start_s < answer.end_s

    def with_action(self, finding: Finding) -> Finding:
        """Return a finding with its problem stated and, if it is an open warning, with the way to answer it."""
        finding = replace(finding, problem=finding.problem or finding.message)
        span_s = _span_of(finding) or self._reported_s
        if finding.state != "open" or not span_s:
            return finding
        start, end = (datetime.fromtimestamp(time_s, self._zone).isoformat() for time_s in span_s)
        instrument = finding.instrument if finding.start else None
        if self._gateway:
            channel = f" --channel {instrument}" if instrument else ""
            how = (
                f"To answer it, run `n2ogw central correct explain --gateway {self._gateway} --finding "
                f'{_key_of(finding)}{channel} --from {start} --to {end} --why "REASON"`'
            )
        else:
            named = f'instrument = "{instrument}"\n' if instrument else ""
            how = (
                f'To answer it, add this to the plant file: `[[answer]]\nfinding = "{_key_of(finding)}"\n{named}'
                f'start = {start}\nend = {end}\nwho = "NAME"\nwhy = "REASON"`'
            )
        return replace(finding, action=f"{finding.action} {how}".lstrip())


def _span_of(finding: Finding) -> Span | None:
    if not (finding.start and finding.end):
        return None
    return epoch_seconds(finding.start), epoch_seconds(finding.end)


def _key_of(finding: Finding) -> str:
    """Return what an answer names: the code and, where period and instrument do not identify it, a hash of its problem.

    So an answer does not cover a later warning of the same code that says something else.
    """
    if _span_of(finding) and finding.code not in _INSTRUMENTS_ONLY_IN_TEXT:
        return finding.code
    digest = hashlib.sha256((finding.problem or finding.message).encode()).hexdigest()
    return f"{finding.code}:{digest[:6]}"
