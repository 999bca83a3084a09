"""A period's frames as one compressed block. docs/reference/storage.md gives the format."""

import zlib
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Annotated

import msgspec

from buffer.frames import Frame

MAX_PLAIN_BYTES = 32 << 20
_MAX_FRAMES = 40_000  # an hour at 0.1 s is 36,000
_MAGIC = b"N2OB\x01"
_STEP_BYTES = 4


class BlockError(ValueError):
    """The bytes are not a block that this version can read."""


class _Run(msgspec.Struct):
    config: str
    first_ms: Annotated[int, msgspec.Meta(ge=0, le=2**47)]
    frames: Annotated[int, msgspec.Meta(ge=1)]
    width: Annotated[int, msgspec.Meta(ge=1, le=8192)]


def encode_block(frames: Sequence[Frame]) -> bytes:
    """`frames` are in order of time."""
    runs, planes = [], []
    for config, group in groupby(frames, key=lambda frame: frame.config):
        members = list(group)
        run = _Run(config, members[0].time_ms, len(members), len(members[0].data))
        rows, previous_ms = bytearray(), run.first_ms
        for frame in members:
            rows += (frame.time_ms - previous_ms).to_bytes(_STEP_BYTES) + frame.data
            previous_ms = frame.time_ms
        runs.append(run)
        planes += [rows[column :: _STEP_BYTES + run.width] for column in range(_STEP_BYTES + run.width)]
    # Like bytes lie together, and each plane gets its own Huffman code: exponents shrink, noise does not grow.
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    parts = [_MAGIC, packer.compress(msgspec.json.encode(runs) + b"\n")]
    for plane in planes:
        parts += [packer.flush(zlib.Z_BLOCK), packer.compress(plane)]
    return b"".join([*parts, packer.flush()])


def decode_block(block: bytes) -> list[Frame]:
    if not block.startswith(_MAGIC):
        raise BlockError("it is not a block, or has a newer format")
    unpacker = zlib.decompressobj()
    try:
        plain = unpacker.decompress(block[len(_MAGIC) :], MAX_PLAIN_BYTES)
        if not unpacker.eof or unpacker.unused_data:
            raise BlockError(f"it is cut short, has a tail, or unpacks to over {MAX_PLAIN_BYTES >> 20} MiB")
        header_bytes = plain.index(b"\n", 0, 1 << 20)
        runs = msgspec.json.decode(plain[:header_bytes], type=list[_Run])
    except (zlib.error, ValueError, msgspec.DecodeError, RecursionError) as error:
        raise BlockError(f"it does not unpack: {error}") from None
    planes = memoryview(plain)[header_bytes + 1 :]
    expected_bytes = sum(run.frames * (_STEP_BYTES + run.width) for run in runs)
    if len(planes) != expected_bytes or sum(run.frames for run in runs) > _MAX_FRAMES:
        raise BlockError("its length does not fit its header")
    return list(_frames(runs, planes))


def _frames(runs: list[_Run], planes: memoryview) -> Iterator[Frame]:
    for run in runs:
        size = run.frames * (_STEP_BYTES + run.width)
        own, planes = bytes(planes[:size]), planes[size:]
        time_ms = run.first_ms
        for index in range(run.frames):
            row = own[index :: run.frames]
            time_ms += int.from_bytes(row[:_STEP_BYTES])
            yield Frame(time_ms, run.config, row[_STEP_BYTES:])
