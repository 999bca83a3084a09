"""Applies what was learnt after a record was sealed: corrections, QAL2 functions and failed checks.

`reprocessor` takes one record through every step, and never alters the stored one. It asks `logbook` which
QAL2 function applied and when an analyser was out of control, and `channel_names` which channel each name
means. The answers and the corrections log become `changes` to samples. `from_means` applies those to the
record's means, which is quick and often exact. Where it is not, `from_samples` averages the raw block again.
`findings` turns what happened into findings. docs/central/corrections.md gives the rules.
"""
