"""The corrections log: changes to a gateway's data that people enter later, kept beside the signed records.

A record is never edited. A correction is an entry in a hash-chained log, and `central.hours` applies it when
the hours are loaded. `entries` defines the entries, and `log` stores them and checks the chain.
docs/reference/central.md gives the format.
"""
