"""Alarms: what is wrong at each gateway, and one message to people when it begins and when it ends.

`episodes` gives the gateway's own alarms and its silence, and `from_hours` what central finds in its hours.
`service` compares them with what was sent (`state`), and hands the news to each service (`sending`).
"""
