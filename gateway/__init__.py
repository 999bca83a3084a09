"""The gateway: the daemon that reads the instruments at the plant and produces signed records.

`launch` starts the process, `daemon` runs its loop, and `core` does one scan cycle. In a cycle, `sampling`
reads the instruments, `gas_path` marks the samples taken during checks or maintenance, `averaging` adds them
to the open period, `recording` stores them, `uplink` sends the records to central, and `health` updates the
alarms. `validation` keeps the QAL2 and QAL3 logbook. `control` answers the command line, `output` serves the
Modbus output, and `evidence` reads back and verifies what is stored.
"""

from config.import_hook import keep_old_paths

keep_old_paths()
