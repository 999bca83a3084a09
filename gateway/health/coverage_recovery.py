"""Decides when a channel has stopped losing samples, so that its `coverage` or `data_gap` alarm can end.

After the alarm is raised, the samples are counted in consecutive blocks, called trials. The alarm ends when a
trial has few enough lost samples, or when a whole period turns out to be valid.
"""

import math

from config.site import Site
from gateway.validation.schedule import rotation_sample_shares

_TRIALS_PER_PERIOD = 12
_SHORTEST_TRIAL_SECONDS, _SHORTEST_TRIAL_SAMPLES = 300, 30  # a shorter trial may fall between two losses


class Allowance:
    """How many samples one channel may lose in a period and still have a valid mean."""

    def __init__(self, site: Site, name: str) -> None:
        self.slots = site.gateway.period_ms // site.gateway.sample_ms  # the samples in a full period
        needed_share = site.min_coverage_of(name)
        shares = rotation_sample_shares(site)
        turn_share = min((shares[source] for source in site.sources_of(name)), default=1.0)
        self.samples = self.slots * (1 - needed_share)  # that it may lose, for any reason
        # Whether the channel is a stream of a rotation, with turns that are long enough for a valid mean.
        self.has_turns = needed_share <= turn_share < 1
        # The share of the samples in its turns that it may lose. It is negative if the turns are too short.
        self.spare_share = 1 - needed_share / turn_share
        spare_samples = self.slots * (turn_share - needed_share) if self.has_turns else self.samples
        self.half_spare_samples = max(round(spare_samples / 2), 1)


class Recovery:
    """Counts the samples since an alarm was raised, to decide when the loss has ended."""

    def __init__(self, trial_samples: int, spare_share: float) -> None:
        """A trial has `trial_samples` samples. It passes if it loses at most half of `spare_share`."""
        self._trial_samples, self._spare_share = trial_samples, spare_share
        self._samples = self._lost = self._samples_since_invalid_period = 0

    @classmethod
    def of_channel(cls, site: Site, allowance: Allowance) -> "Recovery":
        """Return the counter for a channel's `coverage` alarm."""
        trial_samples = max(
            math.ceil(allowance.slots / _TRIALS_PER_PERIOD),
            math.ceil(_SHORTEST_TRIAL_SECONDS / site.gateway.sample_seconds),
            min(_SHORTEST_TRIAL_SAMPLES, allowance.slots),
        )
        return cls(trial_samples, allowance.spare_share)

    @classmethod
    def of_gateway(cls, site: Site) -> "Recovery":
        """Return the counter for the `data_gap` alarm."""
        return cls(math.ceil(site.gateway.period_ms / site.gateway.sample_ms / _TRIALS_PER_PERIOD), 0.0)

    def take_sample(self, is_lost: bool) -> bool:
        """Count one sample, and return whether it completes a trial that passes."""
        self._samples += 1
        self._samples_since_invalid_period += 1
        self._lost += is_lost
        if self._samples < self._trial_samples:
            return False
        has_passed = self._lost <= self._samples * self._spare_share / 2
        self._samples = self._lost = 0
        return has_passed

    def take_period(self, is_valid: bool, allowance: Allowance) -> bool:
        """Return whether a finished period shows that the loss is now small enough.

        A valid period in which the plant hardly ran does not show that.
        """
        if not is_valid:
            self._samples_since_invalid_period = 0
        needed_samples = max(self._trial_samples, (allowance.slots - allowance.samples) / 2)
        return self._samples_since_invalid_period >= needed_samples
