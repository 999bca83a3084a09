"""The flags that an hour from the store can carry, besides those that `central.hours.values` has for one name."""

from gateway.averaging.period import RECORD_FLAGS

PERIODS_MISSING = "periods_missing"
OUTSIDE_CALIBRATION_RANGE = "outside_calibration_range"
CHART_SIGNAL = "chart_signal"  # beside `qal3_out_of_control`, where the logbook shows no failed check
GATEWAY_FLAGS = (*RECORD_FLAGS, PERIODS_MISSING, OUTSIDE_CALIBRATION_RANGE, CHART_SIGNAL)

# Why hindsight takes samples out.
LOST_TO_CHECK, INVALIDATED = "out of control", "invalidated"
