"""The `n2ogw` command. Each command's module is imported only when it runs."""

import importlib
import os
import sys

import click

from config.errors import InputError, error_message
from config.version import VERSION
from tools.cli.repeats import refuse_repeats

# name: (module in this package, attribute, line in the help)
COMMANDS = {
    "init": ("settings", "init", "Write a commented example of the site settings."),
    "config": ("settings", "config", "Check the site settings, or list the device profiles."),
    "run": ("daemon", "run", "Run the gateway in the foreground."),
    "status": ("status", "status", "Show health and live values on one screen."),
    "watch": ("status", "watch", "Keep the status screen live."),
    "trend": ("trend", "trend", "Draw channels over the last hour, day or month."),
    "hours": ("history", "hours", "List the latest hourly records."),
    "events": ("history", "events", "List the latest events and logbook entries."),
    "alarm": ("alarm", "alarm", "List, acknowledge or shelve alarms."),
    "reload": ("daemon", "reload", "Have the gateway read its settings again."),
    "check": ("cabinet", "check", "Do a validation check now."),
    "qal3": ("qal3", "qal3", "Show the control charts; log checks, adjustments and notes."),
    "qal2": ("qal2", "qal2", "Show or enter a calibration function."),
    "equipment": ("equipment", "equipment", "Show or log the analyser's and the cell's identity."),
    "maintenance": ("cabinet", "maintenance", "Mark samples as taken during maintenance."),
    "shutdown": ("cabinet", "shutdown", "Declare a plant shutdown, or end it."),
    "leds": ("cabinet", "leds", "Print the LED legend, or test the lamps."),
    "clock": ("daemon", "clock", "Accept a system time that the gateway doubts."),
    "scan": ("bus", "scan", "Find the devices on a bus."),
    "read": ("bus", "read", "Show registers in every type and byte order."),
    "registers": ("registers", "registers", "Print the register map of the Modbus output."),
    "doctor": ("doctor", "doctor", "Check ports, devices, broker, certificates, clock and disk."),
    "export": ("export", "export", "Write raw samples, records, hourly means or a bundle."),
    "verify": ("verify", "verify", "Check chain and signatures, and work out every mean again."),
    "resend": ("daemon", "resend", "Send records to the broker again."),
    "backup": ("backup", "backup", "Copy all data to one file, while running."),
    "restore": ("backup", "restore", "Put a backup into an empty data folder."),
    "replay": ("replay", "replay", "Average a logged file."),
    "inspect": ("inspect", "inspect", "Show how a table would be read."),
    "simulate": ("simulate", "simulate", "Serve a simulated plant or a logged file as Modbus devices."),
    "demo": ("demo", "demo", "Run the whole chain on a simulated plant."),
    "central": ("central", "central", "Collect, import, inspect and verify records at the server."),
    "calc": ("calc", "calc", "Calculate AM0034, AM0051 or EU ETS results and write reports."),
    "summary": ("summary", "summary", "Give tonnes, hours run and availability by day or month."),
    "ranges": ("calc", "ranges", "Derive permitted ranges from historical campaigns."),
    "pack": ("pack", "pack", "Write a result and its evidence for a verifier."),
    "estimate": ("estimate", "estimate", "Give ex-ante reductions, or a probe's holes."),
    "example": ("calc", "example", "Write a synthetic plant to try the calculations on."),
}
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


class _LazyGroup(click.Group):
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
        found = super().resolve_command(ctx, args)
        refuse_repeats(ctx, *found)
        return found

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, line) for name, (_, _, line) in COMMANDS.items()])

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
            # The reader, such as `head`, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except OSError as error:
            message = error_message(error)
        click.echo(message, err=True)
        raise click.exceptions.Exit(2)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION)
def main() -> None:
    """N2O emission data logger for nitric acid plants.

    Exit status: 0 fine, 1 the thing examined is at fault, 2 bad usage, settings or input.
    """
