"""Tells from a few readings whether a channel's byte order is wrong.

In a wrong order a float takes its exponent from digits that flicker, so it is absurdly small or large, or leaps.
"""

import math
from collections.abc import Callable, Sequence
from typing import get_args

from config.bus import REGISTER_COUNT, Order
from config.site import Channel
from drivers.quality import Quality
from tools.bus.access import ChannelValue

_SMALLEST, _LARGEST = 1e-5, 1e10  # no instrument gives beyond them, both as it is and scaled
_FAR_SPANS = 10
_LEAP_FACTOR, _STEADY_FACTOR = 100, 2

Readings = Sequence[ChannelValue]


def is_absurd(channel: Channel, reading: ChannelValue) -> bool:
    if REGISTER_COUNT[channel.type] == 1 or reading.quality == Quality.NO_VALUE or not reading.raw:
        return False
    if math.isnan(reading.value):
        return True
    if bounds := channel.measuring_range or channel.loop_range:
        low, high = sorted(bounds)
        if not low - _FAR_SPANS * (high - low) < reading.value < high + _FAR_SPANS * (high - low):
            return True
    if not channel.type.startswith("float"):
        return not bounds and reading.raw % 65_536 == 0  # a small number with its words swapped
    scaled = reading.raw * channel.scale * 10.0**reading.exponent
    return not any(_SMALLEST < abs(number) < _LARGEST for number in (reading.raw, scaled))


def better_orders(channel: Channel, readings_in: Callable[[Order], Readings]) -> list[Order]:
    """Those that give a steady, sensible value where the channel's own does not."""
    if channel.order is None or REGISTER_COUNT[channel.type] == 1:
        return []
    own = readings_in(channel.order)
    if not any(is_absurd(channel, reading) for reading in own) and _stays_within(own, _LEAP_FACTOR):
        return []
    return [
        order
        for order in get_args(Order)
        if _stays_within(readings := readings_in(order), _STEADY_FACTOR)
        and not any(reading.quality or is_absurd(channel, reading) for reading in readings)
    ]


def _stays_within(readings: Readings, factor: float) -> bool:
    sizes = [
        abs(reading.raw) * 10.0**reading.exponent for reading in readings if not math.isnan(reading.value)
    ]
    return not sizes or max(sizes) <= factor * min(sizes)
