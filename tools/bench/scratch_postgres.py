"""A temporary PostgreSQL cluster on a Unix socket, for the benchmarks and the tests."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Self

_ACCOUNT = "postgres"


def find_programs() -> Path | None:
    """Return the folder with initdb, which Debian keeps off the PATH. None if it is not installed."""
    initdb = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None) or shutil.which("initdb")
    return Path(initdb).resolve().parent if initdb else None


class Cluster:
    """A PostgreSQL cluster that exists for the duration of a `with` block.

    It listens on no TCP port, and other users cannot open its folder. `durable` turns fsync on.
    """

    def __init__(self, programs: Path, durable: bool) -> None:
        self._programs = programs
        self._durable = durable
        self._user = _ACCOUNT if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        self._database_count = 0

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
        fsync = "on" if self._durable else "off"
        options = f"-k '{self._folder}' -c listen_addresses='' -c fsync={fsync}"
        self._run("pg_ctl", "start", "-w", "-D", "data", "-l", "log", "-o", options)

    def stop(self) -> None:
        self._run("pg_ctl", "stop", "-w", "-D", "data", "-m", "fast")

    def new_database(self, encoding: str = "UTF8") -> str:
        """Create an empty database, and return its URL."""
        self._database_count += 1
        name = f"central{self._database_count}"
        self._run_client("createdb", "-T", "template0", "-E", encoding, name)
        return f"postgresql://{_ACCOUNT}@/{name}?host={self._folder}"

    def dump(self, url: str) -> None:
        """Back up a database to a file in the cluster's folder, for `restore`."""
        self._run_client("pg_dump", "-Fc", "-f", "dump", url)

    def restore(self, url: str) -> None:
        """Replace the contents of a database with the last dump."""
        self._run_client("pg_restore", "--clean", "--single-transaction", "-d", url, "dump")

    def _run_client(self, program: str, *arguments: str) -> None:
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
