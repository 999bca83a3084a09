"""N2O emissions under the EU ETS: Regulations 601/2012 and 2018/2066, Articles 43 to 45 and Annex IV 16.

A year's emissions are the sum of concentration × flue gas flow over its operating hours. A value that was not
measured gets a conservative substitute value.

Start reading at `calculation`. It uses `air` for the air flow, `substitutes` for missing values, `years` for
each year's totals and `gaps` for the list of data gaps. These apply `equations`, take their settings from
`definition`, pass hourly arrays in the types of `columns` and return the types in `results`. `installation`
adds up several emission sources. `summary`, `annual_report`, `page` and `sheets` (with `hours_sheet`) present
the result.
"""
