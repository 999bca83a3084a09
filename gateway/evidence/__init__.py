"""Reads back, verifies and replays what was recorded.

`history` reads raw samples from the gateway's store, and passes all its records to `verify`, which checks
signatures and hash chains and recalculates each hourly record. `event_text` describes the journal's events
for people. `replay` averages a data logger's file as the gateway would have, and uses `columns` to do that
quickly for the periods in which nothing unusual happened.
"""
