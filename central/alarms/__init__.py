"""Central's alarms: finds the problems at each gateway, and notifies people when each begins and ends.

A problem with its start and end is called an episode. `episodes` builds them from the gateway's own alarms
and from its silence, and `from_hours` from its hourly values. `service` is the main loop. It compares the
episodes with those already notified (`state`), and sends the changes to each notification service, such as
e-mail (`sending`). `settings` holds the thresholds.
"""
