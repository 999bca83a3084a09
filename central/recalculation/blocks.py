"""A raw block as arrays, one run of frames for each stretch under the same settings."""

import json
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from central.recalculation.site import Site

Array = NDArray[Any]
_MOST_PLAIN_BYTES = 32 << 20


class FrameGroup(NamedTuple):
    config: str
    times_ms: Array
    raw: dict[str, Array]
    exponents: dict[str, Array]
    qualities: Array  # a row for each channel
    flags: Array


def runs_of(block: bytes, sites: Mapping[str, Site]) -> Iterator[FrameGroup]:
    inflater = zlib.decompressobj()
    try:
        plain = inflater.decompress(block[5:], _MOST_PLAIN_BYTES)
    except zlib.error as error:
        raise ValueError(f"its block does not unpack: {error}") from None
    if block[:5] != b"N2OB\x01" or not inflater.eof or inflater.unused_data:
        raise ValueError("its block has another format")
    place = plain.index(b"\n") + 1
    for run in json.loads(plain[:place]):
        size = (4 + run["width"]) * run["frames"]
        planes = np.frombuffer(plain, np.uint8, size, place).reshape(-1, run["frames"])
        place += size
        yield _run(run["config"], run["first_ms"], planes, sites[run["config"]])
    if place != len(plain):
        raise ValueError("its block is longer than its header says")


def _run(config: str, first_ms: int, planes: Array, site: Site) -> FrameGroup:
    """A plane holds the same byte of every frame."""
    frames, place = planes.T.copy(), 0

    def take(kind: np.dtype[Any]) -> Array:
        nonlocal place
        place += kind.itemsize
        return frames[:, place - kind.itemsize : place].view(kind)[:, 0].astype(float)

    times_ms = first_ms + take(np.dtype(">u4")).cumsum().astype(np.int64)
    raw = {name: take(kind) for name, kind in zip(site.measured, site.types, strict=True)}
    exponents = {name: take(np.dtype(">i2")) for name, c in site.measured.items() if "exponent_register" in c}
    if len(planes) != place + len(raw) + 1:
        raise ValueError("its frames do not fit their settings")
    return FrameGroup(config, times_ms, raw, exponents, planes[place:-1], planes[-1])
