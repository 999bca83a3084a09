"""What is kept: raw frames, sealed blocks, the journal and the logbook."""

from config.moved import keep_old_paths

keep_old_paths()
