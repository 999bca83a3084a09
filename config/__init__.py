"""The typed site settings, their loader, and commented example files."""

from config.moved import keep_old_paths

keep_old_paths()
