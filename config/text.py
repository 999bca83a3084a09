"""Wording that messages share, and what keeps users' text as text."""


def counted(count: int, noun: str, singular_verb: str = "", plural_verb: str = "") -> str:
    """As in "1 record is" and "1,200 records are"."""
    words = f"1 {noun} {singular_verb}" if count == 1 else f"{count:,} {noun}s {plural_verb}"
    return words.rstrip()


def hanging_lines(label: str, text: str, width: int = 80) -> list[str]:
    """Users' text after a label, folded to lie under itself."""
    import textwrap

    first, *rest = textwrap.wrap(printable(text), width - len(label), break_on_hyphens=False) or [""]
    return [label + first, *(" " * len(label) + line for line in rest)]


def printable(text: str) -> str:
    """Users' text without the control characters that would steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def spreadsheet_text(text: str) -> str:
    """Users' text for a CSV cell, kept from being run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
