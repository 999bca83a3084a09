"""Asks the instruments, on a fixed grid of time."""
