"""What every goal offers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model

from torchkrig.search import arrays
from torchkrig.search.history import History
from torchkrig.search.local_model import LocalModel
from torchkrig.search.loss import Loss
from torchkrig.search.settings import Settings
from torchkrig.space.coding import Region


class Ranking(NamedTuple):
    """The evaluations of each run, from best to worst."""

    order: np.ndarray  # runs x n indices; the rows that cannot win come last
    winners: np.ndarray  # runs x n, true at the best feasible row, or on the Pareto set


class Prospects(NamedTuple):
    """What a proposal has to beat, in working units. A row of NaN does not count."""

    model: Model  # It has seen its own means at the pending points.
    device: torch.device
    observed: np.ndarray  # runs x n x outputs; with noise, the model's estimates
    pending_mean: np.ndarray  # runs x k x outputs
    pending_deviation: np.ndarray  # runs x k x outputs


class Criterion(NamedTuple):
    """An acquisition function of each run, and how many L-BFGS steps it is worth."""

    function: AcquisitionFunction
    ascent_steps: int


class Goal(ABC):
    """Ranks evaluations, measures progress, and builds the default criterion."""

    num_objectives: int
    num_constraints: int = 0

    loss: Loss | None = None
    """If the objective is a known function of a vector that the history has, that function."""

    has_one_optimum: bool
    """Whether it pays to close in on one place."""

    has_large_gains: bool
    """Whether a proposal can be asked to beat the best value by more than the roughness."""

    @property
    def is_objective(self) -> np.ndarray:
        """Which outputs are objectives. The others are constraints, which hold at ``<= 0``."""
        outputs = np.arange(self.num_objectives + self.num_constraints)
        return outputs < self.num_objectives

    @property
    def is_least_squares(self) -> bool:
        """Whether the objective is the sum of the squares of a vector."""
        return self.loss is not None and self.loss.is_squares

    @abstractmethod
    def rank(self, history: History) -> Ranking:
        """Sort the evaluations of each run."""

    @abstractmethod
    def criterion(self, prospects: Prospects, margin: np.ndarray, settings: Settings) -> Criterion:
        """The log expected improvement, where a gain must exceed the ``margin`` of its run."""

    def local_step(self, model: LocalModel, centre: np.ndarray, box: Region) -> np.ndarray:
        """The best step by a local model, ``runs x width``, for a goal that has one optimum.

        Args:
            model: Of the outputs' changes from each run's centre.
            centre: The outputs there, ``runs x outputs``.
            box: The steps that are allowed.
        """
        raise NotImplementedError

    def is_feasible(self, history: History) -> np.ndarray:
        """Which rows may win and meet every constraint, ``runs x n``."""
        return history.eligible & np.all(history.Y[..., self.num_objectives :] <= 0, axis=-1)

    def incumbent(self, prospects: Prospects) -> np.ndarray:
        """The value of the first objective to beat in each run; NaN if there is none yet."""
        values = np.concatenate([prospects.observed, prospects.pending_mean], axis=1)
        return arrays.greatest(values[..., 0])[:, 0]

    def progress(self, history: History) -> np.ndarray:
        """How much the last row of each run improves on the others, in deviations of the outputs.

        With several objectives, it is the least by which it escapes being dominated.
        """
        Y = np.where(history.complete[..., None], history.Y, np.nan)
        scale = arrays.positive_or(arrays.deviation(Y))
        gains = ((Y[:, :-1] - Y[:, -1:]) / scale).max(axis=-1)
        eligible = history.eligible
        smallest = np.where(eligible[:, :-1], gains, np.inf).min(axis=1, initial=np.inf)
        return np.where(eligible[:, -1], np.maximum(smallest, 0), 0)

    def can_guide(self, history: History) -> np.ndarray:
        """Whether the values of each run say anything of where to go."""
        varies = arrays.greatest(history.Y) > arrays.least(history.Y)
        return np.any(varies, axis=(1, 2))
