"""A frame: one cycle's raw values, as the instruments gave them, each with its quality."""

import struct
from collections.abc import Sequence
from enum import IntFlag
from typing import Any, NamedTuple

from config.loader import settings_digest, settings_table, site_from_table
from config.site import Site
from drivers.modbus.registers import STRUCT_CODE


class Flag(IntFlag):
    """What held for the whole gateway. The bits are stored and must never change."""

    CLOCK_UNSYNCED = 1
    CLOCK_DOUBTFUL = 2
    CLOCK_STEP = 4
    QAL3_OUT_OF_CONTROL = 8
    CHECK_OVERDUE = 16
    MAINTENANCE = 32
    QAL2_DUE = 64
    DECLARED_SHUTDOWN = 128


class Frame(NamedTuple):
    time_ms: int
    config: str  # digest of the settings that say how to read `data`
    data: bytes  # big-endian: each channel's value, any powers of ten, a quality byte each, the flags


class FrameSettings:
    """The settings in force for some frames: typed, as journalled, and as a frame layout."""

    def __init__(self, table: dict[str, Any]) -> None:
        self.table = table
        self.remarks: dict[str, Any] = {}  # who put them in force and why, for the journal
        self.digest = settings_digest(table)
        self.site = site_from_table(table)
        channels = self.site.channel.values()
        exponents = "h" * sum(channel.exponent_register is not None for channel in channels)
        self._values = struct.Struct(">" + "".join(STRUCT_CODE[c.type] for c in channels) + exponents)
        self.frame_bytes = self._values.size + len(self.site.channel) + 1

    @classmethod
    def of(cls, site: Site) -> "FrameSettings":
        return cls(settings_table(site))

    def pack(self, time_ms: int, values: bytes, qualities: Sequence[int], flags: int) -> Frame:
        return Frame(time_ms, self.digest, values + bytes([*qualities, flags]))

    def raw_values(self, data: bytes) -> tuple[float, ...]:
        """One for each channel, and then the power of ten of each that has one."""
        return self._values.unpack_from(data)

    def unpack(self, frame: Frame) -> tuple[Sequence[float], Sequence[int], int]:
        """Raw values, qualities and flags. Raises ValueError if the frame has another layout."""
        if len(frame.data) != self.frame_bytes:
            raise ValueError(
                f"a frame has {len(frame.data)} bytes where its settings give {self.frame_bytes}"
            )
        return self.raw_values(frame.data), frame.data[self._values.size : -1], frame.data[-1]
