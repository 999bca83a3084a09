"""Reads Modbus registers for a technician, as `n2ogw read`, `scan` and `doctor` do.

`access` sends the request and decodes a channel's value from the reply. `register_table` shows a reply in
every data type and byte order. `byte_order` detects a channel whose byte order is set wrongly.
"""
