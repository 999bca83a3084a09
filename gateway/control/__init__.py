"""The control socket, and what the daemon does for each request."""

from config.moved import old_names

__getattr__ = old_names(__name__)
