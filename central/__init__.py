"""The server side: collector, store, methodologies and reports."""

from config.moved import keep_old_paths

keep_old_paths()
