"""The entry point of `n2ogw`.

Whatever the daemon imports stays in memory for years. So the systemd unit's command line, `run -c FILE`,
starts the daemon without importing click (1.4 MiB). Every other command line goes to `tools.cli`.
"""

import sys
from pathlib import Path

from config.errors import InputError, error_message


def main() -> None:
    """Run the command in `sys.argv`."""
    match sys.argv[1:]:
        case ["run", "-c" | "--config", site_file]:
            _start_daemon(Path(site_file))
        case _:
            from tools import cli

            cli.main()


def _start_daemon(site_file: Path) -> None:
    # Without `_hashlib`, SHA-256 is Python's built-in one, and OpenSSL (4.5 MiB) is loaded only for TLS.
    sys.modules.setdefault("_hashlib", None)  # type: ignore[arg-type]
    from gateway.launch import run_daemon

    try:
        run_daemon(site_file)
    except (InputError, OSError) as error:
        print(error_message(error), file=sys.stderr)
        sys.exit(2)
