"""Each channel's newest value: live where the collector has a fresh one, else the last record's mean."""

from typing import NamedTuple

import msgspec
from sqlalchemy import select

from central.store.schema import live
from central.summary.stored import StoredGateway
from gateway.averaging.period import in_permitted

_FRESH_S = 45  # beyond three of its own intervals: the collector writes only every few seconds


class _Value(msgspec.Struct):
    value: float | None
    unit: str
    quality: str


class _Live(msgspec.Struct):
    channels: dict[str, _Value]
    operating: bool = True


class LatestValue(NamedTuple):
    channel: str
    value: float | None
    unit: str
    remark: str  # empty where all is well


class LatestValues(NamedTuple):
    is_live: bool
    time_s: float | None
    values: list[LatestValue]


def readings_of(gateway: StoredGateway, online: bool | None, now_s: float) -> LatestValues:
    site, record = gateway.site, gateway.last_record
    with gateway.store.reading() as db:
        row = db.execute(select(live).where(live.c.gateway == gateway.name)).first()

    def reading(name: str, value: float | None, unit: str, quality: str) -> LatestValue:
        channel = site.channel.get(name) or site.derived.get(name)
        if quality == "good" and channel and in_permitted(value, channel.permitted) is False:
            quality = "out of range"
        return LatestValue(name, value, unit, "" if quality == "good" else quality)

    fresh_s = _FRESH_S + 3 * (site.mqtt.live_seconds if site.mqtt else 0)
    if row and online is not False and now_s - row.seen_s < fresh_s:
        try:
            message = msgspec.json.decode(row.payload, type=_Live)
        except (msgspec.DecodeError, RecursionError):
            pass  # it is unsigned, and may be anything
        else:
            values = [
                reading(name, own.value, own.unit, own.quality if message.operating else "stopped")
                for name, own in message.channels.items()
            ]
            return LatestValues(True, row.seen_s, values)
    if record is None:
        return LatestValues(False, None, [])
    values = []
    for name, figures in record.channels.items():
        channel_known = name in site.channel or name in site.derived
        least = site.min_coverage_of(name) if channel_known else site.gateway.min_coverage
        is_valid = figures.count and figures.count >= least * figures.expected - 1e-9
        quality = "stopped" if not record.operating else "good" if is_valid else "too few samples"
        values.append(reading(name, figures.mean, figures.unit, quality))
    return LatestValues(False, record.end.timestamp(), values)
