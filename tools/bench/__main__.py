"""`python -m tools.bench [NAME ...]` runs benchmarks, and compares each result with its limit and its aim.

A missed limit gives exit status 1. An aim is a tighter goal that is reported, and does not fail the run.
"""

import importlib
import sys
from collections.abc import Iterator, Mapping
from fnmatch import fnmatch

from config.errors import InputError, suggest

BENCHMARKS = (
    "cost",
    "storage",
    "years",
    "calculation",
    "history",
    "collector",
    "uplink",
    "web",
    "tables",
    "verify",
)
# The limits, by the name of a result or a pattern of names.
AT_MOST = {
    "cpu_over_collectd": 1.2,
    "gateway_resident_mib": 32,
    "tls_resident_mib": 32,
    "gateway_bus_over_wire": 1.10,
    "120_channels_cpu_over_12": 10,
    "written_mib_a_day": 80,
    "stored_bytes_a_sample": 3,
    "ten_years_gb": 6,
    "backlog_samples_missed": 0,
    "*_ten_years_over_empty": 1.2,
    "*_times_csv": 3,
    "*_ten_years_over_one": 2,
    "trend_sent_mb": 1,
    "*_over_inflating": 10,
    "replay_over_csv": 7.8,
    "replay_tenfold_memory": 1.5,
    "*_tenfold_ratio": 12,
}
AT_LEAST = {"backlog_over_bare": 0.5, "*_records_per_second": 1000}
_AIM_AT_MOST = {
    "cpu_over_collectd": 0.8,
    "gateway_resident_mib": 26,
    "tls_resident_mib": 26,
    "gateway_bus_over_wire": 1.03,
    "120_channels_cpu_over_12": 5,
    "written_mib_a_day": 60,
    "stored_bytes_a_sample": 2.5,
    "*_ten_years_over_empty": 1.0,
    "replay_over_csv": 3,
    "*_over_inflating": 3,
    "overview*_seconds": 0.5,
    "*trend*_seconds": 0.5,
}
_AIM_AT_LEAST = {"backlog_over_bare": 0.8}


def main(names: list[str]) -> int:
    """Run the named benchmarks, or all of them, and return the exit status."""
    exit_status = 0
    for name in names or BENCHMARKS:
        if name not in BENCHMARKS:
            raise InputError(f'unknown benchmark "{name}"; {suggest(name, BENCHMARKS)}')
        print(name, flush=True)
        for key, value in importlib.import_module(f"tools.bench.{name}").measure().items():
            line = f"  {key:<56}{value:>12,.3f}"
            for limit, is_met in _compare(key, value, AT_MOST, AT_LEAST):
                if is_met:
                    line += f"   {limit}: met"
                else:
                    line += f"   {limit}: MISSED"
                    exit_status = 1
            for aim, is_met in _compare(key, value, _AIM_AT_MOST, _AIM_AT_LEAST):
                outcome = "met" if is_met else "missed"
                line += f"   aim {aim}: {outcome}"
            print(line, flush=True)
    return exit_status


def _compare(
    key: str, value: float, at_most: Mapping[str, float], at_least: Mapping[str, float]
) -> Iterator[tuple[str, bool]]:
    """Yield each bound that applies to a result, as text, and whether the value meets it."""
    for pattern, bound in at_most.items():
        if fnmatch(key, pattern):
            yield f"at most {bound}", value <= bound
    for pattern, bound in at_least.items():
        if fnmatch(key, pattern):
            yield f"at least {bound}", value >= bound


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
