"""What is wrong, and how `status` and the lamps show it."""

from config.moved import old_names

__getattr__ = old_names(__name__)
