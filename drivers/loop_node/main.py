"""Firmware of the loop node: a Raspberry Pi Pico that serves four 4-20 mA inputs and two relays by Modbus.

MicroPython runs this file at power-on. It sets up the pins, UART, I2C bus and watchdog, and then calls
`node.Node` about once a millisecond. The node measures with `loops` and `ads1115`, receives Modbus RTU
requests with `rtu`, answers them with `register_map`, and switches the zero and span gas with `relay`. The
user's settings are in `settings`.
"""

import time

import settings
from ads1115 import Ads1115
from machine import I2C, UART, WDT, Pin
from node import Node

_TX_PIN, _RX_PIN, _DRIVER_ENABLE_PIN = 0, 1, 2
_SDA_PIN, _SCL_PIN = 4, 5
_RELAY_PINS = (14, 15)  # zero, span
_SERVICE_PIN = 22
_WATCHDOG_MS = 2000
_I2C_TIMEOUT_US = 10_000  # a jammed converter must not make replies late
_PARITIES = {"N": None, "E": 0, "O": 1}


def _open_uart() -> UART:
    if settings.PARITY not in _PARITIES or settings.STOP_BITS not in (1, 2):
        raise ValueError('PARITY must be "N", "E" or "O", and STOP_BITS 1 or 2')
    return UART(
        0,
        baudrate=settings.BAUDRATE,
        bits=8,
        parity=_PARITIES[settings.PARITY],
        stop=settings.STOP_BITS,
        tx=Pin(_TX_PIN),
        rx=Pin(_RX_PIN),
        rxbuf=512,
    )


def _read_available(uart: UART) -> bytes:
    """Read only the bytes that have arrived. Asking for more would block until the end of the frame."""
    count = uart.any()
    if not count:
        return b""
    return uart.read(count) or b""


def _serve(node: Node, uart: UART, driver_enable: Pin, relay_pins: list[Pin]) -> None:
    """Run the node for ever: pass it the received bytes, set the relay pins, and send its replies."""
    watchdog = WDT(timeout=_WATCHDOG_MS)
    previous_ms = time.ticks_ms()
    while True:
        now_ms = time.ticks_ms()
        reply = node.step(_read_available(uart), time.ticks_diff(now_ms, previous_ms))
        previous_ms = now_ms
        for coil, pin in enumerate(relay_pins):
            pin.value(node.relays[coil].is_on)
        if reply:
            driver_enable.on()
            uart.write(reply)
            uart.flush()  # returns after the last stop bit
            # Discard any echo. The reply to "coil on" equals the request, and would keep the relay on.
            _read_available(uart)
            driver_enable.off()
        watchdog.feed()
        time.sleep_ms(1)


def main() -> None:
    """Set up the board and run the node, unless the service pin is grounded or a setting is wrong."""
    relay_pins = [Pin(number, Pin.OUT, value=0) for number in _RELAY_PINS]
    driver_enable = Pin(_DRIVER_ENABLE_PIN, Pin.OUT, value=0)
    service_pin = Pin(_SERVICE_PIN, Pin.IN, Pin.PULL_UP)
    time.sleep_ms(10)  # for the pull-up to act
    if not service_pin.value():
        # A running watchdog cannot be stopped, and would reset the board while files are copied.
        print("loop node: stopped, since GP22 is tied to ground")
        return
    bus = I2C(0, sda=Pin(_SDA_PIN), scl=Pin(_SCL_PIN), freq=100_000, timeout=_I2C_TIMEOUT_US)
    try:
        node = Node(Ads1115(bus))
        uart = _open_uart()
    except (ValueError, TypeError) as error:
        print("settings.py:", error)
        return
    try:
        _serve(node, uart, driver_enable, relay_pins)
    finally:
        driver_enable.off()
        for pin in relay_pins:
            pin.off()


if __name__ == "__main__":
    main()
