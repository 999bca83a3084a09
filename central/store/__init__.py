"""Central's database, SQLite or PostgreSQL."""
