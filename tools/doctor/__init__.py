"""`n2ogw doctor`."""
