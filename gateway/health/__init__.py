"""Finds the gateway's faults, and keeps its alarms.

`diagnosis` finds the faults that show in one moment's `condition`. `plausibility` and `coverage` find those
that take time to show. Each fault is a `Problem` (`problems`). `monitor` passes them all to the list in
`alarms`, which has one state machine (`alarm_states`) for each alarm key. `areas` gives an alarm's delays and
LED, and `alarm_context` says whether its fault is hidden or normal at the moment. `alarm_store` journals
every change, and `restart` restores the alarms after a restart. The relay, the LEDs, the Modbus output and
the status `snapshot` read only the alarm list.
"""
