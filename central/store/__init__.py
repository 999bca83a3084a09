"""The store: central's database, in SQLite or PostgreSQL.

`database` opens it and provides transactions. `schema` defines its tables, `migration` upgrades a store of an
older schema, and `url` parses the database URL. The queries are in the packages that use the data.
"""
