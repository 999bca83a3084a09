"""The `n2ogw` command, and everything that only people run.

`start` is the entry point. `cli` has one module for each command or small family of commands, and these do
little more than read options and print. The larger jobs have packages of their own: `status`, `trend` and
`qal3` draw the technician's screens, `bus` and `doctor` examine a cabinet, and `pack` writes the verifier's
evidence. `simulator`, `demo` and `bench` run the product without hardware.
"""

from config.import_hook import keep_old_paths

keep_old_paths()
