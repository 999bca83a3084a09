"""Operates a group of valves of which at most one is on: zero and span, or an analyser's streams.

Each valve is switched by a GPIO pin, a Modbus coil or a Modbus register. The others are always turned off
before one is turned on, and a failed write is retried in later scan cycles.
"""

from collections.abc import Callable, Mapping

from config.site import Switch
from drivers.gpio import GpioError, OutputPin
from drivers.modbus.poller import Poller
from drivers.modbus.protocol import BusError

_REFRESH_SECONDS = 5.0  # some relays, such as the loop node's, drop unless they are written again
_ATTEMPTS_BEFORE_FAILURE = 3


class Valves:
    """A group of valves, each with a label. `fault` describes the latest error, until a write succeeds."""

    def __init__(
        self, switches: Mapping[str, Switch], device: str, poller_of: Callable[[str], Poller]
    ) -> None:
        """`device` is the Modbus device for the switches that do not name one."""
        self.fault: str | None = None
        self._switches = {label: switch for label, switch in switches.items() if switch.output_count}
        self._device, self._poller_of = device, poller_of
        self._pins: dict[int, OutputPin] = {}
        self._wanted: str | None = None
        self._confirmed = False
        self._failures = self._cycles_since_attempt = 0
        self._written_at = 0.0

    @property
    def has_failed(self) -> bool:
        """Whether several attempts in a row have failed."""
        return self._failures >= _ATTEMPTS_BEFORE_FAILURE

    def select(self, label: str | None, now: float) -> bool:
        """Turn the valve `label` on and the others off. With None, turn all off.

        Call this once in each scan cycle. It returns True while the valves are known to be in that position.
        """
        if label != self._wanted:
            self._wanted, self._confirmed, self._failures = label, False, 0
        if not self._confirmed:
            if self._is_time_to_try():
                self._confirmed = self._record_attempt(self._switch_all(), now)
        elif now - self._written_at >= _REFRESH_SECONDS or self._failures:
            active_switch = self._switches.get(label or "")
            if active_switch and active_switch.coil is not None:
                self._record_attempt(self._set(active_switch, True), now)
                self._confirmed = not self.has_failed
        return self._confirmed

    def distrust(self) -> None:
        """Treat the position as unknown, so that `select` writes all valves again."""
        self._confirmed = False

    def close(self) -> bool:
        """Turn all valves off and release the pins. Return False if turning off could not be confirmed."""
        self._wanted = None
        are_off = any(self._switch_all() for _ in range(2))
        for pin in self._pins.values():
            pin.close()
        return are_off

    def _is_time_to_try(self) -> bool:
        """Return whether to write now. Retries slow down, so that timeouts do not fill every cycle."""
        devices = [switch.device or self._device for switch in self._switches.values() if switch.gpio is None]
        are_answering = all(self._poller_of(device).is_answering(device) for device in devices)
        self._cycles_since_attempt += 1
        retry_cycles = 5 if are_answering else 30
        return not self.has_failed or self._cycles_since_attempt >= retry_cycles

    def _record_attempt(self, succeeded: bool, now: float) -> bool:
        self._cycles_since_attempt = 0
        self._written_at = now
        if succeeded:
            self._failures = 0
            self.fault = None
        else:
            self._failures += 1
        return succeeded

    def _switch_all(self) -> bool:
        # Every valve is tried, so that a failure of one does not leave another on.
        are_off = [
            self._set(switch, False) for label, switch in self._switches.items() if label != self._wanted
        ]
        return all(are_off) and (
            self._wanted not in self._switches or self._set(self._switches[self._wanted], True)
        )

    def _set(self, switch: Switch, on: bool) -> bool:
        """Switch one valve, and return whether that succeeded. An error is kept in `fault`."""
        device = switch.device or self._device
        try:
            if switch.gpio is not None:
                if switch.gpio not in self._pins:
                    self._pins[switch.gpio] = OutputPin(switch.gpio, switch.invert)
                self._pins[switch.gpio].set(on)
            elif switch.coil is not None:
                self._poller_of(device).write(device, "coil", switch.coil, int(on != switch.invert))
            elif switch.register is not None:
                value = switch.on if on != switch.invert else switch.off
                self._poller_of(device).write(device, "holding", switch.register, value)
        except GpioError as error:
            self.fault = str(error)
        except BusError as error:
            address = f"register {switch.register}" if switch.coil is None else f"coil {switch.coil}"
            self.fault = f"{address} of {device}: {error}"
        else:
            return True
        return False
