"""Serves `/metrics` for Prometheus. A value that is not known is left out, and never given as 0."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from flask import Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from central.alarms.settings import Kind
from central.web.fleet import OverviewRow, period_contains
from central.web.page_context import fleet

# The name of a gauge -> (its labels besides `gateway`, its help text).
_GAUGES = {
    "figures_current": ((), "1 while the gateway's results include all stored data."),
    "online": ((), "1 while the broker says that the gateway is online."),
    "last_record_timestamp_seconds": ((), "The end of its last hourly record."),
    "operating_ratio": ((), "The share of its last record in which the plant ran."),
    "alarms": (("kind",), "The number of active alarms."),
    "qal3_in_control": (("channel",), "1 while no control chart signals."),
    "channel_mean": (("channel", "unit"), "The mean in its last record."),
    "n2o_tonnes": (("period",), "N2O emitted so far this day, month or year."),
    "co2e_tonnes": (("period",), "The same as CO2e."),
    "substituted_n2o_tonnes": (("period",), "The part of it that was not measured."),
    "operating_hours": (("period",), "The hours run."),
    "availability_ratio": (("period", "channel"), "The share of the running time that has a valid value."),
}


def _samples(row: OverviewRow, now_s: float) -> Iterator[tuple[str, float | None, *tuple[str, ...]]]:
    """Yield (gauge name, value, label values...) for one gateway. The value is None if it is not known."""
    yield "figures_current", row.is_current
    yield "online", row.pulse.online
    summary = row.glance
    if summary is None:
        return
    alarm_counts = Counter(alarm.kind for alarm in row.alarms)
    for kind in get_args(Kind):
        yield "alarms", alarm_counts[kind], kind
    for channel, qa_state in summary.qal3.items():
        yield "qal3_in_control", not qa_state.signals, channel
    if record := summary.gateway.last_record:
        yield "last_record_timestamp_seconds", record.end.timestamp()
        yield "operating_ratio", record.operating
        for channel, content in record.channels.items():
            yield "channel_mean", content.mean, channel, content.unit
    for period_name, period in (("day", summary.day), ("month", summary.month), ("year", summary.year)):
        if period and period_contains(period, now_s):
            yield "n2o_tonnes", period.n2o_t, period_name
            yield "co2e_tonnes", period.tco2e, period_name
            yield "substituted_n2o_tonnes", period.substituted_n2o_t, period_name
            yield "operating_hours", period.operating_hours, period_name
            for channel, share in period.availability.items():
                yield "availability_ratio", share, period_name, channel


class _GatewayCollector(Collector):
    def collect(self) -> Iterator[Metric]:
        families = {
            name: GaugeMetricFamily(f"n2ogw_{name}", text, labels=["gateway", *labels])
            for name, (labels, text) in _GAUGES.items()
        }
        for row in fleet().rows():
            for name, value, *labels in _samples(row, fleet().clock()):
                if value is not None:
                    families[name].add_metric([row.name, *labels], float(value))
        yield from families.values()


def metrics() -> Response:
    """Return the gauges of all gateways in Prometheus's text format."""
    return Response(generate_latest(_GatewayCollector()), content_type=CONTENT_TYPE_PLAIN_0_0_4)
