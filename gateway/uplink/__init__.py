"""The uplink: sends the journal's records to an MQTT broker, with store-and-forward.

Start reading at `link.py`, which has the uplink's thread and reconnects after every failure. Each connection
is a `Session` from `session.py`, built on the paho client that `client.py` and `paho_client.py` set up.
`outbox.py` chooses the records to send next. `traffic.py` publishes them, together with the status and the
live values, and matches the broker's acknowledgements. Central confirms stored records with receipts, and
`receipts.py` decides from these what to send again. `parts.py` splits messages that exceed the broker's
packet limit, and `certificates.py` reads the expiry dates of TLS certificates.
"""
