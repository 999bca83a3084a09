"""Simulates a site's instruments as Modbus devices, for the demo, the tests and `n2ogw simulate`.

`sources` supplies each channel's value, from a simulated plant or a logged file. `devices` encodes the values
in the registers that the site file describes, and answers Modbus requests. `line` carries the requests and
replies over a pseudo-terminal, which the gateway opens like a real serial port.
"""
