"""A gateway's daily results: tonnes, operating hours and availability by day, month and year.

`stored` finds a gateway's plant, through `plants`, and gives its assessment to `central status`, the alarms
and the web view. `heartbeat` shows cheaply when that assessment is out of date. `periods` adds up a
calculation by the periods of `calendar`, and `output` writes the totals as text, CSV or a workbook.
"""
