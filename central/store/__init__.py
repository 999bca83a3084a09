"""Central's database, SQLite or PostgreSQL."""

from config.moved import old_names

__getattr__ = old_names(__name__)
