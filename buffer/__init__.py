"""The gateway's local storage: raw frames, raw blocks, the journal of signed records, and the logbook.

Each scan cycle gives one frame (`frames`), which is appended to a flat file (`frames_file`). At the end of an
averaging period, its frames are compressed into a raw block (`blocks`) and a signed record (`records`) is
added to the journal (`journal`). Blocks and records are kept in one SQLite file, the buffer (`store`). The
logbook is a JSON file (`logbook`) in the same folder (`data_folder`). `scrub` searches the buffer for damage,
and `salvage` rebuilds a damaged buffer. `backup` and `bundle` write data to files that can be carried
elsewhere.

docs/reference/storage.md describes the stored formats.
"""

from config.import_hook import keep_old_paths

keep_old_paths()
