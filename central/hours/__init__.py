"""From files or the store to one prepared table of hours, which all calculations read.

`from_store.prepare_stored_hours` shows the stages in order. `journal` checks a gateway's signatures and reads its
records, with `stored/` for the details and the cache. `reprocessing/` brings each record up to the logbook and the
corrections, `scenarios` does that with and without each correction, and `assembly` adds the imports. The result is
a `values.Hours`, which `from_file` also makes from hours files. From there both take one path: `preparation` decides
whether the plant ran, excludes invalid values and makes wet ones dry, and gives a `prepared.PreparedHours`.
"""
