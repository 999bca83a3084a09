"""What every command shares in writing results."""

import click
import msgspec

json_option = click.option("--json", "as_json", is_flag=True, help="Write the result as JSON.")


def print_json(value: object) -> None:
    click.echo(msgspec.json.format(msgspec.json.encode(value), indent=2))
