"""The command line, the plant simulator, the demo and the benchmarks."""

from config.moved import keep_old_paths

keep_old_paths()
