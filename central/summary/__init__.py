"""A gateway's tonnes, operating hours and availability by day, month and year.

`stored` calculates a gateway's results and anomalies for `central status`, the alarms and the web view, with
the plant file that `plants` finds. `heartbeat` shows cheaply when those results are out of date.
`periods` adds up a calculation by the periods of `calendar`, and `output` writes the totals as text, CSV or
a workbook.
"""
