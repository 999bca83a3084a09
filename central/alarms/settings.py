"""The `[alarms]` table of central's settings. docs/reference/central.md explains each key."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field, structs

from config.value_types import Positive, Text

Kind = Literal["silent", "failure", "check", "warning", "level", "cross_check", "outage", "certificate"]


class AlarmLimits(Struct, frozen=True, kw_only=True):
    """The alarm settings that can differ between gateways. None means that the general setting applies."""

    silent_minutes: Positive | None = None
    n2o_above_mg_nm3: Positive | None = None
    outage_hours: Annotated[int, Meta(ge=1, le=120)] | None = None
    ignore: tuple[Kind, ...] | None = None


_DEFAULTS = AlarmLimits(silent_minutes=30, outage_hours=96, ignore=("warning",))


class AlarmSettings(AlarmLimits, frozen=True, kw_only=True):
    """The whole `[alarms]` table: the general limits, delivery settings, and overrides for each gateway."""

    urls_file: Text | None = None
    state_file: Text | None = None
    every_seconds: Annotated[float, Meta(ge=0.1, le=600)] = 60.0
    view_url: Text | None = None
    gateway: dict[str, AlarmLimits] = field(default_factory=dict)

    def limits_of(self, gateway: str) -> AlarmLimits:
        """Return a gateway's limits. Its settings override the general ones, and those the defaults."""
        values = {}
        for layer in (_DEFAULTS, self, self.gateway.get(gateway, AlarmLimits())):
            for key in AlarmLimits.__struct_fields__:
                value = getattr(layer, key)
                if value is not None:
                    values[key] = value
        return structs.replace(_DEFAULTS, **values)
