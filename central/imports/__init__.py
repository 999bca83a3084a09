"""Imports: plant records that were kept by hand or by other systems, and their log in the store.

`readers` has one function for each kind of file: hourly values, production (with `hours_run`), acid strength
and gauze certificates. `invoices` reads the fifth kind. They read the file through `sheet`, which applies the
user's choice of columns and units with the help of `targets`. `spans` finds the period of each production
row. Rows shorter than an hour are prepared by `hourly` and averaged by `averaging`, and `short_rows` decides
which of them are stored. `regular_readings` checks how often they were read. The result has the types in
`values`, and `log` writes it to the store.
"""
