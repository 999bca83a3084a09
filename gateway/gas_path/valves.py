"""A group of switches of which at most one is on: zero and span, or an analyser's streams."""

from collections.abc import Callable, Mapping

from config.site import Switch
from drivers.gpio import GpioError, OutputPin
from drivers.modbus.poller import Poller
from drivers.modbus.protocol import BusError

_REFRESH_SECONDS = 5.0  # a relay that drops by itself, as the loop node's do, must be held
_QUICK_TRIES = 3


class Valves:
    def __init__(
        self, switches: Mapping[str, Switch], device: str, poller_of: Callable[[str], Poller]
    ) -> None:
        """`device` serves the switches that name none."""
        self.fault: str | None = None
        self._switches = {label: switch for label, switch in switches.items() if switch.ways}
        self._device, self._poller_of = device, poller_of
        self._pins: dict[int, OutputPin] = {}
        self._wanted: str | None = None
        self._confirmed = False
        self._failures = self._skipped = 0
        self._written_at = 0.0

    @property
    def has_failed(self) -> bool:
        return self._failures >= _QUICK_TRIES

    def select(self, label: str | None, now: float) -> bool:
        """Once a cycle. True while the devices are known to be in the wanted position."""
        if label != self._wanted:
            self._wanted, self._confirmed, self._failures = label, False, 0
        if not self._confirmed:
            if self._is_time_to_try():
                self._confirmed = self._note(self._switch_all(), now)
        elif now - self._written_at >= _REFRESH_SECONDS or self._failures:
            held = self._switches.get(label or "")
            if held and held.coil is not None:
                self._note(self._set(held, True), now)
                self._confirmed = not self.has_failed
        return self._confirmed

    def distrust(self) -> None:
        self._confirmed = False

    def close(self) -> bool:
        """Turns all off. False if that could not be confirmed."""
        self._wanted = None
        done = any(self._switch_all() for _ in range(2))
        for pin in self._pins.values():
            pin.close()
        return done

    def _is_time_to_try(self) -> bool:
        """A dead device's time-outs must not use up every cycle."""
        modbus = [switch.device or self._device for switch in self._switches.values() if switch.gpio is None]
        answering = all(self._poller_of(device).is_answering(device) for device in modbus)
        self._skipped += 1
        return not self.has_failed or self._skipped >= (5 if answering else 30)

    def _note(self, succeeded: bool, now: float) -> bool:
        self._failures, self._skipped, self._written_at = 0 if succeeded else self._failures + 1, 0, now
        if succeeded:
            self.fault = None
        return succeeded

    def _switch_all(self) -> bool:
        # Every one is tried: one that fails must not leave another on.
        are_off = [
            self._set(switch, False) for label, switch in self._switches.items() if label != self._wanted
        ]
        return all(are_off) and (
            self._wanted not in self._switches or self._set(self._switches[self._wanted], True)
        )

    def _set(self, switch: Switch, on: bool) -> bool:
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
            place = f"register {switch.register}" if switch.coil is None else f"coil {switch.coil}"
            self.fault = f"{place} of {device}: {error}"
        else:
            return True
        return False
