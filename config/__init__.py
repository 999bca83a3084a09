"""The gateway's site settings, and the helpers for units, times and numbers that all packages share.

`site` defines the site file as typed structs, with parts in `bus`, `mqtt` and `output`. `loader` reads the
file (`toml_file`), fills in device profiles (`profiles`), and checks that the settings agree with each other
(`consistency`, `formulas`). When the settings are reloaded, `changes` lists the differences and `identity`
follows each channel through a renaming.

The shared helpers are `units` and `unit_spellings`; `times`, `typed_times` and `dates`; and `numbers`, `text`
and `errors` for messages. `moved` lists the names of earlier releases, and `import_hook` keeps them working.
The folders `examples` and `device_profiles` hold the files that are shipped to users.
"""

from config.import_hook import keep_old_paths

keep_old_paths()
