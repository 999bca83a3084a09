"""The outside world as readings and switches."""

from config.moved import keep_old_paths

keep_old_paths()
