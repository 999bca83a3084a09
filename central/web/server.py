"""Runs the web view in the Cheroot HTTP server, with TLS if it is configured."""

import ssl
import threading
from collections.abc import Callable

from cheroot import wsgi
from cheroot.ssl.builtin import BuiltinSSLAdapter

from central.web.app import THREADS, make_app
from central.web.fleet import Fleet
from central.web.settings import WebSettings
from config.errors import InputError

# How long to wait for the first results. That is enough for a small store; a large one is completed later.
_WARM_UP_S = 3


def serve(
    fleet: Fleet, settings: WebSettings, stop: threading.Event, listening: Callable[[str], None]
) -> None:
    """Serve the view until `stop` is set. `listening` is called with the URL once the port is open."""
    server = wsgi.Server(
        (settings.host, settings.port), make_app(fleet, settings), THREADS, "n2ogw", request_queue_size=64
    )
    server.max_request_header_size = server.max_request_body_size = 16_384
    if settings.cert_file and settings.key_file:
        server.ssl_adapter = _tls_adapter(settings.cert_file, settings.key_file)
    threading.Thread(target=fleet.keep_up_to_date, args=(stop,), daemon=True).start()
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
        listening(_url(settings))
        stop.wait()
    finally:
        stop.set()
        server.stop()


def _tls_adapter(cert_file: str, key_file: str) -> BuiltinSSLAdapter:
    try:
        return BuiltinSSLAdapter(cert_file, key_file, private_key_password="")
    except (OSError, ssl.SSLError) as error:
        advice = "check their paths and owner, and that they are PEM, belong together and have no passphrase"
        raise InputError(f"web: cert_file and key_file cannot be used ({error.strerror}); {advice}") from None


def _url(settings: WebSettings) -> str:
    host = settings.names[0] if settings.names and not settings.proxy else settings.host
    if ":" in host:  # an IPv6 address
        host = f"[{host}]"
    scheme = "https" if settings.cert_file else "http"
    return f"{scheme}://{host}:{settings.port}/"
