"""Decides when a channel has stopped losing samples, so that its `coverage` alarm, or `data_gap`, can end."""

import math

from config.site import Site
from gateway.validation.schedule import turn_shares

_TRIALS_A_PERIOD = 12
_SHORTEST_TRIAL_SECONDS, _SHORTEST_TRIAL_SAMPLES = 300, 30  # a shorter run may fall between two losses


class Allowance:
    """What one channel may lose and still have a valid mean."""

    def __init__(self, site: Site, name: str) -> None:
        self.slots = site.gateway.period_ms // site.gateway.sample_ms
        needed_share, shares = site.min_coverage_of(name), turn_shares(site)
        turn_share = min((shares[source] for source in site.sources_of(name)), default=1.0)
        self.samples = self.slots * (1 - needed_share)  # in a period, for any reason
        self.has_turns = needed_share <= turn_share < 1  # and they leave it enough samples
        self.spare_share = 1 - needed_share / turn_share  # of the samples in its turns; below 0 if too few
        spare_samples = self.slots * (turn_share - needed_share) if self.has_turns else self.samples
        self.half_spare_samples = max(round(spare_samples / 2), 1)


class Recovery:
    """Counts the samples in which a loss could be observed, since its alarm was raised."""

    def __init__(self, trial_samples: int, spare_share: float) -> None:
        """A trial is a run of samples. It passes if it loses at most half of `spare_share`."""
        self._trial_samples, self._spare_share = trial_samples, spare_share
        self._samples = self._lost = self._since_invalid_period = 0

    @classmethod
    def of_channel(cls, site: Site, allowance: Allowance) -> "Recovery":
        trial_samples = max(
            math.ceil(allowance.slots / _TRIALS_A_PERIOD),
            math.ceil(_SHORTEST_TRIAL_SECONDS / site.gateway.sample_seconds),
            min(_SHORTEST_TRIAL_SAMPLES, allowance.slots),
        )
        return cls(trial_samples, allowance.spare_share)

    @classmethod
    def of_gateway(cls, site: Site) -> "Recovery":
        return cls(math.ceil(site.gateway.period_ms / site.gateway.sample_ms / _TRIALS_A_PERIOD), 0.0)

    def take_sample(self, is_lost: bool) -> bool:
        """Return whether the loss has ended."""
        self._samples += 1
        self._since_invalid_period += 1
        self._lost += is_lost
        if self._samples < self._trial_samples:
            return False
        has_passed = self._lost <= self._samples * self._spare_share / 2
        self._samples = self._lost = 0
        return has_passed

    def take_period(self, is_valid: bool, allowance: Allowance) -> bool:
        """Return whether the loss has become bearable. A period in which the plant hardly ran does not show that."""
        if not is_valid:
            self._since_invalid_period = 0
        needed = max(self._trial_samples, (allowance.slots - allowance.samples) / 2)
        return self._since_invalid_period >= needed
