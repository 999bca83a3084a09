"""A throw-away PostgreSQL cluster on a Unix socket, for the benchmark and the tests."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Self

_ACCOUNT = "postgres"


def find_programs() -> Path | None:
    """The folder with initdb, which Debian keeps off the PATH."""
    initdb = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None) or shutil.which("initdb")
    return Path(initdb).resolve().parent if initdb else None


class Cluster:
    """It listens on no port, and its folder is closed to other users."""

    def __init__(self, programs: Path, durable: bool) -> None:
        self._programs, self._durable = programs, durable
        self._user = _ACCOUNT if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        self._databases = 0

    def __enter__(self) -> Self:
        self._folder = Path(tempfile.mkdtemp(prefix="n2ogw-pg-"))
        try:
            if self._user:
                shutil.chown(self._folder, self._user)
            self._run(
                "initdb", "-D", "data", "-U", _ACCOUNT, "-A", "trust", "-E", "UTF8", "--no-locale", "-N"
            )
            self.start()
        except BaseException:
            shutil.rmtree(self._folder)
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self.stop()
        finally:
            shutil.rmtree(self._folder)

    def start(self) -> None:
        options = f"-k '{self._folder}' -c listen_addresses='' -c fsync={'on' if self._durable else 'off'}"
        self._run("pg_ctl", "start", "-w", "-D", "data", "-l", "log", "-o", options)

    def stop(self) -> None:
        self._run("pg_ctl", "stop", "-w", "-D", "data", "-m", "fast")

    def new_database(self, encoding: str = "UTF8") -> str:
        """The URL of an empty one."""
        self._databases += 1
        name = f"central{self._databases}"
        self._client("createdb", "-T", "template0", "-E", encoding, name)
        return f"postgresql://{_ACCOUNT}@/{name}?host={self._folder}"

    def dump(self, url: str) -> None:
        self._client("pg_dump", "-Fc", "-f", "dump", url)

    def restore(self, url: str) -> None:
        """Puts the last dump back."""
        self._client("pg_restore", "--clean", "--single-transaction", "-d", url, "dump")

    def _client(self, program: str, *arguments: str) -> None:
        self._run(program, "-h", str(self._folder), "-U", _ACCOUNT, *arguments)

    def _run(self, program: str, *arguments: str) -> None:
        # PGHOST, PGPORT and the like belong to some other server.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
        command = [str(self._programs / program), *arguments]
        result = subprocess.run(
            command, cwd=self._folder, user=self._user, env=environment, capture_output=True, text=True
        )
        if result.returncode:
            raise OSError(f"{program} failed: {result.stderr.strip()}")
