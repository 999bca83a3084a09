"""The Modbus master (client) that reads the instruments, over RS-485 or TCP.

Start reading at `poller.py`, which runs one scan cycle on one bus. It sends the requests that `plan.py` makes
from the site file. Each request goes through `master.py`, which makes sure that the reply belongs to that
request. For this it uses `outstanding.py` (the replies that a device may still send) and `line_monitor.py`
(the traffic of a second master). The clients in `rtu.py` and `tcp.py` build and check the Modbus frames, and
exchange them over a serial port or TCP connection from `links.py`. `ascii.py` converts RTU frames to Modbus
ASCII. `protocol.py` holds what all clients share, and `registers.py` converts between register bytes and
numbers.

In this package a "frame" is one Modbus message, and a "converter" is a device that connects a serial line to
TCP.
"""
