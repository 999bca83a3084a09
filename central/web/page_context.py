"""The data and helpers that all pages of one gateway share, and the decorator that provides them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import tzinfo
from functools import wraps
from typing import Any

from flask import current_app, render_template, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import NotFound

from central.summary.calendar import year_of
from central.summary.stored import StoredGateway
from central.web.fleet import Fleet, GatewaySummary, OverviewRow
from central.web.span import DAY_S, Span, span_from
from central.web.trend import channel_label, channel_units
from central.web.years import YearView
from config.errors import InputError, suggest
from config.times import epoch_seconds

Page = Callable[..., ResponseReturnValue]


def fleet() -> Fleet:
    """Return the current application's cache of results."""
    app_fleet: Fleet = current_app.extensions["fleet"]
    return app_fleet


@dataclass(frozen=True)
class PageContext:
    """One request for a gateway's page: the gateway's results, the choices in the URL, and links."""

    row: OverviewRow
    glance: GatewaySummary  # the same as `row.glance`, but never None

    @property
    def gateway(self) -> StoredGateway:
        return self.glance.gateway

    @property
    def zone(self) -> tzinfo:
        return self.gateway.plant.zone

    @property
    def whole(self) -> Span:
        """The time that all of the gateway's data cover. Without data, it is the last second."""
        return Span(*(self.gateway.span_s or (fleet().clock() - 1, fleet().clock())))

    @property
    def year_numbers(self) -> range:
        """The local calendar years from the gateway's first data to its last."""
        return range(year_of(self.whole.start_s, self.zone), year_of(self.whole.end_s - 1, self.zone) + 1)

    @property
    def times(self) -> dict[str, str]:
        """The URL's `from` and `to` parameters, to pass on to links."""
        return {key: request.args[key] for key in ("from", "to") if key in request.args}

    @property
    def overlay(self) -> dict[str, str]:
        """The URL's `with` parameter, which names a second channel, to pass on to links."""
        return {"with": request.args["with"]} if request.args.get("with") else {}

    def label(self, channel: str) -> str:
        """Return what people call a channel."""
        return channel_label(self.gateway, channel)

    def latest(self, seconds: float) -> Span:
        """Return the time range of this length that ends with the gateway's last data."""
        return Span(self.whole.end_s - seconds, self.whole.end_s)

    def span(self, usual_s: float) -> Span:
        """Return the time range in the URL. The default is the last `usual_s` seconds of data."""
        return span_from(request.args, self.zone, self.latest(min(usual_s, self.whole.seconds)))

    def year(self, number: int) -> YearView:
        """Return the gateway's results for a calendar year."""
        return fleet().year(self.gateway, self.row.pulse.revision, number)

    def years(self, span: Span) -> list[YearView]:
        """Return the results of each year that overlaps both the time range and the gateway's data."""
        first, last = year_of(span.start_s, self.zone), year_of(span.end_s - 1e-3, self.zone)
        numbers = [number for number in self.year_numbers if first <= number <= last]
        return fleet().years(self.gateway, self.row.pulse.revision, numbers)

    def chosen_year(self) -> int:
        """Return the year in the URL, or else the latest year with data."""
        return int(choice("year", [str(number) for number in reversed(self.year_numbers)]))

    def link(self, endpoint: str, **query: Any) -> str:
        """Return the URL of another page of this gateway."""
        return url_for(endpoint, name=self.row.name, **query)

    def trend_link(self, name: str | None, start: str, end: str) -> str:
        """Return the URL of the trend of a period, with some time on either side.

        `name` is a channel or one of central's names. `start` and `end` are in ISO 8601.
        """
        channel = name and self.gateway.plant.source_name(name)
        if channel not in channel_units(self.gateway):
            channel = None
        span = Span(self._clamp_to_data(start), self._clamp_to_data(end))
        factor = max(2, DAY_S / span.seconds) if span.seconds else 1
        return self.link("pages.trend", channel=channel, **span.scaled(factor).query)

    def _clamp_to_data(self, iso_time: str) -> float:
        return min(max(epoch_seconds(iso_time), self.whole.start_s), self.whole.end_s)

    def render(self, template: str, **values: Any) -> str:
        """Render a template with `values` and with the variables that every gateway page uses."""
        shared = {"page": self, "row": self.row, "summary": self.glance, "gateway": self.gateway}
        return render_template(template, zone=self.zone, **shared, **values)


def choice(key: str, options: Collection[str]) -> str:
    """Return a URL parameter that must be one of `options`. The default is the first option, or ""."""
    value = request.args.get(key) or next(iter(options), "")
    if options and value not in options:
        raise InputError(f'there is no {key} "{value[:80]}" here; {suggest(value[:80], options)}')
    return value


def with_page_context(gate: str) -> Callable[[Page], Page]:
    """Return a decorator that passes a view a `PageContext` in place of the gateway's name.

    `gate` names the concurrency limit under which the view runs: "pages" or "downloads".
    """

    def decorate(view: Page) -> Page:
        @wraps(view)
        def view_with_context(name: str, **url_values: Any) -> ResponseReturnValue:
            with current_app.extensions[gate].slot():
                row = fleet().row(name)
                if row is None or row.glance is None:
                    raise NotFound("The store has no gateway of this name.")
                return view(PageContext(row, row.glance), **url_values)

        return view_with_context

    return decorate
