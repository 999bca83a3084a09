"""`n2ogw read` and `scan`."""
