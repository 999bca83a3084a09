"""The parts of the verifier's `check.py`, which checks a pack without n2ogw being installed.

`chains` verifies the signatures and hash chains. `corrections` decides how the logbook and the corrections
log change the samples. `hours` recalculates each hour from its raw samples, and `comparison` compares the
result with the workbook. `main` runs these steps and prints the report.

`tools/pack/script.py` joins these modules into one file. They may therefore import only each other and
`central.recalculation` from n2ogw, and every top-level name must be unique among all those modules.
"""
