"""The goal of a Pareto front of several objectives."""

import numpy as np

from torchkrig.acquisition.hypervolume import (
    LogHypervolumeImprovement,
    free_cells,
    non_dominated,
    reference_point,
)
from torchkrig.search import arrays
from torchkrig.search.goals.base import Criterion, Goal, Prospects, Ranking
from torchkrig.search.history import History
from torchkrig.search.settings import Settings


class Front(Goal):
    """Several objectives, none of which is to be given up for another."""

    has_one_optimum = False  # A box around one point would starve the rest of the front.
    has_large_gains = False

    def __init__(self, num_objectives: int):
        self.num_objectives = num_objectives

    def rank(self, history: History) -> Ranking:
        """The Pareto set comes first. Once it spans the unit cube, the least sum is the best."""
        eligible = history.eligible
        winners = non_dominated(np.where(eligible[..., None], -history.Y, np.nan))
        front = np.where(winners[..., None], history.Y, np.nan)
        span = arrays.greatest(front) - arrays.least(front)
        balance = (history.Y / arrays.positive_or(span)).sum(axis=-1)
        return Ranking(np.lexsort([balance, ~winners, ~eligible]), winners)

    def criterion(self, prospects: Prospects, margin: np.ndarray, settings: Settings) -> Criterion:
        values = np.concatenate([prospects.observed, prospects.pending_mean], axis=1)
        cells = arrays.as_batch(free_cells(values, reference_point(values)), prospects.device)
        return Criterion(LogHypervolumeImprovement(prospects.model, cells), settings.ascent_steps)
