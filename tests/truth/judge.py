"""The promise: tonnes are right, or err on the safe side, or carry a warning that names the hours."""

from dataclasses import dataclass, replace

import numpy as np

from central.calculating.calculate import calculate
from central.crosscheck.check import cross_check
from central.plant.file import plant_from_table
from config.times import epoch_seconds
from tests.truth import faults as faulty
from tests.truth.chains import hourly_rows, through_the_gateway
from tests.truth.plant import MANY, PER_HOUR, START, Plant, draw_traits

MOST_ERROR = 0.005
DAYS, HEALTHY_DAYS = 60, 30


@dataclass(frozen=True)
class Verdict:
    """Errors are shares of the true result, and above zero on the unsafe side."""

    seed: int
    method: str
    faults: list
    error: float
    silent_error: float  # what is left once the hours that a warning names are corrected


def faulty_run(seed, folder=None, faults=None, names=None, traits=None):
    """A fault-free month, then faults: in the baseline for one seed in four, else in the project campaign."""
    in_baseline = seed % 4 == 3
    plant = Plant(
        seed, DAYS, (0, 52 if in_baseline else 10), names, draw_traits(seed) if traits is None else traits
    )
    if faults is None:
        faults = faulty.draw(plant.chance, plant.names, HEALTHY_DAYS, 51 if in_baseline else DAYS)
    faulty.fail_abatement(plant, faults)
    readings, file = faulty.spoil(plant, faults), plant_from_table(plant.file())
    fault_free = hourly_rows(plant, plant.readings)
    if folder:
        load = through_the_gateway(plant, readings, folder)
    else:
        rows = hourly_rows(plant, readings)
        load = lambda file, method: rows  # noqa: E731
    return [
        _verdict(seed, plant, faults, method, file, load(file, method), fault_free)
        for method in plant.methods()
    ]


def _verdict(seed, plant, faults, method, file, hours, fault_free):
    def error_of(calculation):
        totals = calculation.tonnes.totals()
        if method == "eu-ets":
            return 1 - totals.n2o_t / plant.true_n2o_t()
        return (totals.tco2e - due_tco2e) / abs(due_tco2e)

    # The reductions that are due follow from a methodology's rules, so fault-free readings give them.
    due_tco2e = method != "eu-ets" and calculate(method, file, fault_free).tonnes.totals().tco2e
    calculation = calculate(method, file, hours)
    error = silent_error = error_of(calculation)
    if error > MOST_ERROR:
        named = _named_hours(calculation.result.findings, hours.starts, faults)
        silent_error = error_of(calculate(method, file, _corrected(hours, fault_free, named)))
    return Verdict(seed, method, faults, error, silent_error)


def _named_hours(findings, starts, faults):
    """A warning counts if it gives hours and tonnes, and most of its hours are within a day of a fault."""
    day = (starts - START.timestamp()) / 86_400
    near = np.any([(day > f.first_day - 1) & (day < f.first_day + f.days + 1) for f in faults], axis=0)
    named = np.zeros(len(starts), dtype=bool)
    for finding in findings:
        if finding.severity != "note" and finding.start and finding.n2o_t_at_stake is not None:
            finding_hours = (starts >= epoch_seconds(finding.start)) & (starts < epoch_seconds(finding.end))
            if 2 * (finding_hours & near).sum() > (finding.hours or finding_hours.sum()):
                named |= finding_hours
    return named


def _corrected(hours, fault_free, named):
    def blank(arrays, nothing=np.nan):
        return {key: np.where(named, nothing, array) for key, array in arrays.items()}

    assert np.array_equal(hours.starts, fault_free.starts)
    return replace(
        hours,
        columns={
            name: np.where(named, fault_free.columns[name], values) for name, values in hours.columns.items()
        },
        flags=blank(hours.flags, False),
        **{
            key: blank(getattr(hours, key))
            for key in ("at_least", "while_stopped", "lowest", "highest", "spread")
        },
    )


def is_caught(seed, name, factor, hours):
    """Whether this instrument's anomalies cover most of the hours in which it is off by the factor."""
    plant = Plant(seed, DAYS, (0, 10), MANY)
    running = (plant.true["ammonia_flow"] > 0).reshape(24 * DAYS, -1).all(axis=1)
    first = plant.chance.choice(
        [n for n in range(24 * HEALTHY_DAYS, 24 * DAYS - hours) if running[n : n + hours].all()]
    )
    readings = faulty.spoil(plant, [faulty.Fault(name, "scaled", first / 24, hours / 24, factor)])
    anomalies = cross_check(hourly_rows(plant, readings), plant_from_table(plant.file()))
    start_s = START.timestamp() + 3600 * first
    named_s = [
        min(anomaly.end_s, start_s + 3600 * hours) - max(anomaly.start_s, start_s)
        for anomaly in anomalies
        if anomaly.instrument == name
    ]
    return bool(sum(max(seconds, 0) for seconds in named_s) > 1800 * hours)


def false_warnings(seed):
    """Return all methodologies' warnings for a fault-free year, with new gauzes every two to four months."""
    chance = np.random.default_rng([seed, 1])
    gauze_days = [0, *(day for day in np.cumsum(chance.integers(60, 125, 6)).tolist() if day < 350)]
    plant = Plant(seed, 365, gauze_days, traits=draw_traits(seed))
    hours = hourly_rows(plant, plant.readings)
    if (
        chance.random() < 0.5
    ):  # as a spreadsheet has it: three digits, no min or max, and perhaps daily production
        columns = dict(hours.columns)
        if chance.random() < 0.5:
            share = (plant.true["ammonia_flow"] > 0).reshape(-1, 24, PER_HOUR).mean(axis=2)
            made_t = (columns["acid_production"].reshape(-1, 24) * share).sum(axis=1) * chance.normal(
                1, 0.02, 365
            )
            columns["acid_production"] = (
                (made_t / np.maximum(share.sum(axis=1), 1e-9))[:, None] * (share > 0)
            ).ravel()
        digits = {name: 2 - int(np.log10(np.median(values))) for name, values in columns.items()}
        hours = type(hours)(
            hours.starts, {name: values.round(digits[name]) for name, values in columns.items()}
        )
    file = plant_from_table(plant.file())
    return {
        finding
        for method in plant.methods()
        for finding in calculate(method, file, hours).result.findings
        if finding.severity != "note" and (finding.start or finding.instrument)
        if finding.code
        != "load_screened_out"  # this one is true: at part load, AM0034 itself credits too much
    }
