"""Reads what the check needs from plant.toml. A person wrote that file, so the verifier reviews it."""

import codecs
import math
import re
import tomllib
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from central.recalculation.site import Json

MAY_BE_WET = ("n2o", "n2o_primary", "stack_flow", "reactor_gas_flow", "o2", "n2o_ndf")
_CONCENTRATIONS = ("n2o", "n2o_primary", "n2o_ndf")


class PlantFile:
    """The plant file's tables for one gateway, with its `[source.ID]` table applied.

    `typed_times` gives the ISO 8601 form of each time that the file writes in another way.
    """

    def __init__(self, pack: Path, gateway: str, typed_times: Json) -> None:
        data = (pack / "plant.toml").read_bytes()
        is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
        self.tables = tomllib.loads(re.sub(r"\r\n?", "\n", text).rstrip("\x1a"))
        self.source_names = list(self.tables.get("source", {}))
        for key, value in self.tables.get("source", {}).get(gateway or "hours", {}).items():
            shared = self.tables.get(key)
            self.tables[key] = shared | value if isinstance(shared, dict) else value
        self.general: Json = self.tables["plant"]
        self.eu_ets: Json = self.tables.get("eu_ets", {})
        self.columns: Json = self.tables.get("column", {})
        self.zone = _time_zone(self.general.get("time_zone", "UTC"))
        self._typed_times = typed_times

    def channel_of(self, name: str) -> str:
        """Return the gateway's channel from which a value is read."""
        channel = self.columns.get(name, {}).get("name")
        if name == "n2o_ndf" and not channel:
            windows = [campaign["ndf"] for campaign in self.tables.get("secondary_campaign", [])]
            channel = next(
                (ndf["channel"] for ndf in windows if isinstance(ndf, dict) and "channel" in ndf), None
            )
        return str(channel or name)

    def basis_of(self, name: str) -> str | None:
        """Return "wet" or "dry" for a gas, as the file states it, and None for any other value."""
        return self.columns.get(name, {}).get("basis", "dry") if name in MAY_BE_WET else None

    def year_of(self, time_ms: float) -> int:
        return datetime.fromtimestamp(time_ms / 1000, self.zone).year

    def span_ms(self, period: Json) -> tuple[float, float]:
        """Return a period's start and end in ms since 1970. A period with no end goes on for ever."""
        end_ms = self._time_ms(period["end"]) if "end" in period else math.inf
        return self._time_ms(period["start"]), end_ms

    def _time_ms(self, written: object) -> float:
        try:
            moment = datetime.fromisoformat(str(written))
        except ValueError:
            moment = datetime.fromisoformat(self._typed_times[str(written)])
        return 1000 * moment.replace(tzinfo=moment.tzinfo or self.zone).timestamp()

    def name_faults(self, method: str, names: Json) -> Iterator[str]:
        """Yield a message wherever pack.json reads a value otherwise than the plant file and methodology say."""
        for name, stated in names.items():
            least_coverage = {"eu-ets": 0.8, "am0051": 8 / 60 if name in _CONCENTRATIONS else None}.get(
                method
            )
            expected = self.channel_of(name), self.basis_of(name), least_coverage
            if (stated["channel"], stated["basis"], stated["least_coverage"]) != expected:
                yield f"pack.json does not read {name} as plant.toml and {method} say"


def _time_zone(name: str) -> tzinfo:
    try:
        return UTC if name == "UTC" else ZoneInfo(name)
    except ZoneInfoNotFoundError:
        raise ValueError(
            f'this Python does not know the time zone "{name}"; run `pip install tzdata`'
        ) from None
