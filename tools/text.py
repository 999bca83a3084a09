"""Keeps users' text as text."""

from config.words import printable, spreadsheet_text

__all__ = ["printable", "spreadsheet_text"]
