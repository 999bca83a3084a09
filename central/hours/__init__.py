"""Builds the prepared table of hours, which all calculations read, from the store or from hours files.

`from_store.prepare_stored_hours` shows the stages in order. `journal` checks a gateway's signatures and reads
its records; the details and the cache are in `stored/`. `reprocessing/` applies the logbook and the
corrections to each record, `scenarios` does that with and without each correction, and `assembly` adds the
imports. The result is a `values.Hours`, which `from_file` can also build from hours files. From there both
sources take the same path: `preparation` decides whether the plant ran, excludes invalid values, converts wet
values to dry, and returns a `prepared.PreparedHours`. `trail` can build the hours again without what people
did to them.
"""
