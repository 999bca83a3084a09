"""The read-only Modbus output, from which a control system reads values, means and alarms.

After each sample the daemon passes the current values to `OutputService` in `service.py`. Its thread runs one
of the two servers in `servers.py`, for TCP or for RTU. On a shared RTU line, `rtu_requests.py` finds the
requests that are addressed to the gateway. `registers.py` defines the register map and builds each reply.
"""
