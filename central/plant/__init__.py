"""The plant file, and the names that central understands."""
