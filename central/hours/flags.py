"""The flags that apply to a whole hour from the store.

The flags of single instruments are in `central.hours.values`.
"""

from gateway.averaging.period import RECORD_FLAGS

PERIODS_MISSING = "periods_missing"  # the records do not cover the whole hour
OUTSIDE_CALIBRATION_RANGE = "outside_calibration_range"  # a mean is outside its QAL2 function's range
CHART_SIGNAL = "chart_signal"  # added to `qal3_out_of_control` if the logbook shows no failed check
GATEWAY_FLAGS = (*RECORD_FLAGS, PERIODS_MISSING, OUTSIDE_CALIBRATION_RANGE, CHART_SIGNAL)

# The reasons for which reprocessing excludes samples.
OUT_OF_CONTROL_REASON = "out of control"  # after a failed zero or span check
INVALIDATED = "invalidated"  # by a correction
