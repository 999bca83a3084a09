"""The step from a sealed record to its figures in hindsight. docs/corrections.md specifies it."""
