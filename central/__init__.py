"""The server side: it collects the gateways' records, and calculates and reports the N2O emissions.

`collecting` receives signed records from the MQTT broker and saves them in the `store`. `imports` adds the
plant's own files, and `corrections` keeps the corrections log. `hours` turns these, with the plant file
(`plant`), into one table of hourly values, and `crosscheck` looks for faulty instruments in that table. Each
methodology in `methods` calculates its result with the shared code in `calculating` and `reports`. `summary`,
`alarms` and `web` show the results from day to day. `recalculation` is a second implementation of the
gateway's averaging rules, which is used for verification and reprocessing.
"""

from config.import_hook import keep_old_paths

keep_old_paths()
