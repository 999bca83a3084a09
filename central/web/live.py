"""Finds each channel's latest value: a fresh live value if there is one, or else the last record's mean."""

from typing import NamedTuple

import msgspec
from sqlalchemy import select

from central.collecting.contents import HourlyContent
from central.store.schema import live
from central.summary.stored import StoredGateway
from config.site import Site
from gateway.averaging.period import in_permitted

# A live message is fresh for three of the gateway's intervals plus this margin. The margin is needed because
# the collector writes to the store only every few seconds.
_FRESH_MARGIN_S = 45


class _LiveValue(msgspec.Struct):
    value: float | None
    unit: str
    quality: str


class _LiveMessage(msgspec.Struct):
    channels: dict[str, _LiveValue]
    operating: bool = True


class LatestValue(NamedTuple):
    """One channel's latest value."""

    channel: str
    value: float | None
    unit: str
    remark: str  # such as "stopped" or "out of range"; empty for a good value


class LatestValues(NamedTuple):
    """The latest values of all channels of a gateway."""

    is_live: bool  # False if the values are the means of the last record
    time_s: float | None  # when the live message arrived or the record ended; None if there is neither
    values: list[LatestValue]


def latest_values(gateway: StoredGateway, online: bool | None, now_s: float) -> LatestValues:
    """Return a gateway's latest values. `online` is its connection state, or None if that is not known."""
    site = gateway.site
    with gateway.store.reading() as db:
        row = db.execute(select(live).where(live.c.gateway == gateway.name)).first()
    interval_s = site.mqtt.live_seconds if site.mqtt else 0
    if row and online is not False and now_s - row.seen_s < _FRESH_MARGIN_S + 3 * interval_s:
        try:
            message = msgspec.json.decode(row.payload, type=_LiveMessage)
        except (msgspec.DecodeError, RecursionError):
            pass  # a live message is not signed, and may contain anything
        else:
            return LatestValues(True, row.seen_s, _values_from_message(message, site))
    record = gateway.last_record
    if record is None:
        return LatestValues(False, None, [])
    return LatestValues(False, record.end.timestamp(), _values_from_record(record, site))


def _values_from_message(message: _LiveMessage, site: Site) -> list[LatestValue]:
    values = []
    for name, channel in message.channels.items():
        quality = channel.quality if message.operating else "stopped"
        values.append(_latest_value(site, name, channel.value, channel.unit, quality))
    return values


def _values_from_record(record: HourlyContent, site: Site) -> list[LatestValue]:
    values = []
    for name, channel in record.channels.items():
        is_in_settings = name in site.channel or name in site.derived
        min_coverage = site.min_coverage_of(name) if is_in_settings else site.gateway.min_coverage
        if not record.operating:
            quality = "stopped"
        elif channel.count and channel.count >= min_coverage * channel.expected - 1e-9:
            quality = "good"
        else:
            quality = "too few samples"
        values.append(_latest_value(site, name, channel.mean, channel.unit, quality))
    return values


def _latest_value(site: Site, name: str, value: float | None, unit: str, quality: str) -> LatestValue:
    """Return a value with a remark if its quality is not good, or it is outside the permitted range."""
    channel = site.channel.get(name) or site.derived.get(name)
    if quality != "good":
        remark = quality
    elif channel and in_permitted(value, channel.permitted) is False:
        remark = "out of range"
    else:
        remark = ""
    return LatestValue(name, value, unit, remark)
