"""Finds faulty instruments by comparing each with the others. Nothing here does I/O or changes a value.

`check` runs the steps in order. `readings` selects the hours of steady operation, and `load` estimates the
plant's load from its flows. `relations` predicts each instrument from that load and from its usual level,
which `levels` tracks. `physics` has the limits that hold at any plant. `faults` classifies each departure
from the prediction, and `flatline_and_spike` finds the faults that show in one instrument alone.
`calibrations` allows for changes of QAL2 function, and `series` has the shared array operations.
docs/reference/cross-checks.md describes the method and its limits.
"""
