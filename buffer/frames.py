"""Frames and their binary layout.

A frame holds all channels' samples of one scan cycle: the raw values as the instruments gave them, a quality
for each, and the gateway's flags. Its layout depends on the site settings, so every frame names the settings
under which it was recorded.
"""

import struct
from collections.abc import Sequence
from enum import IntFlag
from typing import Any, NamedTuple

from config.loader import settings_digest, settings_table, site_from_table
from config.site import Site
from drivers.modbus.registers import STRUCT_CODE


class Flag(IntFlag):
    """Conditions that applied to the whole gateway during a frame. The bits are stored and must never change."""

    CLOCK_UNSYNCED = 1
    CLOCK_DOUBTFUL = 2  # the system time is suspect, for example after a large step
    CLOCK_STEP = 4
    QAL3_OUT_OF_CONTROL = 8
    CHECK_OVERDUE = 16
    MAINTENANCE = 32
    QAL2_DUE = 64
    DECLARED_SHUTDOWN = 128


class Frame(NamedTuple):
    """The raw samples of all channels from one scan cycle."""

    time_ms: int  # UTC, since 1970
    config: str  # digest of the settings that define the layout of `data`
    data: bytes  # big-endian: each channel's value, any powers of ten, each channel's quality, the flags


class FrameSettings:
    """One version of the site settings, and the frame layout that follows from it.

    `table` is the form stored in the journal, `site` is the same as typed objects, and `digest` identifies
    the version.
    """

    def __init__(self, table: dict[str, Any]) -> None:
        self.table = table
        self.remarks: dict[str, Any] = {}  # who applied these settings and why, for the journal
        self.digest = settings_digest(table)
        self.site = site_from_table(table)
        channels = self.site.channel.values()
        value_codes = "".join(STRUCT_CODE[channel.type] for channel in channels)
        exponent_codes = "".join("h" for channel in channels if channel.exponent_register is not None)
        self._value_layout = struct.Struct(">" + value_codes + exponent_codes)
        self.frame_bytes = self._value_layout.size + len(self.site.channel) + 1

    @classmethod
    def of(cls, site: Site) -> "FrameSettings":
        """Return the frame settings for a loaded site file."""
        return cls(settings_table(site))

    def pack(self, time_ms: int, values: bytes, qualities: Sequence[int], flags: int) -> Frame:
        """Build a frame from the already encoded raw values, one quality for each channel, and the flags."""
        return Frame(time_ms, self.digest, values + bytes([*qualities, flags]))

    def raw_values(self, data: bytes) -> tuple[float, ...]:
        """Return each channel's raw value, followed by the power of ten of each channel that has one."""
        return self._value_layout.unpack_from(data)

    def unpack(self, frame: Frame) -> tuple[Sequence[float], Sequence[int], int]:
        """Return a frame's raw values, qualities and flags. Raise ValueError if its length does not fit."""
        if len(frame.data) != self.frame_bytes:
            raise ValueError(
                f"a frame has {len(frame.data)} bytes where its settings give {self.frame_bytes}"
            )
        return self.raw_values(frame.data), frame.data[self._value_layout.size : -1], frame.data[-1]
