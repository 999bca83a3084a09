"""The parts of the verifier's `check.py`, which checks a pack without n2ogw being installed.

`chains` verifies the signatures and hash chains. `corrections` decides how the logbook and the corrections
log change the samples. `hours` recalculates each hour from its raw samples, or with `estimates` from its signed
means. `comparison` and `imports` hold the workbook's hours against them. `tonnes` and `totals` calculate the
emissions, by the settings in `plant_file`, and `reports` holds the results against those. `files` refuses
files that do not belong. `main` runs these steps and prints the report.

`tools/pack/script.py` joins these modules into one file. They may therefore import only each other and
`central.recalculation` from n2ogw, and every top-level name must be unique among all those modules.
"""
