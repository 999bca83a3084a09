"""Text helpers for messages: plurals, line wrapping, and the safe display of text that users entered."""


def counted(count: int, noun: str, singular_verb: str = "", plural_verb: str = "") -> str:
    """Return a count with its noun and an optional verb, such as "1 record is" or "1,200 records are"."""
    if count == 1:
        return f"1 {noun} {singular_verb}".rstrip()
    return f"{count:,} {noun}s {plural_verb}".rstrip()


def hanging_lines(label: str, text: str, width: int = 80) -> list[str]:
    """Return a label followed by wrapped text. Later lines are indented by the width of the label."""
    import textwrap

    first, *rest = textwrap.wrap(printable(text), width - len(label), break_on_hyphens=False) or [""]
    return [label + first, *(" " * len(label) + line for line in rest)]


def printable(text: str) -> str:
    """Replace non-printing characters by spaces, so that a user's text cannot control the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def spreadsheet_text(text: str) -> str:
    """Return a user's text for a CSV cell, escaped so that a spreadsheet does not run it as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{text}"
    return text
