"""The list of data gaps, and the outages that must be notified."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from central.calculating.arithmetic import outages, runs
from central.calculating.timeline import Timeline
from central.findings import Finding
from central.methods.eu_ets.equations import NOTIFIABLE_HOURS
from central.methods.eu_ets.results import Gap
from central.plant.names import HOUR_S, Floats, Mask
from config.times import iso_utc


def hours_beyond_data(timeline: Timeline, year: int) -> tuple[int, int]:
    """The year's hours before the first record, and after the last."""
    before_s = timeline.starts[0] - timeline.new_year_s(year)
    after_s = timeline.new_year_s(year + 1) - timeline.starts[-1] - HOUR_S
    return max(0, int(before_s // HOUR_S)), max(0, int(-(-after_s // HOUR_S)))


def list_gaps(timeline: Timeline, no_flow: Mask, flow_names: Sequence[str], n2o_t: Floats) -> list[Gap]:
    """No hour is in two gaps and no gap is in two years, so the tonnes add up."""
    no_n2o, no_flow = timeline.running & np.isnan(timeline.column("n2o")), timeline.running & no_flow
    kinds = {
        "record": (timeline.unknown, []),
        "n2o": (no_n2o & ~no_flow, ["n2o"]),
        "flow": (no_flow & ~no_n2o, flow_names),
        "n2o and flow": (no_n2o & no_flow, ["n2o", *flow_names]),
    }
    absent = {name: np.isnan(timeline.column(name)) for name in ("n2o", *flow_names)}
    reasons = {
        name: timeline.reasons(name) for name, mask in absent.items() if (mask & timeline.running).any()
    }
    gaps = []
    for year, span in timeline.years.items():
        for missing, (mask, names) in kinds.items():
            for start, end in (np.column_stack(runs(mask[span])) + span.start).tolist():
                causes = {
                    f"{name}: {reason or 'no value'}"
                    for name in names
                    if name in reasons
                    for reason in reasons[name][start:end][absent[name][start:end]]
                }
                tonnes = [t for t in n2o_t[start:end].tolist() if not math.isnan(t)]
                gap = Gap(
                    year=year,
                    missing=missing,
                    reason="; ".join(sorted(causes)) or "nothing shows whether the plant ran",
                    start=timeline.time(start),
                    end=timeline.time(end),
                    hours=end - start,
                    substituted_n2o_t=math.fsum(tonnes) if tonnes else None,
                )
                gaps.append(gap)
        gaps += _edges(timeline, year)
    return sorted(gaps, key=lambda gap: gap.start)


def _edges(timeline: Timeline, year: int) -> Iterator[Gap]:
    before, after = hours_beyond_data(timeline, year)
    for hours, reason, start, end in (
        (before, "before the first record", iso_utc(timeline.new_year_s(year)), timeline.time(0)),
        (
            after,
            "after the last record",
            timeline.time(len(timeline)),
            iso_utc(timeline.new_year_s(year + 1)),
        ),
    ):
        if hours:
            yield Gap(year=year, missing="record", reason=reason, start=start, end=end, hours=hours,
                      substituted_n2o_t=None)  # fmt: skip


def notifications(timeline: Timeline, names: Sequence[str]) -> Iterator[Finding]:
    silent: dict[tuple[int, int], list[str]] = {}
    for name in names:
        starts, ends = outages(np.isnan(timeline.column(name)), timeline.stopped)
        long = ends - starts > NOTIFIABLE_HOURS
        for period in zip(starts[long].tolist(), ends[long].tolist(), strict=True):
            silent.setdefault(period, []).append(name)
    for (start, end), instruments in sorted(silent.items()):
        message = (
            f"There is no value of {', '.join(instruments)} from {timeline.time(start)} to "
            f"{timeline.time(end)}"
        )
        message += (
            f" ({(end - start) / 24:.1f} days). Notify the competent authority of equipment that is out"
        )
        yield Finding("warning", "notify_authority", message + " for more than five days running.")
