"""The collector, which stores the gateways' MQTT messages, and the code that reads them back.

Receiving: `service` connects the broker (`subscriber`) to the `collector`, as configured in `settings`.
`bundles` feeds the collector from a file instead. The collector parses each batch (`messages`, `joining`) and
then, in one transaction, checks each message (`intake`, `contents`) and either adds it to its journal's hash
chain (`chain`) or rejects it (`quarantine`). It answers with receipts, which tell a gateway how much of its
journal is stored. `live` keeps the latest unsigned values for display.

Trust: `gateways` loads each gateway's keys and journals, and `keys` changes which keys are trusted.
`certificates` issues the TLS certificates for the connections to the broker.

Reading back: `journal_reading` reads a gateway's settings and logbook, `gateway_alarms` reads its alarms
(with `alarm_reader` and `fault_evidence`), and `status` summarises its state. `seals` is the quick check of
signatures that every calculation makes, and `verification` is the full check, which includes the raw samples.
"""
