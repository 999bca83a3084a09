"""Today's results are those of release aed56c5, but for the changes that are explained here."""

import json
import math
from collections import Counter
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

from tests.release.results import FINDING_KEYS, PLANTS, calc, write_inputs

# Each row is (case, what differs, why). Copy the first two from the failure; `*` stands for any text. Keep the new
# value in "what differs" where you can, so that a further change of it fails again.
_SMALL = "a warning that affects under 0.1 % of the result is a note"
_ONE_CAUSE = "another warning has the same cause, so this one is a note"
_NOT_USED = "a monitoring report leaves out the instruments that its methodology does not use"
EXPLAINED = [
    ("example: am0034*", "baseline*.mean_tests.*.p_value: *", "the test allows for the correlation between hours"),
    ("*: am0034", "finding load_screened_out *: new warning*", "hours at part load raise the reductions"),
    ("*", "finding cross_check *.n2o_t_at_stake: *", "the expected value is interpolated between healthy hours, "
     "a stuck analyser allows for ageing, and an instrument that the result does not use affects no tonnes"),
    ("example: eu-ets*", "finding substitute_high *: new *", "the year's substitute includes unabated hours"),
    ("analyser dead: eu-ets", "finding substitute_high *: new warning*", "the same, from the baseline"),
    ("example: eu-ets*", "finding long_gap *.severity: warning -> note", _ONE_CAUSE),
    ("analyser dead: eu-ets", "finding long_gap *.severity: warning -> note", _ONE_CAUSE),
    ("*: am00*", "finding * o2 *: gone warning*", _NOT_USED),
    ("two faults: am0034", "finding cross_check n2o_primary *: gone warning*", _NOT_USED),
    ("analyser draws air: *", "finding cross_check o2 *.severity: warning -> note", _ONE_CAUSE),
    ("ammonia meter zero: *", "finding cross_check ammonia_flow *.severity: warning -> note", _ONE_CAUSE),
    ("example: am0051*", "finding no_secondary_campaign *.severity: warning -> note", _SMALL),
    ("analyser high in the baseline: am0051", "finding cross_check *.severity: warning -> note", _SMALL),
    ("analyser spikes: am0034", "finding cross_check *.severity: warning -> note", _SMALL),
    ("oxygen out of range: *", "finding value_set_aside o2 *.severity: warning -> note", _SMALL),
    ("two faults: *", "finding cross_check n2o_primary *.severity: warning -> note", _SMALL),
    ("*: eu-ets*", "finding no_qal3_checks*: new note*", "a year with no QAL3 check is a finding"),
    ("example: am00* --from *", "finding *: gone *", "a monitoring report has only the findings of its period"),
    ("example: am00* --from *", "finding gaps*: new note*", "the same, for a note that covered all hours"),
]  # fmt: skip

FROZEN = json.loads((Path(__file__).parents[1] / "fixtures" / "aed56c5" / "results.json").read_text())
CASES = [f"{plant_name}: {run}" for plant_name, frozen in FROZEN.items() for run in frozen["runs"]]
ABSENT = "absent"


def differences(frozen, result):
    """Return one line for each frozen value that the result gives otherwise. Added keys do not count."""
    old = by_identity(dict(zip(FINDING_KEYS, row, strict=True)) for row in frozen["findings"])
    new = by_identity(result["findings"])
    lines = list(changed_values("", frozen["figures"], result))
    for name in old | new:
        if name in old and name in new:
            lines += changed_values(name, old[name], new[name])
        else:
            finding, change = (old[name], "gone") if name in old else (new[name], "new")
            details = ", ".join(f"{key} {shown(finding[key])}" for key in ("end", "hours", "n2o_t_at_stake"))
            lines.append(f"{name}: {change} {finding['severity']}, {details}")
    return lines


def by_identity(findings):
    """Name each finding by its code, instrument and start, so that the order of findings does not count."""
    named, seen = {}, Counter()
    for finding in sorted(findings, key=lambda finding: [shown(finding[key]) for key in FINDING_KEYS]):
        name = " ".join(filter(None, ("finding", finding["code"], finding["instrument"], finding["start"])))
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name} #{seen[name]}"] = finding
    return named


