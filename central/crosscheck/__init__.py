"""The instruments check one another. Nothing here does I/O, or changes a value."""
