"""The error that users see, and help with misspelt names."""

from collections.abc import Iterable


class InputError(Exception):
    """Bad usage, settings or input. Each line says where, what, and what to do. Exit status 2."""

    def __init__(self, *lines: str) -> None:
        super().__init__("\n".join(lines))
        self.lines = lines


def error_message(error: InputError | OSError) -> str:
    """Return the text that a user sees for bad input, or for a file that cannot be read or written."""
    if isinstance(error, InputError):
        return str(error)
    advice = "check the path, its permissions and the free space"
    return f"{error.filename or 'n2ogw'}: {error.strerror or error}; {advice}"


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    import difflib

    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f'did you mean "{by_folded[nearest[0]]}"?'
    if not by_folded:
        return "none is defined"
    names = list(by_folded.values())
    return "use one of " + ", ".join(names[:30]) + (", …" if len(names) > 30 else "")
