"""`n2ogw plant init` and `plant check`: write a blank plant file, and check one."""

import time
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import click

from central.calculating.result import crediting_settings
from central.collecting.gateways import chosen_gateways
from central.methodologies import DAILY_METHOD, Method, methodology
from central.methods.eu_ets.definition import eu_settings
from central.methods.eu_ets.equations import gwp_of_year
from central.methods.eu_ets.years import gwp_in_use
from central.plant.file import load_plant
from central.plant.model import Plant
from central.plant.names import UNITS
from central.summary.calendar import year_of
from central.summary.plants import EVERY_GATEWAY, PlantFiles
from central.summary.stored import stored_gateway
from config.errors import InputError, suggest
from tools.cli.central_options import FILE, StoreLocation, find_store, has_default_settings
from tools.cli.help import DocumentedGroup
from tools.cli.output import json_option, print_json, print_lines


@click.group(cls=DocumentedGroup, examples=["n2ogw plant init", "n2ogw plant check plant.toml"])
def plant() -> None:
    """Write a blank plant file, or check one."""


@plant.command(examples=["n2ogw plant init plant1.toml"])
@click.argument("file", type=FILE, default="plant.toml")
def init(file: Path) -> None:
    """Write a blank plant file with comments, for you to fill in.

    FILE is the new file (default: plant.toml). No file is overwritten.
    """
    if file.exists():
        raise InputError(f"{file}: exists already; give another name")
    file.write_bytes((resources.files("config") / "examples" / "plant.toml").read_bytes())
    click.echo(
        f"Wrote {file}. Now fill it in, name it under [plants] in central.toml, and run `n2ogw plant check`."
    )


@plant.command(examples=["n2ogw plant check", "n2ogw plant check plant.toml"])
@click.argument("file", type=FILE, required=False)
@click.option(
    "-c", "--config", "settings_file", type=FILE, help="Central's settings file. [default: central.toml]"
)
@json_option
def check(file: Path | None, settings_file: Path | None, as_json: bool) -> None:
    """Check a plant file, and say what a report would still lack.

    Without FILE, it checks those that central.toml names, or else plant.toml. A file that central.toml names is
    also held against its gateways' channels.

    Exit status: 2 if a file has a mistake.
    """
    place = find_store(settings_file, None) if settings_file or has_default_settings() else None
    named = {place.plant_file(gateway) for gateway in place.settings.plants} if place else set()
    files = [file] if file else sorted(filter(None, named)) or [Path("plant.toml")]
    reports, lines = [], []
    for path in files:
        loaded = load_plant(path)
        methods = loaded.stated_methods or (DAILY_METHOD,)
        warnings = [warning for method in methods for warning in _method_warnings(loaded, method)]
        if place:
            warnings += _channel_warnings(place, path, methods)
        reports.append(
            {"file": str(path), "plant": loaded.general.name, "methods": methods, "warnings": warnings}
        )
        lines.append(
            f"{path} is valid: {loaded.general.name}, in {loaded.general.time_zone}, for {', '.join(methods)}."
        )
        lines += [f"warning: {warning}" for warning in warnings]
    if as_json:
        print_json({"files": reports})
    else:
        print_lines(lines)


def _method_warnings(loaded: Plant, method: Method) -> Iterator[str]:
    """Yield what a methodology's report would lack. Raise `InputError` if it cannot be calculated."""
    if methodology(method).credits:
        crediting_settings(loaded, method)
        if not loaded.campaigns_as("project"):
            yield f'{method} credits nothing until a [[campaign]] has role = "project".'
        keys = ("reference", "crediting_period", "ex_ante_tco2e_per_year")
        if lacking := [key for key in keys if not getattr(loaded.project, key)]:
            yield f"The {method} report lacks {', '.join(lacking)}. Give them under [project]."
        return
    settings, year = eu_settings(loaded), year_of(time.time(), loaded.zone)
    if gwp_in_use(loaded, year) != gwp_of_year(year):
        yield (
            f"The GWP is {gwp_in_use(loaded, year):g}, but the EU ETS prescribes {gwp_of_year(year):g} for {year}. "
            "Set gwp_by_year = true under [eu_ets]."
        )
    if lacking := settings.report.lacking():
        yield f"The annual report lacks {', '.join(lacking)}. Give them under [eu_ets.report]."
    if lacking := [key for key in ("required_tier", "uncertainty") if not getattr(settings, key)]:
        yield f"The annual report needs {' and '.join(lacking)} under [eu_ets], to show the tier."


def _channel_warnings(place: StoreLocation, path: Path, methods: tuple[Method, ...]) -> Iterator[str]:
    """Yield each required quantity that a gateway with this plant file neither measures nor has imports of."""
    try:
        store = place.open(read_only=True)
    except InputError as error:  # a plant file can be written before there is a store
        yield f"The channels are not checked: {error}"
        return
    with store:
        with store.reading() as db:
            known = list(chosen_gateways(db, None))
            for name in sorted(place.settings.plants.keys() - {*known, EVERY_GATEWAY}):
                if _is_same_file(place.plant_file(name), path):
                    yield f'[plants] names "{name}", which the store does not have; {suggest(name, known)}.'
            gateways = [name for name in known if _is_same_file(place.plant_file(name), path)]
        for name in gateways:
            stored = stored_gateway(store, PlantFiles({}), name, time.time())
            channels = {channel for site in stored.sites.values() for channel in site.all_channels}
            source = load_plant(path).for_source(name)
            present = {*stored.imported, *(key for key in UNITS if source.source_name(key) in channels)}
            for method in methods if present else ():
                rules = methodology(method)
                for missing in [key for key in rules.columns(source)[0] if key not in present]:
                    if missing in rules.stand_ins and present.issuperset(rules.stand_ins[missing]):
                        continue
                    advice = f"Name its channel under [column.{missing}], or {rules.advice.get(missing, 'import it')}"
                    yield f"{method} needs {missing}, which {name} does not have. {advice}."


def _is_same_file(one: Path | None, other: Path) -> bool:
    return one is not None and one.resolve() == other.resolve()
