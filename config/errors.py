"""The exception for bad input, and the suggestions that help a user with a misspelt name."""

from collections.abc import Iterable


class InputError(Exception):
    """Bad usage, settings or input. The command prints the message and exits with status 2.

    Each line says where the mistake is, what is wrong, and what to do.
    """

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
    """Return the advice for a message about an unknown name: the closest known name, or a list of them."""
    import difflib

    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f'did you mean "{by_folded[nearest[0]]}"?'
    if not by_folded:
        return "none is defined"
    names = list(by_folded.values())
    if len(names) > 30:
        names = [*names[:30], "…"]
    return "use one of " + ", ".join(names)
