"""Presents a calculation as terminal text, as a printable HTML page and as a workbook with live formulas.

`files` is the entry point that writes the reports. `summary` gives the main results and the terminal text,
and `audit_trail` lists the records and corrections behind them. Both use the text tables of `tables`. `page`
fills page.html with these, with the `plots`, and with the calculation `steps` that a methodology supplies.
`sheets` writes a workbook; `common_sheets` and `input_columns` build the parts that all methodologies share.
The parts that belong to one methodology are in its folder under central/methods.
"""
