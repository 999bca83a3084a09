"""The findings that say what reprocessing did to a channel, or could not do.

The reprocessor puts marks on a record's channels. A mark is the code of a finding. It travels with the hour
as a flag such as "recalibrated:n2o", until `reprocessing_findings` turns it into the finding.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from central.findings import Finding, Severity
from central.hours.stored.columns import finding_about_hours
from central.plant.names import Integers, Mask

RECALIBRATED = "recalibrated"
FUNCTION_LOST = "function_lost"
REAVERAGED = "averaged_again"
RENAMED = "channel_renamed"
NO_BLOCK = "no_raw_block"
BLOCK_ALTERED = "block_altered"
STOP_UNSEEN = "stop_unseen"
STOP_UNCHECKED = "stop_unchecked"

# In each message, {} is replaced by a description of the hours.
_SEVERITY_AND_MESSAGE: dict[str, tuple[Severity, str]] = {
    RECALIBRATED: (
        "note",
        "for {}, the logbook's QAL2 function differs from the one in the records. The logbook's is applied.",
    ),
    FUNCTION_LOST: (
        "warning",
        "in {} no QAL2 function is applied, though the same register has one under an earlier name.",
    ),
    REAVERAGED: (
        "note",
        "{} were recalculated from their samples, because averaging rules version 1 gave a wrong mean.",
    ),
    RENAMED: ("note", "in {} the channel had another name. It is followed by its identity."),
    NO_BLOCK: (
        "warning",
        "the raw blocks of {} are needed but are not in the store, so the values are estimated from the "
        "records' means, or count as missing.",
    ),
    STOP_UNSEEN: ("note", "the site sends no raw blocks, so the stop in {} cannot be checked against them."),
    STOP_UNCHECKED: (
        "warning",
        "one meter shows a stop in {}, and the raw blocks with the other instruments' readings are not in "
        "the store.",
    ),
    BLOCK_ALTERED: (
        "error",
        "the raw blocks of {} were altered, and are not used.",
    ),
}
_TRANSFER_BLOCKS = "Transfer the blocks from the gateway with `n2ogw export bundle`."
_ACTIONS = {
    FUNCTION_LOST: "Enter it again with `n2ogw qal2` at the gateway, from the time of the change.",
    NO_BLOCK: _TRANSFER_BLOCKS,
    STOP_UNCHECKED: _TRANSFER_BLOCKS,
    BLOCK_ALTERED: "Run `n2ogw central verify`",
}


def reprocessing_findings(flags: dict[str, Mask], starts: Integers) -> Iterator[Finding]:
    """Remove the marks of reprocessing from `flags`, and yield them as findings.

    Instruments with the same hours share a finding, unless the mark makes their values suspect.
    """
    for mark, (severity, text) in _SEVERITY_AND_MESSAGE.items():
        names_by_hours: defaultdict[tuple[bytes, str], list[str]] = defaultdict(list)
        for flag in sorted(flag for flag in flags if flag.startswith(f"{mark}:")):
            name = flag.partition(":")[2]
            instrument = name if mark in (NO_BLOCK, FUNCTION_LOST) else ""
            names_by_hours[flags.pop(flag).tobytes(), instrument].append(name)
        for (mask_bytes, instrument), names in names_by_hours.items():
            hours = starts[np.frombuffer(mask_bytes, dtype=bool)]
            if len(hours):
                yield finding_about_hours(
                    severity,
                    mark,
                    f"{', '.join(names)}: {text}",
                    hours,
                    instrument or None,
                    _ACTIONS.get(mark, ""),
                )
