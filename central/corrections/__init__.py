"""Hindsight, kept beside the records in a hash-chained ledger. docs/central/corrections.md gives its format."""
