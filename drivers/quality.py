"""The quality code of a sample, which says whether the sample is valid and, if not, why."""

from enum import IntEnum


class Quality(IntEnum):
    """A sample's quality. If several apply, the highest number (the worst) is used.

    The numbers are stored in frames and must never change.
    """

    GOOD = 0
    MAINTENANCE_REQUIRED = 4  # valid, but the instrument asks for service
    CAPPED_LOW = 8  # below the measuring range, and counted at its lower limit
    CAPPED_HIGH = 9  # above the measuring range, and counted at its upper limit
    # From here on, a sample has a value but is excluded from the means.
    UNDER_RANGE = 32
    OVER_RANGE = 33
    FROZEN = 40  # the value has not changed for too long
    IMPLAUSIBLE = 42  # the reading cannot be true, such as a jump in a totaliser
    RESET = 44  # a totaliser was reset
    CALIBRATING = 48  # from the device's status bit
    DEVICE_MAINTENANCE = 50  # from the device's status bit
    LOOP_FAILURE = 56  # 3.6 mA or less, or 21 mA or more (NAMUR NE 43)
    DEVICE_FAILURE = 58  # from the device's status bit
    OTHER_STREAM = 64  # a shared analyser is measuring another probe
    MAINTENANCE = 68  # the gateway is in maintenance mode
    PURGE = 72  # the sample line is being purged, after a start or a change of stream
    CHECK = 76  # a zero and span check, including its purge
    SWITCH_FAILED = 80  # a valve did not switch, so it is not known which gas is measured
    CLOCK = 84  # the time is known to be wrong
    SETTINGS_CHANGED = 88  # the channel is new, or its unit, scale or source has changed
    # From here on there is no value at all.
    NOT_A_NUMBER = 128  # NaN, infinity or invalid BCD digits
    NO_VALUE = 130  # the instrument sent its code for "no measurement"
    MISSING = 132  # no sample was taken
    OVERRUN = 136  # no time was left in the scan cycle
    REFUSED = 140  # the device replied with a Modbus exception
    BAD_FRAME = 144  # the reply was damaged
    SECOND_MASTER = 146  # the reply may have been for another Modbus master
    TIMEOUT = 148
    NO_PORT = 152  # there is no serial adapter or TCP connection


FIRST_EXCLUDED = 32
FIRST_WITHOUT_VALUE = 128
LABELS = {int(quality): quality.name.lower() for quality in Quality}
