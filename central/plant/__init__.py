"""The plant file: the TOML file that describes one plant to central, with its campaigns and settings.

`model` defines the file's tables as types, and `cross_checks` adds the table of that name. Both are built
from `value_types`. `file` reads a plant file and checks it. `names` lists the quantities that central
understands, with their units. `example` writes a synthetic plant file and hours file for trying the
calculations.
"""
