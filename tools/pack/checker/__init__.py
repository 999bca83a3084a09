"""The parts of the verifier's `check.py`. They import only each other and `central.recalculation`."""
