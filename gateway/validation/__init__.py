"""Quality assurance of the analysers after EN 14181: zero and span checks, QAL3 charts and QAL2 functions.

`schedule` decides when a check is due, and `sequence` leads it through its steps. The result becomes an entry
of the logbook, as do calibration functions, adjustments and notes. `entries` defines them, `entry_text`
describes them, and `logbook_sync` stores them in both the logbook and the journal.

Everything else is calculated from the entries. `qa_state` gives each channel's current state, with the
control charts of `charts`, and `history` gives the charts over time. `qal2` counts the weekly hours outside
the calibration range, `reminders` lists the dates that fall due, and `settings_impact` says what a change of
settings would discard.
"""
