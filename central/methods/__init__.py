"""The methodologies, one package each: AM0034, AM0051 and the EU ETS.

Each package turns a plant file and its hourly values into a result, and reads or writes nothing itself. All
three have the same layout. `definition` has the methodology's table in the plant file, `equations` the
equations of its text, `calculation` the pipeline that applies them, and `results` the types that `--json`
prints. `summary`, `page` and `sheets` present the result in the terminal, the HTML report and the workbook.
Shared code finds these modules through `central.methodologies`.
"""
