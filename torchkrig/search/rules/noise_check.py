"""Spending an evaluation or two to find out whether what looks like noise is noise.

A model fitted to few points takes any fine detail for noise. Two evaluations a hair apart clear
most functions. Where they differ, the function may still be chaotic, and only a true repeat tells.
A space that has no points so close has only the repeat, and waits longer for it.
"""

import numpy as np

from torchkrig.search import noise
from torchkrig.search.rules.base import Plan, Situation


class NoiseCheck:
    """Evaluate a twin of the best point and then, if the two differ, that point again."""

    def plan(self, situation: Situation, runs: np.ndarray) -> Plan | None:
        setup = situation.setup
        if situation.steps < setup.settings.steps_before_noise_check:
            return None
        is_suspect = situation.belief.suspects_noise
        if situation.history.gradients is not None:  # The suspicion is of a model that lacks them.
            is_suspect = is_suspect & (situation.trust_region.steps_in_vain > 1)
        runs = runs[is_suspect[runs]]
        if not len(runs):
            return None
        X = np.concatenate([situation.history.X[runs], situation.pending[runs]], axis=1)
        is_unsettled = ~noise.repeats(X).exist(len(runs))
        runs = runs[is_unsettled]
        if not len(runs):
            return None

        twins = noise.twins(setup.space.encode(X[is_unsettled]), 2 * setup.settings.twin_distance)
        best = situation.belief.best(1)[runs, 0]
        repeats = self._twins_differ(situation, runs, twins)
        points = np.where(repeats[:, None], best, np.nan)
        for i in np.flatnonzero(~twins.exist(len(runs))):  # once in the life of a run
            twin = setup.space.nudge(best[i], setup.settings.twin_distance)
            if twin is not None:
                points[i] = twin
            elif situation.steps >= setup.settings.steps_before_repeat:
                points[i] = best[i]

        has_point = ~np.isnan(points[:, 0])
        has_point[has_point] = setup.space.contains(points[has_point])
        return Plan.final(situation, runs[has_point], points[has_point])

    def _twins_differ(
        self, situation: Situation, runs: np.ndarray, twins: noise.Pairs
    ) -> np.ndarray:
        """Whether the twins of each run differ in some output. A pending one has no value yet."""
        setup = situation.setup
        Y = situation.history.Y[runs]
        Y = np.pad(Y, [(0, 0), (0, situation.ahead), (0, 0)], constant_values=np.nan)
        differ = noise.differ(Y, twins, setup.settings, apart=True)
        return (differ & ~noise.is_pass_or_fail(Y, setup.goal.is_objective)).any(axis=1)
