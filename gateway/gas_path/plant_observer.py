"""Turns a frame into a sample under the modes in force, so that no mode records a running plant as stopped."""

from collections.abc import Sequence
from typing import Literal

from drivers.quality import Quality
from gateway.averaging.samples import RULES, Sample, SampleEvaluator
from gateway.gas_path.shutdown import Shutdown

PlantState = Literal["running", "stopped", "shut_down", "unknown"]


class PlantObserver:
    """Serves one set of settings. Its answers are about the latest sample."""

    def __init__(self, evaluator: SampleEvaluator, shutdown: Shutdown) -> None:
        self.is_shut_down = False  # the declared shutdown covers the sample
        self._evaluator, self._signals, self._shutdown = evaluator, evaluator.operating_signals, shutdown
        self._unmasked_evaluator: SampleEvaluator | None = None  # a totaliser's rate needs one of its own
        self._samples: tuple[Sample, Sample] | None = None  # as recorded, and without maintenance mode
        self._last_evidence: list[int] = []

    @property
    def running_by(self) -> str | None:
        """The readings that show the plant running, in words."""
        if self._samples is None:
            return None
        return self._signals.describe(self._evidence(*self._samples), self._samples[1]) or None

    @property
    def objection_to_shutdown(self) -> str | None:
        """Why a shutdown cannot be declared now. What may be test gas ends no shutdown, but prevents a new one."""
        if shown := self.running_by:
            return f"the plant is running: {shown}; declare the shutdown once it has stopped"
        if self._samples is None or self._shutdown.declared:
            return None
        if positions := self._signals.evidence(*self._samples, frozen_denies=False):
            return (
                f"the plant may be running: {self._signals.describe(positions, self._samples[1])}, and a meter that "
                "is in maintenance or frozen cannot show a stop; end its maintenance, or take the test gas off"
            )
        return None

    @property
    def state(self) -> PlantState:
        if self._shutdown.declared and not self.running_by:
            return "shut_down"
        if self._samples and self._samples[0].stopped:
            return "stopped"
        return "running" if self.running_by else "unknown"

    def evaluate(
        self, slot_ms: int, raw_values: Sequence[float], qualities: list[int], unmasked_qualities: list[int]
    ) -> Sample:
        """`unmasked_qualities` lack any maintenance and a wrong clock. It may worsen `qualities`."""
        unmasked = None
        if qualities != unmasked_qualities:
            self._unmasked_evaluator = self._unmasked_evaluator or SampleEvaluator(
                self._evaluator.site, rules=RULES
            )
            unmasked = self._unmasked_evaluator.evaluate(slot_ms, raw_values, unmasked_qualities)
            self._exclude_outvoted_signals(unmasked, qualities)
        else:
            self._unmasked_evaluator = None
        sample = self._evaluator.evaluate(slot_ms, raw_values, qualities)
        self._samples = sample, unmasked or sample
        self.is_shut_down = self._shutdown.declared is not None and self._ask_shutdown(
            slot_ms, *self._samples
        )
        return sample._replace(stopped=True) if self.is_shut_down else sample

    def _evidence(self, sample: Sample, unmasked: Sample) -> list[int]:
        if self._signals.may_be_test_gas(sample, unmasked):
            return []
        return self._signals.evidence(sample, unmasked, frozen_denies=False)

    def _ask_shutdown(self, slot_ms: int, sample: Sample, unmasked: Sample) -> bool:
        evidence = self._evidence(sample, unmasked)
        self._last_evidence = evidence or self._last_evidence
        is_observed = all(unmasked.qualities[position] <= Quality.FROZEN for position in self._last_evidence)
        return self._shutdown.covers(slot_ms / 1000, self._signals.describe(evidence, unmasked), is_observed)

    def _exclude_outvoted_signals(self, unmasked: Sample, qualities: list[int]) -> None:
        """With the signals that show the plant running in maintenance, a dead one must not win the vote."""
        vote = self._signals.vote(unmasked.values, unmasked.qualities, unmasked.bounds)
        if not (vote.running and vote.stopped):
            return
        if all(
            any(qualities[s] >= Quality.DEVICE_MAINTENANCE for s in self._sources(p)) for p in vote.running
        ):
            for source in (source for position in vote.stopped for source in self._sources(position)):
                qualities[source] = max(qualities[source], Quality.IMPLAUSIBLE)

    def _sources(self, position: int) -> list[int]:
        names = self._evaluator.names
        return [names.index(name) for name in self._evaluator.site.sources_of(names[position])]
