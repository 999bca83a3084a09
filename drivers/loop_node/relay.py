"""A relay that turns off after a timeout, so that test gas cannot stay on if the gateway fails."""


class Relay:
    """A relay's state. It stays on only if it is switched on again before the timeout ends.

    Reading the relay does not restart the timeout, because a gateway that has restarted still polls the node
    but no longer knows that a check was running.
    """

    def __init__(self, timeout_seconds: float) -> None:
        if not 0 < timeout_seconds <= 3600:
            raise ValueError("RELAY_TIMEOUT_SECONDS must be above 0 and at most 3600")
        self._timeout_ms = round(timeout_seconds * 1000)
        self._remaining_ms = 0

    @property
    def is_on(self) -> bool:
        return self._remaining_ms > 0

    def switch(self, on: bool) -> None:
        """Turn the relay on and restart its timeout, or turn it off."""
        self._remaining_ms = self._timeout_ms if on else 0

    def advance(self, elapsed_ms: int) -> None:
        """Count the timeout down by the time that has passed."""
        self._remaining_ms = max(0, self._remaining_ms - elapsed_ms)