def changed_values(path, old, new):
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from changed_values(f"{path}.{key}".lstrip("."), value, new.get(key, ABSENT))
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{path}: {len(old)} entries -> {len(new)} entries"
        for place, (old_item, new_item) in enumerate(zip(old, new, strict=False)):
            yield from changed_values(f"{path}.{place}", old_item, new_item)
    elif not is_same(old, new):
        yield f"{path}: {shown(old)} -> {shown(new)}"


def is_same(old, new):
    if isinstance(old, int | float) and isinstance(new, int | float):
        return math.isclose(old, new, rel_tol=1e-8, abs_tol=1e-12)
    return old == new


def shown(value):
    return f"{value:.9g}" if isinstance(value, float) else str(value)


def complaints(lines_by_case, explained):
    """Return the differences that no row explains, and the rows that name a case and explain nothing in it."""
    found = []
    for case, lines in lines_by_case.items():
        patterns = [what for cases, what, _ in explained if fnmatchcase(case, cases)]
        found += [
            f"{case} | {line}" for line in lines if not any(fnmatchcase(line, what) for what in patterns)
        ]
        for cases, what, _ in explained:
            if cases == case and not any(fnmatchcase(line, what) for line in lines):
                found.append(f"{case} | {what}: this no longer differs; remove its row")
    return found


@pytest.mark.parametrize("plant_name", PLANTS)
def test_every_change_of_a_result_is_explained(tmp_path, plant_name):
    digest, _ = write_inputs(plant_name, tmp_path)
    if digest != FROZEN[plant_name]["inputs"]:
        pytest.fail(
            f'The inputs of "{plant_name}" are no longer those that were frozen, so its results cannot be compared. '
            "The simulator or the example has changed: make its new behaviour an option that is off by default, "
            "and draw its new random numbers from a generator of their own.",
            pytrace=False,
        )
    lines_by_case = {
        f"{plant_name}: {run}": differences(frozen, calc(run, tmp_path))
        for run, frozen in FROZEN[plant_name]["runs"].items()
    }
    if found := complaints(lines_by_case, EXPLAINED):
        heading = (
            "Results differ from release aed56c5 (case | what differs). Fix each, or add it to EXPLAINED:"
        )
        pytest.fail("\n".join([heading, *found]), pytrace=False)


def test_every_explanation_names_a_case_and_gives_a_reason():
    for cases, what, why in EXPLAINED:
        assert any(fnmatchcase(case, cases) for case in CASES), cases
        assert what.strip("*") and why.strip(), cases


def test_changes_are_seen_and_additions_are_not():
    gap = ["warning", "long_gap", "n2o", "May", "June", 130, 13.9]
    note = ["note", "gaps", None, None, None, None, None]
    frozen = {"figures": {"years": [{"n2o_t": 1.5, "tier": 3}], "gwp": 265}, "findings": [gap, note]}
    gap, note = (dict(zip(FINDING_KEYS, row, strict=True)) for row in (gap, note))
    same = {
        "years": [{"n2o_t": 1.5, "tier": 3, "new": 1}],
        "gwp": 265.0,
        "findings": [note, gap | {"new": 1}],
    }
    assert differences(frozen, same) == []

    other = {"years": [{"n2o_t": 1.500001}, {}], "gwp": None, "findings": [gap | {"hours": 131}]}
    assert differences(frozen, other) == [
        "years: 1 entries -> 2 entries",
        "years.0.n2o_t: 1.5 -> 1.500001",
        "years.0.tier: 3 -> absent",
        "gwp: 265 -> None",
        "finding gaps: gone note, end None, hours None, n2o_t_at_stake None",
        "finding long_gap n2o May.hours: 130 -> 131",
    ]


def test_an_explanation_covers_only_what_it_names():
    explained = [("a: *", "gwp: * -> 298", "a new law"), ("a: am0034", "ef: *", "a new rule")]
    lines_by_case = {
        "a: eu-ets": ["gwp: 265 -> 298", "tier: 3 -> 2"],
        "a: am0034": [],
        "b": ["gwp: 1 -> 298"],
    }
    assert complaints(lines_by_case, explained) == [
        "a: eu-ets | tier: 3 -> 2",
        "a: am0034 | ef: *: this no longer differs; remove its row",
        "b | gwp: 1 -> 298",
    ]
