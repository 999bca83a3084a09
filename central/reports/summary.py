"""What every form of a report opens with."""

from typing import NamedTuple

from central.calculating.result import Result
from central.methodologies import part_of
from central.reports.tables import Table, as_lines

SYNTHETIC = "Synthetic data: these figures were generated, not measured."


class Headline(NamedTuple):
    label: str
    value: str
    unit: str = ""
    alarming: bool = False


class Summary(NamedTuple):
    title: str
    headlines: list[Headline]
    table: Table


def summarise(result: Result) -> Summary:
    summary: Summary = part_of(result.method, "summarise")(result)
    return summary


def summary_lines(result: Result) -> list[str]:
    summary = summarise(result)
    return [
        f"{result.plant}: {summary.title}",
        *([SYNTHETIC] if result.synthetic else []),
        "",
        *(f"{line.label}: {line.value} {line.unit}".rstrip() for line in summary.headlines),
        "",
        *as_lines(summary.table),
        "",
        "Hours: " + ", ".join(f"{count:,} {fate.replace('_', ' ')}" for fate, count in result.fates.items()),
        *(f"{finding.severity}: {finding.message}" for finding in result.findings),
        "",
        "Choices: " + ", ".join(choice.key for choice in result.choices),
        *(f"SHA-256 of {name}: {digest}" for name, digest in result.inputs.items()),
    ]
