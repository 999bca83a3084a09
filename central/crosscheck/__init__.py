"""Finds faulty instruments by comparing each with the others. Nothing here does I/O or changes a value.

`check` runs the steps in order. `readings` selects the hours of steady operation, and `load` estimates the
plant's load from its flows. `relations` predicts each instrument from that load and from its healthy level.
`levels` finds that level: `change_points` finds the steps in a series, and `shifts` pairs them into faults.
`faults` classifies each departure from the prediction, and `flatline_and_spike` finds the faults that show in
one instrument alone. `balances` has the mass balances, and `physics` the values that hold at any plant.
`calibrations` allows for changes of QAL2 function, and `series` has the shared array operations.
docs/reference/cross-checks.md describes the method and its limits.
"""
