"""`python -m tools.bench [NAME ...]`. Exits with 1 if a figure misses what it must reach."""

import importlib
import sys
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


def main(names: list[str]) -> int:
    missed = False
    for name in names or BENCHMARKS:
        if name not in BENCHMARKS:
            raise InputError(f'unknown benchmark "{name}"; {suggest(name, BENCHMARKS)}')
        print(name, flush=True)
        for key, figure in importlib.import_module(f"tools.bench.{name}").measure().items():
            limits = [
                (f"at most {limit}", figure <= limit) for like, limit in AT_MOST.items() if fnmatch(key, like)
            ]
            limits += [
                (f"at least {limit}", figure >= limit)
                for like, limit in AT_LEAST.items()
                if fnmatch(key, like)
            ]
            missed |= not all(met for _, met in limits)
            verdict = "".join(f"   {words}: {'met' if met else 'MISSED'}" for words, met in limits)
            print(f"  {key:<56}{figure:>12,.3f}{verdict}", flush=True)
    return int(missed)


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
