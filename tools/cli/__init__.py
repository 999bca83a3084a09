"""The `n2ogw` command line.

`COMMANDS` names the module of each command, and `SECTIONS` arranges the commands in the help. A module is
imported only when its command runs, so a gateway needs none of central's libraries. This file also turns an
`InputError` or `OSError` into a message and exit status 2.

Most modules hold one command or a few related ones; `central.py` gathers those of the central server. The
others are shared: `site_file.py` and `logbook.py` serve the commands at the gateway, `central_options.py`
those at central, `source_options.py` the calculations, and `table_options.py` every command that reads a
table. `help.py` formats the help, `output.py` prints results, and `repeats.py` refuses repeated options.
"""

import importlib
import os
import sys

import click

from config.errors import InputError, error_message
from config.version import VERSION
from tools.cli.help import DocumentedGroup
from tools.cli.repeats import refuse_repeats

# A command's name -> its module in this package, its name in that module, and the first sentence of its help.
# The sentence is repeated here so that `n2ogw --help` imports no command.
COMMANDS = {
    "init": ("settings", "init", "Write an example site file (the gateway's settings), for you to edit."),
    "config": ("settings", "config", "Check the site file, or list the device profiles."),
    "run": ("daemon", "run", "Run the gateway in the foreground."),
    "status": ("status", "status", "Show the gateway's health and live values on one screen."),
    "watch": ("status", "watch", "Show the status screen, and keep it up to date."),
    "trend": ("trend", "trend", "Draw a chart of one or more channels over time."),
    "hours": ("history", "hours", "List the latest hourly records."),
    "events": ("history", "events", "List the latest events and logbook entries."),
    "alarm": ("alarm", "alarm", "List, acknowledge or shelve the gateway's alarms."),
    "reload": ("daemon", "reload", "Make the running gateway read its site file again."),
    "check": ("cabinet", "check", "Run a zero and span check now, and wait for the result."),
    "qal3": ("qal3", "qal3", "Show the QAL3 control charts, or add to the logbook."),
    "qal2": ("qal2", "qal2", "Show or enter the QAL2 calibration functions."),
    "equipment": ("equipment", "equipment", "Show or log equipment, calibrations and inspections."),
    "maintenance": ("cabinet", "maintenance", "Mark samples as taken during maintenance."),
    "shutdown": ("cabinet", "shutdown", "Declare a plant shutdown, or end it."),
    "leds": ("cabinet", "leds", "Show what the LEDs mean, or test them."),
    "clock": ("daemon", "clock", "Confirm the system time after a clock alarm."),
    "scan": ("bus", "scan", "Find the Modbus devices on a bus, and their line settings."),
    "read": ("bus", "read", "Read a device's registers, and show them in every data type and byte order."),
    "registers": ("registers", "registers", "Print the register map of the gateway's Modbus output."),
    "doctor": ("doctor", "doctor", "Check the installation: ports, devices, broker, clock and disk."),
    "export": ("export", "export", "Export the gateway's raw samples, hourly means or signed records."),
    "verify": (
        "verify",
        "verify",
        "Check the gateway's records, and recalculate every mean from the raw samples.",
    ),
    "resend": ("daemon", "resend", "Send stored records to the broker again."),
    "backup": ("backup", "backup", "Copy all of the gateway's data to one zip file."),
    "restore": ("backup", "restore", "Restore a backup into an empty data folder."),
    "replay": ("replay", "replay", "Calculate hourly records from a logged file, by the gateway's rules."),
    "inspect": ("inspect", "inspect", "Show how a CSV or xlsx file would be read."),
    "simulate": (
        "simulate",
        "simulate",
        "Simulate a plant's instruments as Modbus devices, to try the gateway without hardware.",
    ),
    "demo": ("demo", "demo", "Run the whole system on a simulated plant."),
    "central": ("central", "central", "Run the central server, and work with the records that it collects."),
    "plant": ("plant_file", "plant", "Write a blank plant file, or check one."),
    "calc": ("calc", "calc", "Calculate EU ETS, AM0034 or AM0051 results, and write reports."),
    "summary": (
        "summary",
        "summary",
        "Show tonnes, operating hours and data availability by day, month or year.",
    ),
    "ranges": ("calc", "ranges", "Derive the permitted operating ranges from historical campaigns."),
    "pack": ("pack", "pack", "Write a result and all its evidence into a folder, for a verifier."),
    "verify-pack": ("verify_pack", "verify", "Rebuild a pack from its evidence, and name every difference."),
    "check-script": (
        "verify_pack",
        "script",
        "Give the SHA-256 of this version's check.py, or write the script.",
    ),
    "estimate": (
        "estimate",
        "estimate",
        "Estimate a project's emission reductions, or size a sampling probe.",
    ),
    "example": ("calc", "example", "Write a synthetic plant's data, to try the calculations on."),
}
# The headings of `n2ogw --help`. Each command is listed under exactly one.
SECTIONS = {
    "Getting started": ("demo", "init", "example", "simulate"),
    "Instrument technician: set up a gateway": (
        "config",
        "scan",
        "read",
        "doctor",
        "run",
        "reload",
        "registers",
    ),
    "Instrument technician: daily operation": (
        "status",
        "watch",
        "trend",
        "hours",
        "events",
        "alarm",
        "maintenance",
        "shutdown",
        "leds",
        "clock",
    ),
    "Instrument technician: quality assurance (EN 14181)": ("check", "qal3", "qal2", "equipment"),
    "Gateway data": ("export", "resend", "backup", "restore", "replay"),
    "Central server": ("central",),
    "Carbon manager": ("plant", "calc", "summary", "ranges", "estimate", "inspect"),
    "Verifier, and evidence for the verifier": ("pack", "verify-pack", "check-script", "verify"),
}
# Libraries that only the "central" and "demo" extras install.
_MODULES_OF_EXTRAS = {
    "amqtt",
    "numpy",
    "scipy",
    "sqlalchemy",
    "jinja2",
    "matplotlib",
    "xlsxwriter",
    "psycopg",
    "apprise",
    "cheroot",
    "cryptography",
    "flask",
    "prometheus_client",
    "werkzeug",
}


