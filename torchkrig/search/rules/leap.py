"""Leaving a plateau, or a basin that has little left to gain.

There the criterion goes on refining the best point, or wanders to the corners of the box. A long
move in one or two inputs keeps most of what has been learned, and may land in another basin.
"""

from dataclasses import dataclass

import numpy as np

from torchkrig.search import arrays
from torchkrig.search.rules.base import Plan, Situation
from torchkrig.space import box


@dataclass(frozen=True)
class Leap:
    """While a run stalls, every other proposal is the best of many such moves."""

    asks_for_gain: bool = False

    def plan(self, situation: Situation, runs: np.ndarray) -> Plan | None:
        if situation.turn % 2:
            return None
        belief = situation.belief
        settings = situation.setup.settings
        # A model that sees further has already weighed such a step.
        is_short_sighted = arrays.median(belief.lengthscales)[:, 0] <= settings.leap_lengthscale
        runs = runs[(situation.has_stalled & is_short_sighted & belief.has_exact_values)[runs]]
        if not len(runs):
            return None
        space = situation.setup.space
        region = situation.everywhere(runs)
        codes = box.leaps(
            origin=space.encode(situation.best[runs, 0]),
            region=region,
            count=2 * settings.raw_samples,
            inputs=settings.leap_inputs,
            shortest=settings.shortest_leap,
            rng=situation.rng.of_runs(runs),
        )
        starts = np.where(np.isnan(codes[..., :1]), np.nan, space.decode(np.nan_to_num(codes)))
        margin = situation.required_gain(runs) if self.asks_for_gain else np.zeros(len(runs))
        # An ascent would only lead back.
        return Plan(runs, region, margin, starts.reshape(len(runs), 2, -1, space.d), ascends=False)
