"""Reads tables from instruments, historians and spreadsheets. docs/reference/logged-files.md gives the rules.

Whatever a file states about a value (unit, moisture basis, quality, tag or period) is either applied or
refused with a message. An ambiguous file is refused, and the message names the option to add. A file passes
through these stages:

1. From bytes to text. `content` unpacks the file, `encoding` finds its character encoding, and `workbook`
turns each sheet of a workbook into tab-separated text.

2. From text to a `Table` of unconverted cells. `reader` runs this stage: `layout` finds the separator
(`dialects`) and the header, `headings` builds each column's heading, and `body` reads the data rows.

3. From a table to a `MeasurementLog` (`log`). `shapes` and `time_groups` locate the quantities. `timing` and
`periods` give each row its start time, with the help of `time_layouts`, `time_columns`, `times` and
`local_time`. `metadata_columns` finds the columns that give qualities and units.

4. From a column to a `Series` of values. `numbers` and `qualities` read the cells, `heading_parser` reads the
stated unit, and `targets` and `converting` convert the values to the unit that the command needs.
`read_report` tells the user what was done.

`log_stream` reads a long file in chunks, `slots` places its rows in the gateway's sampling slots for a
replay, and `check_log` reads logs of zero and span checks.
"""

from drivers.tables.options import ReadOptions
from drivers.tables.reader import read_table
from drivers.tables.table import Table

__all__ = ["ReadOptions", "Table", "read_table"]
