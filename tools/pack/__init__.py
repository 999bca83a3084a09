"""The verifier's pack: one folder with a result, the data behind it, and a script that checks both.

`writer` runs the calculation and writes the folder. `evidence` writes each gateway's signed records, raw
blocks, logbook, imports and corrections into it. `script` builds the stand-alone `check.py` from the modules
of `checker` and `central.recalculation`. formats.md is copied into every pack and describes its files.

`verification` checks a pack with an installation of n2ogw: `rebuilding` writes it again from its evidence, and
`differences` compares the two.
"""
