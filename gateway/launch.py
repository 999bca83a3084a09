"""Starts the daemon in this process: sets up logging, and delays the import of `ssl` until TLS is used."""

import importlib
import logging
import os
import sys
from pathlib import Path
from types import ModuleType


def run_daemon(site_file: Path) -> None:
    """Run the gateway until it is stopped."""
    # paho imports `ssl` whether or not TLS is set, and OpenSSL takes 4.5 MiB.
    placeholder = _LazyModule("ssl")
    sys.modules.setdefault("ssl", placeholder)
    try:
        from gateway.daemon import Daemon
    finally:
        if sys.modules.get("ssl") is placeholder:
            del sys.modules["ssl"]
    timestamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # systemd adds its own
    logging.basicConfig(level=logging.INFO, format=f"{timestamp}%(levelname)s %(message)s")
    Daemon(site_file).run()


class _LazyModule(ModuleType):
    """A placeholder that imports the real module when one of its names is first used."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        if name.startswith("SSLWant") and "_ssl" not in sys.modules:
            return ()  # paho names these in `except` at every read, and nothing can raise them yet
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)
