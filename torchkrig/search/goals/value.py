"""The goal of the least value of one objective."""

import numpy as np
import torch
from torch import Tensor

from torchkrig.acquisition.improvement import LogImprovement, log_gain
from torchkrig.acquisition.integrated import MixedLogExpectedImprovement
from torchkrig.search import arrays, descent
from torchkrig.search.goals.base import Criterion, Goal, Prospects, Ranking
from torchkrig.search.history import History
from torchkrig.search.local_model import LocalModel
from torchkrig.search.loss import Loss
from torchkrig.search.settings import Settings
from torchkrig.space.coding import Region


class Value(Goal):
    """One objective, to be minimised."""

    num_objectives = 1
    has_one_optimum = True
    has_large_gains = True

    def __init__(self, loss: Loss | None = None):
        self.loss = loss

    def rank(self, history: History) -> Ranking:
        eligible = history.eligible
        values = np.where(eligible, history.Y[..., 0], np.inf)
        order = np.argsort(values, axis=1, kind="stable")
        is_first = np.arange(history.n) == order[:, :1]
        return Ranking(order, winners=is_first & eligible)

    def incumbent(self, prospects: Prospects) -> np.ndarray:
        """The best value that is expected once the pending points are in.

        Their mere means would make a point a hair uphill of one of them look like a sure gain.
        """
        best = arrays.greatest(prospects.observed[..., 0])
        if not prospects.pending_mean.size:
            return best[:, 0]
        deviation = prospects.pending_deviation[..., 0]
        z = (prospects.pending_mean[..., 0] - best) / deviation
        gains = deviation * log_gain(torch.from_numpy(z))[0].exp().numpy()
        expected = best + np.nan_to_num(arrays.greatest(gains))
        return np.where(np.isnan(best[:, 0]), super().incumbent(prospects), expected[:, 0])

    def criterion(self, prospects: Prospects, margin: np.ndarray, settings: Settings) -> Criterion:
        model = prospects.model
        best = arrays.as_batch(self.incumbent(prospects) + margin, prospects.device)
        if model.num_outputs == 1 and getattr(model, "is_mixture", False):
            return Criterion(MixedLogExpectedImprovement(model, best), settings.ascent_steps)
        return Criterion(LogImprovement(model, best), settings.plain_ascent_steps)

    def local_step(self, model: LocalModel, centre: np.ndarray, box: Region) -> np.ndarray:
        def with_gradient(steps: Tensor) -> tuple[Tensor, Tensor]:
            change, jacobian = model.predict(steps)
            return change[..., 0], jacobian[..., 0, :]

        return descent.newton(with_gradient, box)
