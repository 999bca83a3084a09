"""The findings that say what reprocessing did to a channel, or could not do."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from central.findings import Finding, Severity
from central.hours.stored.columns import about_hours
from central.plant.names import Integers, Mask

RECALIBRATED, FUNCTION_LOST = "recalibrated", "function_lost"
REAVERAGED, RENAMED = "averaged_again", "channel_renamed"
NO_BLOCK, BLOCK_ALTERED = "no_raw_block", "block_altered"
STOP_UNSEEN, STOP_UNCHECKED = "stop_unseen", "stop_unchecked"

_REMARKS: dict[str, tuple[Severity, str]] = {
    RECALIBRATED: (
        "note",
        "the logbook now names another QAL2 function than the records of {} did. It is applied.",
    ),
    FUNCTION_LOST: (
        "warning",
        "in {} no QAL2 function is applied, though the same register has one under an earlier name. Enter it "
        "again with `n2ogw qal2` at the gateway, from the time of the change.",
    ),
    REAVERAGED: (
        "note",
        "{} were averaged again from their samples, since the first rules gave a wrong mean.",
    ),
    RENAMED: ("note", "in {} the channel had another name. It is followed by its identity."),
    NO_BLOCK: (
        "warning",
        "the raw blocks of {} are needed and not here, so the values are estimated from the records' "
        "means, or count as missing. Bring the blocks with `n2ogw export bundle`.",
    ),
    STOP_UNSEEN: ("note", "the site sends no raw blocks, so the stop in {} cannot be checked against them."),
    STOP_UNCHECKED: (
        "warning",
        "one meter says that the plant was stopped in {}, and the raw blocks that show the others are "
        "not here. Bring them with `n2ogw export bundle`.",
    ),
    BLOCK_ALTERED: (
        "error",
        "the raw blocks of {} were altered, and are not used. Run `n2ogw central verify`.",
    ),
}


def remarks_of(flags: dict[str, Mask], starts: Integers) -> Iterator[Finding]:
    """Remove the marks of reprocessing from `flags`, and yield them as findings.

    Instruments with the same hours share a finding, unless the mark puts their values in doubt.
    """
    for mark, (severity, text) in _REMARKS.items():
        by_hours: defaultdict[tuple[bytes, str], list[str]] = defaultdict(list)
        for flag in sorted(flag for flag in flags if flag.startswith(f"{mark}:")):
            name = flag.partition(":")[2]
            instrument = name if mark in (NO_BLOCK, FUNCTION_LOST) else ""
            by_hours[flags.pop(flag).tobytes(), instrument].append(name)
        for (rows, instrument), names in by_hours.items():
            if len(hours := starts[np.frombuffer(rows, dtype=bool)]):
                yield about_hours(severity, mark, f"{', '.join(names)}: {text}", hours, instrument or None)
