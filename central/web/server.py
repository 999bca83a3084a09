"""Serves the view until it is told to stop."""

import ssl
import threading
from collections.abc import Callable

from cheroot import wsgi
from cheroot.ssl.builtin import BuiltinSSLAdapter

from central.web.app import THREADS, make_app
from central.web.fleet import Fleet
from central.web.settings import WebSettings
from config.errors import InputError

_WARM_UP_S = 3  # a small store is then whole on the first page; a large one fills in


def serve(
    fleet: Fleet, settings: WebSettings, stop: threading.Event, listening: Callable[[str], None]
) -> None:
    server = wsgi.Server(
        (settings.host, settings.port), make_app(fleet, settings), THREADS, "n2ogw", request_queue_size=64
    )
    server.max_request_header_size = server.max_request_body_size = 16_384
    if settings.cert_file and settings.key_file:
        try:
            server.ssl_adapter = BuiltinSSLAdapter(
                settings.cert_file, settings.key_file, private_key_password=""
            )
        except (OSError, ssl.SSLError) as error:
            advice = (
                "check their paths and owner, and that they are PEM, belong together and have no passphrase"
            )
            raise InputError(
                f"web: cert_file and key_file cannot be used ({error.strerror}); {advice}"
            ) from None
    threading.Thread(target=fleet.keep_warm, args=(stop,), daemon=True).start()
    try:
        fleet.is_warm.wait(_WARM_UP_S)
        try:
            server.prepare()
        except OSError:
            where = f"{settings.host}, port {settings.port}"
            raise InputError(
                f"cannot listen on {where}; check the address, or choose another --port"
            ) from None
        threading.Thread(target=server.serve, daemon=True).start()
        host = settings.names[0] if settings.names and not settings.proxy else settings.host
        scheme = "https" if settings.cert_file else "http"
        listening(f"{scheme}://{f'[{host}]' if ':' in host else host}:{settings.port}/")
        stop.wait()
    finally:
        stop.set()
        server.stop()
