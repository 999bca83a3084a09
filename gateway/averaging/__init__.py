"""Turns raw frames into hourly records, by the versioned rules in docs/reference/averaging.md.

`samples` converts one frame to every channel's value and quality. It uses `derived` and `equations` for the
calculated channels, and `operation` to decide whether the plant is running. `period` adds the samples to
each channel's `channel_sums` and builds the record. Before it does, `totalisers` screens the readings of
counters for implausible jumps.

The package does no I/O. The commands `run`, `replay`, `verify` and `export` all use it, so they agree.
"""
