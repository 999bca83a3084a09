"""Every methodology behind one call, with the cross-checks and the ledger's trail around it."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from central.calculating import doubts
from central.calculating.hindsight import review
from central.calculating.result import Calculation, Combined, corrected_values
from central.calculating.timeline import ALWAYS, Span, Timeline
from central.calculating.tonnes import added_tonnes
from central.corrections.entries import CORRECTING, Correction
from central.crosscheck.check import cross_check
from central.crosscheck.spells import Spell
from central.findings import Finding, by_severity
from central.hours.values import Hours
from central.methodologies import Method, methodology, part_of
from central.plant.model import Plant
from central.plant.names import HOUR_S
from config.errors import InputError


def bare_calculation(method: Method, plant: Plant, hours: Hours, period: Span = ALWAYS) -> Calculation:
    """The same tonnes as `calculate` gives, with only the methodology's own findings."""
    calculation: Calculation = part_of(method, "calculate")(plant, hours, period)
    return calculation


def calculate(method: Method, plant: Plant, hours: Hours, period: Span = ALWAYS) -> Calculation:
    """Raises InputError where the plant file lacks what the method needs. Thin data only gives findings.

    `period` is the one to report on. Factors and substitutes may rest on hours outside it.
    """
    calculation = bare_calculation(method, plant, hours, period)
    timeline, stakes = calculation.timeline, calculation.stakes
    timeline.spells.extend(_spells(hours, plant, timeline))
    mended = _mended(method, calculation, hours.before_corrections)
    hours = timeline.hours
    findings = [
        *(
            doubts.spell_finding(spell, stakes)
            for spell in timeline.spells
            if not doubts.is_overruled(spell, timeline)
        ),
        *doubts.instrument_findings(stakes),
        *doubts.unknown_flags(plant, hours),
        *calculation.result.findings,
    ]
    findings = [*doubts.answered(map(stakes.weighed, findings), hours), *mended]

    # A closed period is compared whole, whichever part of it is reported on now.
    whole = ALWAYS if methodology(method).credits else period
    tonnes = (calculation if whole == period else bare_calculation(method, plant, hours)).tonnes
    trail = review(
        method, plant, hours, tonnes, lambda other: bare_calculation(method, plant, other, whole).tonnes
    )
    result = replace(
        calculation.result,
        findings=by_severity([*findings, *trail.findings]),
        corrections=trail.corrections,
        corrected_values=corrected_values(hours),
        without_corrections=trail.before,
    )
    changeable: Any = calculation
    done: Calculation = dataclasses.replace(changeable, result=result)
    return done


def _spells(hours: Hours, plant: Plant, timeline: Timeline) -> list[Spell]:
    """Those on the timeline. They are learnt from all the hours, since a fault may have begun before it."""
    if not len(timeline):
        return []
    edges_s = int(timeline.starts[0]), int(timeline.starts[-1]) + HOUR_S
    return [own for spell in cross_check(hours, plant) if (own := spell.between(*edges_s))]


def _mended(method: Method, calculation: Calculation, before: Hours | None) -> list[Finding]:
    """The spells that corrections have removed, each with its answer."""
    plant, timeline = calculation.plant, calculation.timeline
    if before is None or not (spells := _spells(before, plant, timeline)):
        return []
    stakes, findings = bare_calculation(method, plant, before, timeline.period).stakes, []
    for spell in spells:
        finding = stakes.weighed(doubts.spell_finding(spell, stakes))
        entries = [
            entry
            for entry in timeline.hours.corrections
            if entry.kind in CORRECTING and finding.instrument in entry.names and _meet(spell, entry)
        ]
        if entries and not any(
            own.instrument == spell.instrument and _meet(spell, own) for own in timeline.spells
        ):
            findings.append(doubts.with_answer(finding, entries))
    return findings


def _meet(spell: Spell, other: Spell | Correction) -> bool:
    return spell.start_s < other.end_s and other.start_s < spell.end_s


def calculate_sources(
    method: Method, plant: Plant, sources: Mapping[str, Hours], period: Span = ALWAYS
) -> Calculation | Combined:
    """Each source by its own tables of the plant file; several are added up into one result."""
    if len(sources) > 1 and methodology(method).credits:
        raise InputError(f"{method} credits one plant at a time; give one gateway")
    each = {name: calculate(method, plant.for_source(name), hours, period) for name, hours in sources.items()}
    if len(each) == 1:
        return next(iter(each.values()))
    results = {name: calculation.result for name, calculation in each.items()}
    first = next(iter(results.values()))
    findings = [
        replace(finding, message=f"{name}: {finding.message}", source=name)
        for name, own in results.items()
        for finding in own.findings
    ]
    inputs = {
        key if key == "plant" or name in key else f"{name}: {key}": digest
        for name, own in results.items()
        for key, digest in own.inputs.items()
    }
    common = {
        "method": method,
        "plant": plant.general.name,
        "synthetic": any(own.synthetic for own in results.values()),
        "findings": by_severity(findings),
        "fates": dict(sum((Counter(own.fates) for own in results.values()), Counter())),
        "choices": list(dict.fromkeys(choice for own in results.values() for choice in own.choices)),
        "inputs": inputs,
        "time_zone": first.time_zone,
        "period": first.period,
        "understood": {file: lines for own in results.values() for file, lines in own.understood.items()},
    }
    for key in ("evidence", "corrections", "corrected_values"):
        common[key] = [entry for own in results.values() for entry in getattr(own, key)]
    result = part_of(method, "add_up")(plant, each, common)
    result = replace(result, findings=by_severity(result.findings))
    return Combined(plant, result, each, added_tonnes([own.tonnes for own in each.values()]))
