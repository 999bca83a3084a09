"""Reads the instruments once in each scan cycle, and keeps the time that the samples are stamped with.

`sampler.py` polls all buses and turns the replies into each channel's raw value and quality.
`gateway_clock.py` provides the gateway's time, and protects it from a wrong system clock. `settings_check.py`
checks that the requests of a site file fit into its sample interval. `gateway/core.py` decides when each scan
cycle begins, on a fixed time grid.
"""
