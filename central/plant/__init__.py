"""The plant file, and the names that central understands."""

from config.moved import old_names

__getattr__ = old_names(__name__)
