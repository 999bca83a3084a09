"""Plots channels over time in the terminal, for `n2ogw trend`.

`series` reads the gateway's store and reduces each channel to equal time steps. `terminal` draws those steps
in characters.
"""
