"""What is wrong with the gateway, and how it is shown.

`diagnosis` finds the faults in one moment's `Condition`; `plausibility` and `coverage` find those that take time.
`monitor` hands them all to the list in `alarms`, where each key has one state machine (`alarm_states`). `areas`
gives its delays, and `alarm_context` says whether its fault can be observed, or is normal, just now.
`alarm_store` journals every change. The relay, LEDs, Modbus output and `snapshot` read only that list.
"""
