"""Builds the Flask application: routes, template filters, static files, error pages and response headers."""

import gzip
import hashlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from flask import Flask, Response, render_template, request, url_for
from jinja2 import StrictUndefined
from werkzeug.exceptions import BadRequest, HTTPException, NotFound, ServiceUnavailable

from central.reports.local_times import with_local_times
from central.store.database import StoreError
from central.summary.output import lowest_availability
from central.web import formatting
from central.web.access import AccessControl, ConcurrencyLimit
from central.web.downloads import downloads
from central.web.fleet import Fleet, period_contains
from central.web.history_pages import history
from central.web.metrics import metrics
from central.web.pages import pages
from central.web.settings import WebSettings
from config.errors import InputError
from config.numbers import format_availability
from config.text import counted
from config.times import epoch_seconds, iso_utc, local_text

THREADS = 16  # more than the concurrency limits allow to run and wait together
_MIME_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_SECURITY_HEADERS = {
    # Plotly needs inline styles. Inline scripts, and anything from another host, are forbidden.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "object-src 'none'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
}
_COMPRESS_ABOVE_BYTES = 2000


def make_app(fleet: Fleet, settings: WebSettings) -> Flask:
    """Return the web view as a WSGI application."""
    app = Flask(__name__, static_folder=None)
    app.extensions |= {
        "fleet": fleet,
        "pages": ConcurrencyLimit(running=2, waiting=6),
        "downloads": ConcurrencyLimit(running=1, waiting=2),
    }
    app.before_request(AccessControl(settings).check)
    for blueprint in (pages, history, downloads):
        app.register_blueprint(blueprint)
    app.get("/metrics")(metrics)
    app.get("/assets/<name>", endpoint="asset")(_serve_asset)
    app.after_request(_add_headers_and_compress)
    app.register_error_handler(HTTPException, _error_page)
    app.register_error_handler(InputError, _input_error_page)

    jinja = app.jinja_env
    jinja.undefined, jinja.trim_blocks, jinja.lstrip_blocks = StrictUndefined, True, True
    jinja.filters |= {
        "number": formatting.number,
        "duration": formatting.duration,
        "words": formatting.key_as_text,
    }
    jinja.filters |= {
        "percent": format_availability,
        "local": local_text,
        "local_times": with_local_times,
        "seconds": epoch_seconds,
        "iso": iso_utc,
    }
    jinja.globals |= {
        "asset": _asset_url,
        "period_contains": period_contains,
        "lowest_availability": lowest_availability,
        "counted": counted,
    }
    jinja.globals["clock"] = fleet.clock
    return app


@cache
def _asset_paths() -> dict[str, Path]:
    """Return the static files by name. Plotly's script is taken from its package without importing that."""
    plotly = find_spec("plotly")
    if plotly is None or plotly.origin is None:
        raise InputError(
            'the web view needs the "central" extra; in the checkout, run: pip install ".[central]"'
        )
    static_files = Path(__file__).with_name("static").iterdir()
    return {
        path.name: path
        for path in (*static_files, Path(plotly.origin).parent / "package_data" / "plotly.min.js")
    }


@cache
def _asset_digest(name: str) -> str:
    return hashlib.sha256(_asset_paths()[name].read_bytes()).hexdigest()[:12]


def _asset_url(name: str) -> str:
    return url_for("asset", name=name, v=_asset_digest(name))


@cache
def _compressed_asset(name: str) -> bytes:
    return gzip.compress(_asset_paths()[name].read_bytes(), 5)


def _serve_asset(name: str) -> Response:
    if (path := _asset_paths().get(name)) is None:
        raise NotFound
    if request.accept_encodings["gzip"] > 0:
        response = Response(_compressed_asset(name), mimetype=_MIME_TYPES[path.suffix])
        response.content_encoding = "gzip"
    else:
        response = Response(path.read_bytes(), mimetype=_MIME_TYPES[path.suffix])
    # The URL contains a hash of the file, so the browser may cache it for a year.
    response.headers["Cache-Control"] = "private, max-age=31536000, immutable"
    return response


def _add_headers_and_compress(response: Response) -> Response:
    response.headers.update(_SECURITY_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")
    response.vary.add("Accept-Encoding")
    can_compress = not (response.direct_passthrough or response.content_encoding)
    if can_compress and request.accept_encodings["gzip"] and len(response.data) > _COMPRESS_ABOVE_BYTES:
        response.data = gzip.compress(response.data, 3)
        response.content_encoding = "gzip"
    return response


def _error_page(error: HTTPException) -> Response:
    headers = [(key, value) for key, value in error.get_headers() if key != "Content-Type"]
    return Response(render_template("error.html", error=error), error.code, headers)


def _input_error_page(error: InputError) -> Response:
    kind = ServiceUnavailable if isinstance(error, StoreError) else BadRequest
    return _error_page(kind(str(error)))
