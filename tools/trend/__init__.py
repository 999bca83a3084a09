"""Channels over time, for the terminal."""