class _LazyGroup(DocumentedGroup):
    """The top-level group. It imports commands on demand, and reports errors without a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        ctx.invoked_subcommand = cmd_name  # click would set it only after the import, which may fail
        module, attribute, _ = COMMANDS[cmd_name]
        command: click.Command = getattr(importlib.import_module(f"tools.cli.{module}"), attribute)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, arguments = super().resolve_command(ctx, args)
        refuse_repeats(ctx, name, command, arguments)
        return name, command, arguments

    def describe_command(self, name: str) -> str:
        _, _, description = COMMANDS[name]
        return description

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except InputError as error:
            message = str(error)
        except ModuleNotFoundError as error:
            if (error.name or "").partition(".")[0] not in _MODULES_OF_EXTRAS:
                raise
            extra = "demo" if ctx.invoked_subcommand == "demo" else "central"
            message = (
                f'this command needs the "{extra}" extra; in the checkout, run: pip install ".[{extra}]"'
            )
        except BrokenPipeError:
            # The program that reads our output, such as `head`, has closed the pipe. That is not an error.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except OSError as error:
            message = error_message(error)
        click.echo(message, err=True)
        raise click.exceptions.Exit(2)


@click.group(
    cls=_LazyGroup,
    sections=SECTIONS,
    examples=["n2ogw demo", "n2ogw status", "n2ogw calc eu-ets --example --html report.html"],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(VERSION)
def main() -> None:
    """n2ogw is a data acquisition and handling system (DAHS) for continuous emission monitoring (CEMS) of N2O
    at nitric acid plants.

    A gateway at the plant reads the instruments over Modbus and stores signed hourly records. A central
    server collects the records, and calculates emissions and emission reductions under EU ETS, AM0034 or
    AM0051.

    Exit status: 0 if all is well; 1 if the command found a fault in what it examined; 2 for a mistake in the
    command line, the settings or an input file.

    Run `n2ogw COMMAND --help` for a command's options and examples.
    """
