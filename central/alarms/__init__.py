"""Alarms: what is wrong at each gateway, and one message to people when it begins and when it ends."""
