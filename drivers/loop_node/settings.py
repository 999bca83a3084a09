"""The node's settings. Edit this file before copying it to the board; see docs/gateway/loop-node.md."""

ADDRESS = 10  # 1 to 247
BAUDRATE = 9600
PARITY = "N"  # N, E or O
STOP_BITS = 1

# A relay turns off unless it is written "on" again within this time. The gateway does so every 5 s.
RELAY_TIMEOUT_SECONDS = 30

SHUNT_OHMS = 100.0
# One line for each loop, with a low and a high point. A point is (mA that the node showed, true mA).
CALIBRATION = (
    ((4.0, 4.0), (20.0, 20.0)),
    ((4.0, 4.0), (20.0, 20.0)),
    ((4.0, 4.0), (20.0, 20.0)),
    ((4.0, 4.0), (20.0, 20.0)),
)
