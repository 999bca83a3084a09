"""Hindsight, kept beside the records in a hash-chained ledger. docs/corrections.md gives its format."""
