"""The flags of a whole hour from the store. `central.hours.values` has the flags of single instruments."""

from gateway.averaging.period import RECORD_FLAGS

PERIODS_MISSING = "periods_missing"
OUTSIDE_CALIBRATION_RANGE = "outside_calibration_range"
CHART_SIGNAL = "chart_signal"  # beside `qal3_out_of_control`, where the logbook shows no failed check
GATEWAY_FLAGS = (*RECORD_FLAGS, PERIODS_MISSING, OUTSIDE_CALIBRATION_RANGE, CHART_SIGNAL)

# The reasons for which reprocessing excludes samples.
LOST_TO_CHECK, INVALIDATED = "out of control", "invalidated"
