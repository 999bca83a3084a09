"""Writes frames, records, events and logbook entries to the gateway's store.

The daemon gives everything to `StoreWriter` in `store_writer.py`. It keeps the order, and buffers in memory
while the disk fails. It passes frames to `Recorder` in `recorder.py`, which collects them into periods and
seals each period as a signed record. Two small modules read the store at start-up: `last_settings.py` finds
the settings that were last in force, and `starts.py` finds how the last run ended.
"""
