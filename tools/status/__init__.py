"""The status screen of `n2ogw status` and `n2ogw watch`.

`screen` turns a snapshot, which `gateway.health.snapshot` builds, into lines of text. The commands themselves
are in `tools.cli`.
"""
