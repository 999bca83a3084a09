"""`/metrics` for Prometheus. A figure that is not known is left out, and never given as 0."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from flask import Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from central.alarms.settings import Kind
from central.web.fleet import OverviewRow, holds
from central.web.page_context import fleet

# name: (labels beside `gateway`, help)
_GAUGES = {
    "figures_current": ((), "1 once the gateway's figures follow from all that is stored."),
    "online": ((), "1 while the broker says that the gateway is online."),
    "last_record_timestamp_seconds": ((), "The end of its last hourly record."),
    "operating_ratio": ((), "The share of its last record in which the plant ran."),
    "alarms": (("kind",), "The alarms that last."),
    "qal3_in_control": (("channel",), "1 while no control chart signals."),
    "channel_mean": (("channel", "unit"), "The mean in its last record."),
    "n2o_tonnes": (("period",), "N2O emitted so far this day, month or year."),
    "co2e_tonnes": (("period",), "The same as CO2e."),
    "substituted_n2o_tonnes": (("period",), "The part of it that was not measured."),
    "operating_hours": (("period",), "The hours run."),
    "availability_ratio": (("period", "channel"), "The share of the running time that has a valid value."),
}


def _samples(row: OverviewRow, now_s: float) -> Iterator[tuple[str, float | None, *tuple[str, ...]]]:
    yield "figures_current", row.is_current
    yield "online", row.pulse.online
    if (glance := row.glance) is None:
        return
    lasting = Counter(alarm.kind for alarm in row.alarms)
    yield from (("alarms", lasting[kind], kind) for kind in get_args(Kind))
    yield from (("qal3_in_control", not own.signals, name) for name, own in glance.qal3.items())
    if record := glance.gateway.last_record:
        yield "last_record_timestamp_seconds", record.end.timestamp()
        yield "operating_ratio", record.operating
        yield from (("channel_mean", own.mean, name, own.unit) for name, own in record.channels.items())
    for name, period in (("day", glance.day), ("month", glance.month), ("year", glance.year)):
        if period and holds(period, now_s):
            yield "n2o_tonnes", period.n2o_t, name
            yield "co2e_tonnes", period.tco2e, name
            yield "substituted_n2o_tonnes", period.substituted_n2o_t, name
            yield "operating_hours", period.operating_hours, name
            yield from (
                ("availability_ratio", share, name, own) for own, share in period.availability.items()
            )


class _Gateways(Collector):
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
    return Response(generate_latest(_Gateways()), content_type=CONTENT_TYPE_PLAIN_0_0_4)
