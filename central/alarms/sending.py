"""Sends notifications by e-mail, chat or webhook, through the Apprise library.

Apprise URLs contain passwords and tokens. Messages therefore name a service only by its line number and URL
scheme.
"""

import hashlib
import logging
from dataclasses import dataclass
from pathlib import Path

import apprise

from central.alarms.state import Notification
from config.errors import InputError

_TIMEOUT_SECONDS = 30

# Apprise quotes URLs, tokens and servers' answers in its log, and so do the libraries that it uses.
for _name in ("apprise", "urllib3", "requests"):
    logging.getLogger(_name).propagate = False
    logging.getLogger(_name).addHandler(logging.NullHandler())


@dataclass(frozen=True)
class NotificationService:
    """One destination for notifications: a line of the URLs file."""

    name: str  # for messages, such as "line 2 (mailto)"
    digest: str  # a hash of the URL, which identifies the service in the state file
    _sender: apprise.Apprise

    def send(self, message: Notification) -> bool:
        """Send a message, cut to the length that the service allows. Return whether it was accepted."""
        kind = apprise.NotifyType.SUCCESS if message.is_good_news else apprise.NotifyType.FAILURE
        # Declared as plain text, so that Apprise escapes it for a service that takes HTML or Markdown.
        result = self._sender.notify(
            message.body[: self._sender[0].body_maxlen],
            message.title,
            kind,
            apprise.NotifyFormat.TEXT.value,
            timeout=_TIMEOUT_SECONDS,
        )
        return bool(result)


def load_services(path: Path) -> list[NotificationService]:
    """Read the URLs file: one Apprise URL on each line. A line that starts with `#` is a comment."""
    lines = _read_lines(path)
    services = {}
    asset = apprise.AppriseAsset(app_id="n2ogw", app_desc="n2ogw", image_url_mask="", image_url_logo="")
    for number, url in enumerate(map(str.strip, lines), 1):
        if not url or url.startswith("#"):
            continue
        sender = apprise.Apprise(asset=asset)
        if not sender.add(url) or len(sender) != 1:
            raise InputError(
                f"{path}: line {number} is not one URL that Apprise knows; "
                "docs/central/alarms.md has examples"
            )
        digest = hashlib.sha256(url.encode()).hexdigest()[:16]
        scheme = url.partition(":")[0]
        services[digest] = NotificationService(f"line {number} ({scheme})", digest, sender)
    if not services:
        raise InputError(f"{path}: holds no URL; write one for each service, a line each")
    return list(services.values())


def _read_lines(path: Path) -> list[str]:
    """Read a text file in UTF-8, or in UTF-16 if it starts with that byte order mark."""
    try:
        data = path.read_bytes()
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return data.decode(encoding).splitlines()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check path and owner") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8 text; save it as UTF-8") from None
