"""Doubts about single instruments, whichever methodology reads them, and the answers given to them."""

from collections.abc import Iterable, Iterator

import numpy as np
from msgspec.structs import replace

from central.anomalies import Anomaly
from central.calculating.arithmetic import bridged
from central.calculating.sensitivities import Sensitivities
from central.corrections.entries import Correction
from central.findings import Finding
from central.hours.flags import GATEWAY_FLAGS
from central.hours.prepared import UNNAMED_IMPORT, PreparedHours
from central.hours.values import BEFORE_FAILED_CHECK, FLAGS_OF_NAMES, OUT_OF_CONTROL, Hours, flag_of
from central.plant.model import Plant
from central.plant.names import UNITS
from config.errors import suggest
from config.times import epoch_seconds

_ADVICE = " Correct or explain it."
_DECLARE = " If gauzes or abatement changed, declare that in the plant file."
_SLIGHT = 1.01  # a bound that is no further above a valid mean is a few samples of a peak


def is_overruled(spell: Anomaly, timeline: PreparedHours) -> bool:
    """Return whether an anomaly is a meter's false stop, which has the warning `stop_overruled` or `stop_doubted`."""
    if spell.kind != "not_stopped" or not timeline.operation:
        return False
    warned = (timeline.operation.revived | timeline.operation.doubted)[
        timeline.between(spell.start_s, spell.end_s)
    ]
    return bool(warned[~np.isnan(spell.implied)].all())


def anomaly_finding(spell: Anomaly, stakes: Sensitivities) -> Finding:
    timeline = stakes.timeline
    span = timeline.between(spell.start_s, spell.end_s)
    doubted = ~np.isnan(spell.implied)
    # A reading that was set aside, or a stop that was overruled, is out of the result already.
    gained_t = stakes.gained_t(spell.instrument, span, timeline.column(spell.instrument)[span], spell.implied)
    tonnes = np.abs(np.nan_to_num(gained_t))
    resting_t = stakes.resting_t(None, span)
    if spell.kind == "not_stopped":
        tonnes = resting_t
    elif spell.or_else or spell.instrument not in stakes.slopes:  # the vote may have blamed the wrong one
        low, high = sorted((abs(spell.reads), abs(spell.expected)))
        tonnes = np.maximum(tonnes, resting_t * (1 - low / high if high else 1))
    may_be_change = spell.instrument.startswith("n2o") and spell.kind in ("high", "low")
    message = f"In {timeline.describe(doubted, span.start)}, {spell.text}.{_ADVICE}{_DECLARE * may_be_change}"
    return Finding(
        "warning", "cross_check", message, timeline.time(span.start), timeline.time(span.stop),
        spell.hours, spell.instrument, float(tonnes[doubted].sum()),
    )  # fmt: skip


def instrument_findings(stakes: Sensitivities) -> Iterator[Finding]:
    timeline = stakes.timeline
    for name, values in timeline.values.items():
        yield from _over_range(stakes, name)
        for flag, says, advice in (
            (OUT_OF_CONTROL, "was out of control after a failed check in", "Its samples are lost."),
            (
                BEFORE_FAILED_CHECK,
                "may have been wrong between its last good check and a failed one, in",
                "The values are used; correct or explain them.",
            ),
        ):
            flagged = timeline.flagged(flag_of(flag, name)) & timeline.running
            yield from timeline.findings("warning", flag, f"{name} {says}", flagged, advice, name)
        if (unnamed := timeline.set_aside.get(name, {}).get(UNNAMED_IMPORT)) is not None:
            offered = timeline.on_grid(timeline.hours.columns[name])
            gained_t = stakes.gained_t(name, slice(None), offered, bridged(values))
            yield from timeline.findings(
                "error" if np.nansum(gained_t[unnamed]) > 0 else "warning",
                "surrogate_not_used",
                f"The gateway has no {name}, and an import names no measuring system, in",
                unnamed & timeline.running,
                "They are a gap, and the imported values are not used; name the system, or withdraw the import.",
                name,
                np.abs(gained_t),
            )


def _over_range(stakes: Sensitivities, name: str) -> Iterator[Finding]:
    timeline = stakes.timeline
    if not (over := timeline.over_range(name)).any():
        return
    values, bound = timeline.column(name), timeline.bound(name)
    says, lost = f"{name} was above its measuring range in", over & np.isnan(values)
    advice = "Those samples are lost, and the truth may be far higher. Find the cause, or fit a wider range."
    yield from timeline.findings("warning", "over_range", says, lost, advice, name)
    proved_t = np.abs(stakes.gained_t(name, slice(None), values, bound))
    advice = "The mean of the other samples stands, but the instrument proved more."
    yield from timeline.findings(
        "warning", "over_range", f"{says} part of", over & (bound > _SLIGHT * values), advice, name, proved_t
    )


def unknown_flags(plant: Plant, hours: Hours) -> Iterator[Finding]:
    known = {
        *GATEWAY_FLAGS,
        *hours.flags,
        *(flag_of(flag, name) for flag in FLAGS_OF_NAMES for name in UNITS),
    }
    for flag in plant.general.invalidating_flags:
        if flag not in known:
            message = f'invalidating_flags: "{flag}" is not a flag, so it invalidates nothing; '
            yield Finding("error", "unknown_flag", message + suggest(flag, sorted(GATEWAY_FLAGS)))


def answered(findings: Iterable[Finding], hours: Hours) -> Iterator[Finding]:
    """A warning that the ledger explains becomes a note."""
    for finding in findings:
        if finding.severity == "warning" and finding.instrument and finding.start and finding.end:
            period = epoch_seconds(finding.start), epoch_seconds(finding.end)
            yield with_answer(finding, hours.answers(finding.instrument, *period))
        else:
            yield finding


def with_answer(finding: Finding, entries: list[Correction]) -> Finding:
    if not entries:
        return finding
    answer = "; ".join(
        f"entry {entry.number} ({entry.what}) by {entry.who}: {entry.why}" for entry in entries
    )
    message = f"{finding.message.replace(_ADVICE, '').replace(_DECLARE, '')} Answered by {answer}"
    return replace(finding, severity="note", message=message, answer=answer)
