"""Gets frames, records and logbook entries into the store."""
