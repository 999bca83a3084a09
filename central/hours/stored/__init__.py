"""The parts that turn the store's rows into hourly columns.

`signatures` checks the chain, `records` chooses the records of each hour, and `measured` joins them into `columns`,
with `sums` and `short_periods`. `imported` and `production` do the same for imports. `cache` keeps these results
for hours that are not reported on, and `export` writes them as an hours file.
"""
