"""The benchmarks, which `python -m tools.bench [NAME ...]` runs.

Each benchmark is a module whose `measure()` returns its results by name, and `__main__` compares these with
their limits. `cost`, `storage`, `uplink`, `years` and `tables` measure the gateway. `calculation`,
`collector`, `history`, `verify` and `web` measure central. `rig` and `scratch_postgres` provide the site
file, processes and servers that the benchmarks share.
"""
