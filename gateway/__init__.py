"""The daemon: sampling, averaging, validation checks, uplink and control socket."""

from config.moved import keep_old_paths

keep_old_paths()
