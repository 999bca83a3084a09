"""Compresses the frames of one averaging period into a raw block, and decodes a block again.

Consecutive frames with the same settings form a group. Each frame becomes a row: the milliseconds since the
previous frame, then the frame's data. The rows are stored as byte planes (the first byte of every row, then
the second, and so on), because similar bytes compress better when they lie together.
docs/reference/storage.md gives the exact format.
"""

import zlib
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Annotated

import msgspec

from buffer.frames import Frame

MAX_PLAIN_BYTES = 32 << 20  # the largest size of a block after decompression
_MAX_FRAMES = 40_000  # an hour at 0.1 s is 36,000
_MAGIC = b"N2OB\x01"
_INTERVAL_BYTES = 4  # each row starts with the milliseconds since the previous row


class BlockError(ValueError):
    """The bytes are not a block that this version can read."""


class _FrameGroup(msgspec.Struct):
    """An entry of the block's JSON header: consecutive frames that have the same settings."""

    config: str  # digest of the settings
    first_ms: Annotated[int, msgspec.Meta(ge=0, le=2**47)]
    frames: Annotated[int, msgspec.Meta(ge=1)]
    width: Annotated[int, msgspec.Meta(ge=1, le=8192)]  # bytes in each frame


def encode_block(frames: Sequence[Frame]) -> bytes:
    """Return the raw block for frames that are in order of time."""
    groups = []
    planes = []
    for config, same_settings in groupby(frames, key=lambda frame: frame.config):
        members = list(same_settings)
        group = _FrameGroup(config, members[0].time_ms, len(members), len(members[0].data))
        rows = bytearray()
        previous_ms = group.first_ms
        for frame in members:
            rows += (frame.time_ms - previous_ms).to_bytes(_INTERVAL_BYTES) + frame.data
            previous_ms = frame.time_ms
        groups.append(group)
        row_bytes = _INTERVAL_BYTES + group.width
        planes += [rows[column::row_bytes] for column in range(row_bytes)]
    # A flush before each plane gives it a separate Huffman code. Nearly constant bytes, such as the exponents
    # of floats, then shrink, and noisy bytes do not grow.
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    parts = [_MAGIC, compressor.compress(msgspec.json.encode(groups) + b"\n")]
    for plane in planes:
        parts += [compressor.flush(zlib.Z_BLOCK), compressor.compress(plane)]
    return b"".join([*parts, compressor.flush()])


def decode_block(block: bytes) -> list[Frame]:
    """Return the frames in a raw block. Raise BlockError if the block is damaged or too large."""
    if not block.startswith(_MAGIC):
        raise BlockError("it is not a block, or has a newer format")
    decompressor = zlib.decompressobj()
    try:
        uncompressed = decompressor.decompress(block[len(_MAGIC) :], MAX_PLAIN_BYTES)
        if not decompressor.eof or decompressor.unused_data:
            raise BlockError(
                f"it is cut short, has extra bytes, or unpacks to over {MAX_PLAIN_BYTES >> 20} MiB"
            )
        header_bytes = uncompressed.index(b"\n", 0, 1 << 20)
        groups = msgspec.json.decode(uncompressed[:header_bytes], type=list[_FrameGroup])
    except (zlib.error, ValueError, msgspec.DecodeError, RecursionError) as error:
        raise BlockError(f"it does not unpack: {error}") from None
    planes = memoryview(uncompressed)[header_bytes + 1 :]
    expected_bytes = sum(group.frames * (_INTERVAL_BYTES + group.width) for group in groups)
    if len(planes) != expected_bytes or sum(group.frames for group in groups) > _MAX_FRAMES:
        raise BlockError("its length does not fit its header")
    return list(_frames_from_planes(groups, planes))


def _frames_from_planes(groups: list[_FrameGroup], planes: memoryview) -> Iterator[Frame]:
    for group in groups:
        group_bytes = group.frames * (_INTERVAL_BYTES + group.width)
        group_planes = bytes(planes[:group_bytes])
        planes = planes[group_bytes:]
        time_ms = group.first_ms
        for index in range(group.frames):
            row = group_planes[index :: group.frames]
            time_ms += int.from_bytes(row[:_INTERVAL_BYTES])
            yield Frame(time_ms, group.config, row[_INTERVAL_BYTES:])
