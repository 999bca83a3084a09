"""Where `n2ogw` begins. What the daemon loads stays in memory for years, so it loads only what it uses."""

import importlib
import logging
import os
import sys
from pathlib import Path
from types import ModuleType

from config.errors import InputError


def main() -> None:
    """The unit's own command line goes past click (1.4 MiB). Any other is click's."""
    match sys.argv[1:]:
        case ["run", "-c" | "--config", site_file]:
            # SHA-256 is then Python's own, and OpenSSL (4.5 MiB) is loaded only for TLS.
            sys.modules.setdefault("_hashlib", None)  # type: ignore[arg-type]
            try:
                run_daemon(Path(site_file))
            except (InputError, OSError) as error:
                print(in_words(error), file=sys.stderr)
                sys.exit(2)
        case _:
            importlib.import_module("tools.cli").main()


def in_words(error: InputError | OSError) -> str:
    if isinstance(error, InputError):
        return str(error)
    advice = "check the path, its permissions and the free space"
    return f"{error.filename or 'n2ogw'}: {error.strerror or error}; {advice}"


def run_daemon(site_file: Path) -> None:
    stand_in = _OnDemand("ssl")
    sys.modules.setdefault("ssl", stand_in)
    try:
        from gateway.daemon import Daemon
    finally:
        if sys.modules.get("ssl") is stand_in:
            del sys.modules["ssl"]
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # systemd adds its own
    logging.basicConfig(level=logging.INFO, format=f"{stamp}%(levelname)s %(message)s")
    Daemon(site_file).run()


class _OnDemand(ModuleType):
    """Stands for a module until something in it is needed."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        if name.startswith("SSLWant") and "_ssl" not in sys.modules:
            return ()  # paho names these in `except` at every read, and nothing can raise them yet
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)
