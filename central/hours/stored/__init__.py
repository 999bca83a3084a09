"""Turns the rows of the store into hourly columns.

`signatures` checks the signatures and the hash chain, and `records` chooses the records of each hour.
`measured` joins those records into the types of `columns`, with the arithmetic in `sums` and `short_periods`.
`imported` and `production` turn imports into the same columns. `cache` and `import_cache` keep these results
for the hours outside the reported period, and `export` writes the hours as an hours file.
"""
