"""Presents the QAL3 control charts (EN 14181) of the zero and span checks.

`gateway.validation.history` calculates the charts from the logbook. Here `terminal` draws them in characters,
`page` writes a printable HTML report, and `history` writes their values as CSV.
"""
