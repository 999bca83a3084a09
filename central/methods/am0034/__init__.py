"""AM0034, edition 2 and edition 5.1.1 (published in China as CM-013-V01).

AM0034 compares the emission factor (t N2O per t of acid) of each project campaign with that of a baseline
campaign, which ran without abatement. A campaign is the life of one set of gauzes.

Start reading at `calculation`. It uses `measurement` to get a campaign's emission factor, `baseline` to check
that a baseline is valid (with `mean_test`), `credits` for a project campaign's reductions, and `hourly` to
distribute them over hours and years. `alternatives` warns where a stricter reading would credit less. These
apply `equations`, take their settings from `definition` and return the types in `results`. `summary`, `page`
and `sheets` (with `hours_sheet` and `validity_sheets`) present the result. `estimate` is separate: it
predicts reductions from design values.
"""
