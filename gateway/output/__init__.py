"""The read-only Modbus output, from which a control system takes values, means and alarms."""
