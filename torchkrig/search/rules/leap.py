"""Leaping from the best point, when short steps have stopped paying.

On a rough function short steps shorten the lengthscales, which shorten the next steps.
"""

from dataclasses import dataclass

import numpy as np

from torchkrig.search.rules.base import Plan, Situation
from torchkrig.space import box


@dataclass(frozen=True)
class Leap:
    """After many steps in vain, every other proposal is the best of some long random moves."""

    asks_for_gain: bool = False

    def plan(self, situation: Situation, runs: np.ndarray) -> Plan | None:
        runs = runs[self._is_due(situation)[runs]]
        if not len(runs):
            return None
        space = situation.setup.space
        settings = situation.setup.settings
        region = situation.everywhere(runs)
        codes = box.leaps(
            origin=space.encode(situation.best[runs, 0]),
            region=region,
            count=2 * settings.raw_samples,
            length=settings.leap_length,
            inputs=settings.leap_inputs,
            rng=situation.rng.of_runs(runs),
        )
        starts = np.where(np.isnan(codes[..., :1]), np.nan, space.decode(codes))
        margin = situation.required_gain(runs) if self.asks_for_gain else np.zeros(len(runs))
        # An ascent would only lead back.
        return Plan(runs, region, margin, starts.reshape(len(runs), 2, -1, space.d), ascends=False)

    def _is_due(self, situation: Situation) -> np.ndarray:
        settings = situation.setup.settings
        trust_region = situation.trust_region
        is_due = trust_region.steps_in_vain >= settings.failures_to_leap
        is_due &= (trust_region.steps + situation.ahead) % 2 == 0
        is_due &= ~situation.belief.is_noisy
        is_due &= situation.setup.space.width >= settings.fewest_inputs_to_leap
        if not is_due.any():
            return is_due
        # A model that sees further has already weighed such a step.
        typical = np.median(situation.belief.lengthscales, axis=1)
        return is_due & (typical <= settings.longest_lengthscale_to_leap)
