"""Controls which gas reaches the analyser, and keeps the maintenance and shutdown modes.

`controller` marks the samples that do not measure the process gas. It takes their quality from the zero and
span checks (`check_runner`), from the switching between sample streams (`rotation`), and from `maintenance`
mode. Checks and streams are switched through `valves`. `plant_observer` then evaluates the sample. During a
declared `shutdown` the sample counts as stopped, unless an instrument shows that the plant is running
(`shutdown_states`).
"""
