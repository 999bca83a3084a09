"""Reads back, verifies and replays what was recorded."""
