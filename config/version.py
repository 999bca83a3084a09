"""The release number. It is kept here because reading package metadata would slow the daemon's start."""

VERSION = "0.3.0"
PROGRAM = f"n2ogw {VERSION}"  # how results, reports and packs name the program that made them
