"""The release, kept here because reading package metadata would slow the daemon's start."""

VERSION = "0.3.0"
PROGRAM = f"n2ogw {VERSION}"  # as results, reports and packs name their maker
