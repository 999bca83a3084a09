"""The steps from the prepared hours to a result that all methodologies share.

`assessment` cross-checks a plant's whole history once. `calculate` cuts that to a period, runs a methodology,
and adds the findings from `data_findings` and `instrument_findings`. `sensitivities` estimates the tonnes
that each finding affects, `materiality` decides which findings are warnings, and `correction_impact`
reports on corrections and closed periods. `changes` and `reconciliation` give the tonnes of what people did to
the records, and `cabinet` of what they did at the gateway. `result`, `steps`, `tonnes`, `hour_status` and
`choices` are the types that every methodology returns. `ranges`, `gauzes` and `capacity` are the rules that
AM0034 and AM0051 have in common, and `arithmetic` has small numerical helpers.
"""
