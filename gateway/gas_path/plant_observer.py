"""Evaluates each frame so that neither maintenance nor a shutdown records a running plant as stopped.

Maintenance mode makes a channel's samples invalid, but its readings can still show that the plant runs. Such
a frame is therefore evaluated twice: as it is recorded, and "unmasked", as it would be without maintenance
mode. The unmasked sample is used only to decide whether the plant is running.
"""

from collections.abc import Sequence
from typing import Literal

from drivers.quality import Quality
from gateway.averaging.samples import RULES, Sample, SampleEvaluator
from gateway.gas_path.shutdown import Shutdown

PlantState = Literal["running", "stopped", "shut_down", "unknown"]


class PlantObserver:
    """Evaluates frames under one set of settings. Its properties describe the latest sample."""

    def __init__(self, evaluator: SampleEvaluator, shutdown: Shutdown) -> None:
        self.is_shut_down = False  # the declared shutdown covers the sample
        self._evaluator, self._signals, self._shutdown = evaluator, evaluator.operating_signals, shutdown
        # A separate evaluator is needed, because a totaliser's rate depends on the previous sample.
        self._unmasked_evaluator: SampleEvaluator | None = None
        self._samples: tuple[Sample, Sample] | None = None  # as recorded, and without maintenance mode
        self._last_evidence: list[int] = []  # positions of the channels that last showed the plant running

    @property
    def running_evidence(self) -> str | None:
        """A description of the readings that show the plant running, or None if there are none."""
        if self._samples is None:
            return None
        return self._signals.describe(self._running_evidence(*self._samples), self._samples[1]) or None

    @property
    def objection_to_shutdown(self) -> str | None:
        """The reason why a shutdown cannot be declared now, or None if it can.

        A reading that may be test gas does not end a shutdown, but it prevents a new one.
        """
        if readings := self.running_evidence:
            return f"the plant is running: {readings}; declare the shutdown once it has stopped"
        if self._samples is None or self._shutdown.declared:
            return None
        if positions := self._signals.channels_showing_running(*self._samples, frozen_denies=False):
            readings = self._signals.describe(positions, self._samples[1])
            return (
                f"the plant may be running: {readings}, and a meter that is in maintenance or frozen "
                "cannot show a stop; end its maintenance, or take the test gas off"
            )
        return None

    @property
    def state(self) -> PlantState:
        """The state of the plant, as `status` shows it."""
        if self._shutdown.declared and not self.running_evidence:
            return "shut_down"
        if self._samples and self._samples[0].stopped:
            return "stopped"
        return "running" if self.running_evidence else "unknown"

    def evaluate(
        self, slot_ms: int, raw_values: Sequence[float], qualities: list[int], unmasked_qualities: list[int]
    ) -> Sample:
        """Return the sample for one frame. It counts as stopped if a declared shutdown covers it.

        `unmasked_qualities` are the qualities without the marks for maintenance and for a wrong clock. This
        method may worsen `qualities` in place.
        """
        unmasked = None
        if qualities != unmasked_qualities:
            self._unmasked_evaluator = self._unmasked_evaluator or SampleEvaluator(
                self._evaluator.site, rules=RULES
            )
            unmasked = self._unmasked_evaluator.evaluate(slot_ms, raw_values, unmasked_qualities)
            self._exclude_contradicted_signals(unmasked, qualities)
        else:
            self._unmasked_evaluator = None
        sample = self._evaluator.evaluate(slot_ms, raw_values, qualities)
        self._samples = sample, unmasked or sample
        self.is_shut_down = self._shutdown.declared is not None and self._shutdown_covers(
            slot_ms, *self._samples
        )
        if self.is_shut_down:
            return sample._replace(stopped=True)
        return sample

    def _running_evidence(self, sample: Sample, unmasked: Sample) -> list[int]:
        """Return the positions of the channels that show the plant running, unless it may be test gas."""
        if self._signals.may_be_test_gas(sample, unmasked):
            return []
        return self._signals.channels_showing_running(sample, unmasked, frozen_denies=False)

    def _shutdown_covers(self, slot_ms: int, sample: Sample, unmasked: Sample) -> bool:
        evidence = self._running_evidence(sample, unmasked)
        self._last_evidence = evidence or self._last_evidence
        is_observed = all(unmasked.qualities[position] <= Quality.FROZEN for position in self._last_evidence)
        return self._shutdown.covers(slot_ms / 1000, self._signals.describe(evidence, unmasked), is_observed)

    def _exclude_contradicted_signals(self, unmasked: Sample, qualities: list[int]) -> None:
        """Mark the signals that show a stop as implausible, if all that show running are in maintenance.

        Otherwise a failed meter would be the only valid operating signal, and the plant would count as
        stopped.
        """
        signals = self._signals.signal_states(unmasked.values, unmasked.qualities, unmasked.bounds)
        if not (signals.running and signals.stopped):
            return
        for position in signals.running:
            sources = self._source_positions(position)
            if not any(qualities[source] >= Quality.DEVICE_MAINTENANCE for source in sources):
                return
        for position in signals.stopped:
            for source in self._source_positions(position):
                qualities[source] = max(qualities[source], Quality.IMPLAUSIBLE)

    def _source_positions(self, position: int) -> list[int]:
        """Return the positions of the measured channels from which this channel's value comes."""
        names = self._evaluator.names
        return [names.index(name) for name in self._evaluator.site.sources_of(names[position])]
