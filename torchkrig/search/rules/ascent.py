"""The ordinary steps: maximise the criterion in the trust region, or in the whole space."""

from dataclasses import dataclass

import numpy as np

from torchkrig.search.rules.base import Plan, Situation
from torchkrig.space import box
from torchkrig.space.coding import Region


@dataclass(frozen=True)
class GlobalStep:
    """Look everywhere. With ``asks_for_gain``, a gain must be larger than the roughness."""

    asks_for_gain: bool = False

    def plan(self, situation: Situation, runs: np.ndarray) -> Plan | None:
        return _ascent(situation, runs, situation.everywhere(runs), self.asks_for_gain)


@dataclass(frozen=True)
class LocalStep:
    """Look around a winner, when it is the trust region's turn."""

    asks_for_gain: bool = False

    def plan(self, situation: Situation, runs: np.ndarray) -> Plan | None:
        runs = runs[situation.trust_region.is_local(situation.ahead)[runs]]
        if not len(runs):
            return None
        belief = situation.belief
        radii = situation.trust_region.radii(belief.lengthscales)[runs]
        num_winners = belief.ranking.winners[runs].sum(axis=1)
        chosen = (num_winners * situation.rng.of_runs(runs).random(())).astype(int)
        region = situation.setup.space.around(situation.best[runs, chosen], radii)
        return _ascent(situation, runs, region, self.asks_for_gain)


def _ascent(situation: Situation, runs: np.ndarray, region: Region, asks_for_gain: bool) -> Plan:
    margin = situation.required_gain(runs) if asks_for_gain else np.zeros(len(runs))
    return Plan(runs, region, margin, _starts(situation, runs, region))


def _starts(situation: Situation, runs: np.ndarray, region: Region) -> np.ndarray:
    """Uniform rows of the region, and rows near the best: ``runs x 2 x count x d``."""
    space = situation.setup.space
    settings = situation.setup.settings
    count = settings.raw_discrete_samples if space.discrete else settings.raw_samples
    rng = situation.rng.of_runs(runs)
    best = situation.best[runs]
    if space.is_box:
        kinds = [box.uniform(region, count, rng), box.near(space.encode(best), region, count, rng)]
        return space.decode(np.stack(kinds, axis=1))

    starts = np.full((len(runs), 2, count, space.d), np.nan)
    if space.listing is not None:  # All its rows will be tried.
        return starts
    for i, generator in enumerate(rng.each):
        one_region = Region(region.low[i], region.high[i])
        centres = best[i][~np.isnan(best[i, :, 0])]
        uniform = space.sample(count, one_region, generator)
        near = space.neighbours(centres, count, one_region, generator)
        starts[i, 0, : len(uniform)] = uniform
        starts[i, 1, : len(near)] = near
    return starts
