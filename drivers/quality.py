"""Why a sample does or does not count."""

from enum import IntEnum


class Quality(IntEnum):
    """The numbers are stored in frames and must never change. A higher one is worse."""

    GOOD = 0
    MAINTENANCE_REQUIRED = 4
    CAPPED_LOW = 8
    CAPPED_HIGH = 9
    # From here on a sample is left out of the means.
    UNDER_RANGE = 32
    OVER_RANGE = 33
    FROZEN = 40
    IMPLAUSIBLE = 42
    RESET = 44
    CALIBRATING = 48
    DEVICE_MAINTENANCE = 50
    LOOP_FAILURE = 56
    DEVICE_FAILURE = 58
    OTHER_STREAM = 64
    MAINTENANCE = 68
    PURGE = 72
    CHECK = 76
    SWITCH_FAILED = 80
    CLOCK = 84
    SETTINGS_CHANGED = 88
    # From here on there is no value at all.
    NOT_A_NUMBER = 128
    NO_VALUE = 130
    MISSING = 132
    OVERRUN = 136
    REFUSED = 140
    BAD_FRAME = 144
    SECOND_MASTER = 146
    TIMEOUT = 148
    NO_PORT = 152


FIRST_EXCLUDED = 32
FIRST_WITHOUT_VALUE = 128
LABELS = {int(quality): quality.name.lower() for quality in Quality}
