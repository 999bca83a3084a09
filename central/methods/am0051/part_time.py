"""Part-time sampling under AM0051, as with one analyser that serves several probes (parameters P13 and P15).

The text allows as little as 8 minutes of data an hour. It then asks for a justification, and for a
measurement campaign which shows, at 95 % confidence, that the reduced share gives the same mean.
`compare_part_time` makes that test, and `sampling_results` reports each concentration's coverage with it.
"""

from collections.abc import Iterator

import numpy as np

from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.methods.am0051.definition import LEAST_COVERAGE, Am0051Settings, PartTimeSampling, SamplingTest
from central.methods.am0051.results import Sampling
from central.plant.names import Floats, Mask
from config.numbers import format_number
from config.text import counted

SIGNIFICANCE = 0.05
LEAST_CYCLES = 10
_FULL_TIME_COVERAGE = 0.8 - 1e-9  # the rest of the hour allows for checks and single faults
_OCCASIONAL_SHARE = 0.1  # of the hours; if no more are part-time, they come from faults and not from design
_COVERAGE_ROUNDING = 0.005  # people write 8 minutes as 13 %
_COVERAGE_MARGIN = 0.9  # the coverage may fall to this share of the one that was tested


def compare_part_time(times_s: Floats, values: Floats, sampled_s: float, cycle_s: float) -> SamplingTest:
    """Compare each cycle's mean with the mean of its first `sampled_s`, by a paired two-sided t-test.

    The readings must be from full-time sampling. Raise ValueError, with a message for users, if they are not.
    """
    from scipy.special import stdtr

    times_s, values = times_s[~np.isnan(values)], values[~np.isnan(values)]
    distinct_s = np.unique(times_s)
    step_s = float(np.median(np.diff(distinct_s))) if len(distinct_s) > 1 else 0.0
    if not 0 < step_s <= sampled_s:
        raise ValueError(
            f"it needs a reading at least every {sampled_s / 60:g} minutes; give the raw samples"
        )
    _, cycle = np.unique(times_s // cycle_s, return_inverse=True)
    is_sampled = times_s % cycle_s < sampled_s
    counts, sampled_counts = np.bincount(cycle), np.bincount(cycle, is_sampled)
    is_whole = (counts * step_s >= _FULL_TIME_COVERAGE * cycle_s) & (sampled_counts > 0)
    cycle_count = int(is_whole.sum())
    if cycle_count < LEAST_CYCLES:
        raise ValueError(
            f"it has {counted(cycle_count, 'fully sampled cycle')}, and the test needs {LEAST_CYCLES}; "
            "sample this probe all the time for a day"
        )
    full_means = np.bincount(cycle, values)[is_whole] / counts[is_whole]
    if full_means.mean() <= 0:
        raise ValueError("its mean is not above zero; sample while the plant runs")
    differences = np.bincount(cycle, values * is_sampled)[is_whole] / sampled_counts[is_whole] - full_means
    relative_difference = float(differences.mean() / full_means.mean())
    standard_error = float(differences.std(ddof=1)) / cycle_count**0.5
    if abs(relative_difference) < 1e-10:
        p_value = 1.0
    elif standard_error == 0:
        p_value = 0.0
    else:
        p_value = float(2 * stdtr(cycle_count - 1, -abs(differences.mean()) / standard_error))
    return SamplingTest(
        coverage_percent=100 * sampled_s / cycle_s,
        cycles=cycle_count,
        difference_percent=100 * relative_difference,
        p_value=p_value,
    )


def sampling_results(
    timeline: PreparedHours, settings: Am0051Settings, counted_hours: Mask
) -> Iterator[Sampling]:
    """Yield the coverage of each concentration in the hours that count, with its justification and test."""
    stated = {str(name): table for name, table in settings.part_time.items()}
    for name in ("n2o_primary", "n2o"):
        coverage = timeline.on_grid(timeline.hours.coverage.get(name))
        coverage = coverage[counted_hours & timeline.reported & ~np.isnan(coverage + timeline.column(name))]
        if not len(coverage) and name not in stated:
            continue
        part_time = coverage[coverage < _FULL_TIME_COVERAGE]
        table = stated.get(name, PartTimeSampling())
        yield Sampling(
            name=name,
            hours=len(coverage),
            coverage=float(coverage.mean()) if len(coverage) else None,
            part_time_hours=len(part_time),
            part_time_coverage=float(np.median(part_time)) if len(part_time) else None,
            justification=table.justification.strip(),
            test=table.test,
        )


def thin_coverage_findings(timeline: PreparedHours, counted_hours: Mask) -> Iterator[Finding]:
    """Warn of hourly rows that state a coverage under 8 minutes. Such an hour from samples has no value."""
    for name in ("n2o_primary", "n2o"):
        is_thin = timeline.on_grid(timeline.hours.coverage.get(name)) < LEAST_COVERAGE - _COVERAGE_ROUNDING
        hours = is_thin & counted_hours & timeline.reported & ~np.isnan(timeline.column(name))
        opening = f"{name} is used with less than the 8 minutes of data an hour that AM0051 requires, in"
        action = "Empty those cells, so that the hours count as gaps."
        yield from timeline.findings("warning", "coverage_too_low", opening, hours, "", name, action=action)


def sampling_findings(sampling: Sampling) -> Iterator[Finding]:
    """Yield the findings about a concentration that was sampled part-time."""
    name, test, coverage = sampling.name, sampling.test, sampling.part_time_coverage
    if test and test.p_value < SIGNIFICANCE:
        message = (
            f"{name} sampled for {test.coverage_percent:.3g} % of the time gives a mean that differs by "
            f"{test.difference_percent:+.2g} % (p = {test.p_value:.2g}). AM0051 then allows no part-time sampling."
        )
        if sampling.part_time_hours > _OCCASIONAL_SHARE * sampling.hours or not sampling.hours:
            yield Finding("error", "part_time_differs", message, instrument=name)
            return
    if coverage is None:
        return
    opening = (
        f"{name} was sampled for about {format_number(100 * coverage, 0)} % of the time in "
        f"{sampling.part_time_hours:,} of {counted(sampling.hours, 'hour')}."
    )
    lacking = []
    if not sampling.justification:
        lacking.append("a justification")
    if not test or 100 * coverage < _COVERAGE_MARGIN * test.coverage_percent:
        lacking.append("the test of `n2ogw estimate sampling` for this share")
    if lacking and sampling.part_time_hours > _OCCASIONAL_SHARE * sampling.hours:
        message = f"{opening} AM0051 asks for {' and '.join(lacking)}."
        yield Finding("warning", "part_time_sampling", message, instrument=name).advising(
            f"Add it under [am0051.part_time.{name}]."
        )
    else:
        yield Finding(
            "note", "part_time_sampling", f"{opening} {sampling.justification}".strip(), instrument=name
        )
