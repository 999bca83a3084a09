"""What every page of one gateway starts from."""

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
from central.web.trend import channel_units
from central.web.years import YearView
from config.errors import InputError, suggest
from config.times import epoch_seconds

Page = Callable[..., ResponseReturnValue]


def fleet() -> Fleet:
    own: Fleet = current_app.extensions["fleet"]
    return own


@dataclass(frozen=True)
class PageContext:
    row: OverviewRow
    glance: GatewaySummary

    @property
    def gateway(self) -> StoredGateway:
        return self.glance.gateway

    @property
    def zone(self) -> tzinfo:
        return self.gateway.plant.zone

    @property
    def whole(self) -> Span:
        return Span(*(self.gateway.span_s or (fleet().clock() - 1, fleet().clock())))

    @property
    def year_numbers(self) -> range:
        return range(year_of(self.whole.start_s, self.zone), year_of(self.whole.end_s - 1, self.zone) + 1)

    @property
    def times(self) -> dict[str, str]:
        """As the address has them, to be carried to the next."""
        return {key: request.args[key] for key in ("from", "to") if key in request.args}

    def latest(self, seconds: float) -> Span:
        return Span(self.whole.end_s - seconds, self.whole.end_s)

    def span(self, usual_s: float) -> Span:
        return span_from(request.args, self.zone, self.latest(min(usual_s, self.whole.seconds)))

    def year(self, number: int) -> YearView:
        return fleet().year(self.gateway, self.row.pulse.revision, number)

    def years(self, span: Span) -> list[YearView]:
        first, last = year_of(span.start_s, self.zone), year_of(span.end_s - 1e-3, self.zone)
        numbers = [number for number in self.year_numbers if first <= number <= last]
        return fleet().years(self.gateway, self.row.pulse.revision, numbers)

    def chosen_year(self) -> int:
        return int(choice("year", [str(number) for number in reversed(self.year_numbers)]))

    def link(self, endpoint: str, **query: Any) -> str:
        return url_for(endpoint, name=self.row.name, **query)

    def trend_link(self, name: str | None, start: str, end: str) -> str:
        """To a spell, with some time on either side. `name` is a channel, or one of central's names."""
        channel = name and self.gateway.plant.source_name(name)
        times = (min(max(epoch_seconds(own), self.whole.start_s), self.whole.end_s) for own in (start, end))
        span = Span(*times)
        span = span.scaled(max(2, DAY_S / span.seconds) if span.seconds else 1)
        return self.link(
            "pages.trend", channel=channel if channel in channel_units(self.gateway) else None, **span.query
        )

    def render(self, template: str, **values: Any) -> str:
        shared = {"visit": self, "row": self.row, "glance": self.glance, "gateway": self.gateway}
        return render_template(template, zone=self.zone, **shared, **values)


def choice(key: str, options: Collection[str]) -> str:
    """From the address; by default the first."""
    value = request.args.get(key) or next(iter(options), "")
    if options and value not in options:
        raise InputError(f'there is no {key} "{value[:80]}" here; {suggest(value[:80], options)}')
    return value


def of_gateway(gate: str) -> Callable[[Page], Page]:
    """Hands the page a Visit in place of the gateway's name, once the request has passed that gate."""

    def decorate(page: Page) -> Page:
        @wraps(page)
        def visited(name: str, **others: Any) -> ResponseReturnValue:
            with current_app.extensions[gate].passed():
                row = fleet().row(name)
                if row is None or row.glance is None:
                    raise NotFound("The store has no gateway of this name.")
                return page(PageContext(row, row.glance), **others)

        return visited

    return decorate
