"""The hourly values that calculations start from, read from files or from the store."""

from config.moved import old_names

__getattr__ = old_names(__name__)
