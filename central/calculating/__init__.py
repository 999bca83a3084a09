"""What all methodologies share, between the prepared hours and a result.

`assessment` cross-checks a plant's whole history once. `calculate` cuts that to a period, runs a methodology, and
adds the findings: `data_findings` and `instrument_findings`, with tonnes from `sensitivities`, and the effects of
corrections from `correction_impact`. `result`, `tonnes` and `hour_status` are the forms that every methodology
returns. `ranges`, `gauzes` and `capacity` are rules that AM0034 and AM0051 have in common.
"""
