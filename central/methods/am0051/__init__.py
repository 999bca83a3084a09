"""AM0051, version 02: reductions by a secondary catalyst inside the ammonia burner.

AM0051 needs no baseline campaign. N2O is measured both under the gauzes, which gives the baseline, and after
the secondary catalyst, which gives the project emissions.

Start reading at `calculation`. It uses `ndf` for the N2O decomposition factor, `gaps` to fill short gaps,
`procedures` for each hour's baseline and project emissions, and `findings` for errors and warnings. These
apply `equations`, take their settings from `definition` and return the types in `results`. `summary`, `page`
and `sheets` present the result. `estimate` is separate: it predicts reductions from design values.
"""
