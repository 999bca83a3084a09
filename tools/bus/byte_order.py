"""Detects from a few readings whether a channel's byte order is wrong.

In a wrong order, a float takes its exponent from the bytes that hold the noise. The value is then absurdly
small or large, or it jumps by orders of magnitude between readings.
"""

import math
from collections.abc import Callable, Sequence
from typing import get_args

from config.bus import REGISTER_COUNT, Order
from config.site import Channel
from drivers.quality import Quality
from tools.bus.access import ChannelValue

_SMALLEST, _LARGEST = 1e-5, 1e10  # a real measurement is between these, either raw or scaled
_FAR_SPANS = 10  # a value this many spans outside its range is absurd
# Limits for the ratio of the largest reading to the smallest.
_JUMP_FACTOR, _STEADY_FACTOR = 100, 2

Readings = Sequence[ChannelValue]


def is_absurd(channel: Channel, reading: ChannelValue) -> bool:
    """Return whether a reading of several registers cannot be a real measurement.

    A single register, a zero and a "no value" code are never absurd.
    """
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
    """Return the byte orders that give a steady, plausible value, if the channel's configured order does not.

    `readings_in` decodes the same replies in a given order.
    """
    if channel.order is None or REGISTER_COUNT[channel.type] == 1:
        return []
    as_configured = readings_in(channel.order)
    has_absurd_value = any(is_absurd(channel, reading) for reading in as_configured)
    if not has_absurd_value and _stays_within(as_configured, _JUMP_FACTOR):
        return []
    return [order for order in get_args(Order) if _is_steady_and_plausible(channel, readings_in(order))]


def _is_steady_and_plausible(channel: Channel, readings: Readings) -> bool:
    if not _stays_within(readings, _STEADY_FACTOR):
        return False
    return not any(reading.quality or is_absurd(channel, reading) for reading in readings)


def _stays_within(readings: Readings, factor: float) -> bool:
    """Return whether the largest magnitude is at most `factor` times the smallest."""
    magnitudes = [
        abs(reading.raw) * 10.0**reading.exponent for reading in readings if not math.isnan(reading.value)
    ]
    return not magnitudes or max(magnitudes) <= factor * min(magnitudes)
