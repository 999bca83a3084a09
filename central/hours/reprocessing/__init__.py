"""Applies what was entered after a record was sealed: corrections, QAL2 functions and failed checks.

`reprocessor` takes one record through every step, and never alters the stored record. `logbook` says which
QAL2 function applied and when an analyser was out of control, and `channel_names` says which channel each
name means. These facts and the corrections log become `changes` to samples. `from_means` applies the changes
to the record's means, which is quick and often exact. Where it is not exact, `from_samples` averages the raw
block again. `findings` reports what was done. docs/reference/central.md gives the rules.
"""
