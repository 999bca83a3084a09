"""What the analyser is looking at, and the modes that people declare.

`controller` gives each sample the quality that follows from checks (`check_runner`), streams (`rotation`) and
`maintenance`, and works their `valves`. `plant_observer` then evaluates the sample, and lets a declared `shutdown` cover it
unless an instrument shows the plant running (`shutdown_states`).
"""
