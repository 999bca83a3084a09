"""Tables as instruments, historians and spreadsheets write them. See docs/reference/logged-files.md."""

from drivers.tables.options import ReadOptions
from drivers.tables.reader import read_table
from drivers.tables.table import Table

__all__ = ["ReadOptions", "Table", "read_table"]
