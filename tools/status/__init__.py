"""`n2ogw status` and `watch`."""
