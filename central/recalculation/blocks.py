"""Unpacks a raw block into arrays.

A raw block holds the frames of one period. A frame is one reading of all channels. Consecutive frames that
were taken under the same settings form a group. The pack's formats.md describes the bytes.
"""

import json
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from central.recalculation.site import Site

Array = NDArray[Any]
_MAX_UNPACKED_BYTES = 32 << 20


class FrameGroup(NamedTuple):
    """Consecutive frames that were taken under the same settings. Each array has one item for each frame."""

    config: str  # the digest of the settings
    times_ms: Array
    raw: dict[str, Array]  # by channel, as the instrument gave them
    exponents: dict[str, Array]  # powers of ten, for the channels that have an exponent register
    qualities: Array  # one row for each measured channel
    flags: Array


def read_block(path: Path) -> bytes:
    """Return the raw block in a file. Raise ValueError, without reading it, if it is too large to be one."""
    size_bytes = path.stat().st_size
    if size_bytes > 2 * _MAX_UNPACKED_BYTES:
        raise ValueError(
            f"its raw block {path.name} has {size_bytes:,} bytes, which is too large for a block"
        )
    return path.read_bytes()


def frame_groups_of(block: bytes, sites: Mapping[str, Site]) -> Iterator[FrameGroup]:
    """Yield the groups of frames in a raw block. `sites` holds the gateway's settings by their digest."""
    decompressor = zlib.decompressobj()
    try:
        unpacked = decompressor.decompress(block[5:], _MAX_UNPACKED_BYTES)
    except zlib.error as error:
        raise ValueError(f"its raw block cannot be decompressed: {error}") from None
    if len(unpacked) == _MAX_UNPACKED_BYTES:
        raise ValueError(f"its raw block unpacks to more than the limit of {_MAX_UNPACKED_BYTES >> 20} MiB")
    if block[:5] != b"N2OB\x01" or not decompressor.eof or decompressor.unused_data:
        raise ValueError("its raw block has an unknown format")
    position = unpacked.index(b"\n") + 1
    for header in json.loads(unpacked[:position]):
        size_bytes = (4 + header["width"]) * header["frames"]  # each frame begins with four bytes of time
        planes = np.frombuffer(unpacked, np.uint8, size_bytes, position).reshape(-1, header["frames"])
        position += size_bytes
        yield _decode_group(header["config"], header["first_ms"], planes, sites[header["config"]])
    if position != len(unpacked):
        raise ValueError("its raw block is longer than its header says")


def _decode_group(config: str, first_ms: int, planes: Array, site: Site) -> FrameGroup:
    """Decode one group of frames. Row n of `planes` holds byte n of every frame."""
    frames = planes.T.copy()
    position = 0

    def next_field(data_type: np.dtype[Any]) -> Array:
        nonlocal position
        position += data_type.itemsize
        return frames[:, position - data_type.itemsize : position].view(data_type)[:, 0].astype(float)

    times_ms = first_ms + next_field(np.dtype(">u4")).cumsum().astype(np.int64)
    raw = {name: next_field(data_type) for name, data_type in zip(site.measured, site.types, strict=True)}
    exponents = {
        name: next_field(np.dtype(">i2"))
        for name, channel in site.measured.items()
        if "exponent_register" in channel
    }
    # What remains of a frame is one quality byte for each channel, and one byte of flags.
    if len(planes) != position + len(raw) + 1:
        raise ValueError("the length of its frames does not match their settings")
    return FrameGroup(config, times_ms, raw, exponents, planes[position:-1], planes[-1])
