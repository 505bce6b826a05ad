"""A check of a fitted model that leaves out whole clumps of rows.

Leave-one-out predicts a row of a clump from its twins, and counts the clump once for each row. So
after a search it says little about anywhere else. The plots and the summary use this check.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.threads import threads_for
from torchkrig.core.transfer import upload, upload_like
from torchkrig.methods.base import ScaledData
from torchkrig.methods.clumps import find_clumps
from torchkrig.models.fitted import Fitted

_MAX_FOLDS = 12


class LeftOut(NamedTuple):
    """The prediction of each observation from the rows outside its clump.

    Attributes:
        mean: The predicted values, ``n x m``.
        variance: Their variances, noise included, ``n x m``.
        observed: The observations themselves, ``n x m``.
        weight: One over the size of each row's clump, ``n``.
    """

    mean: Tensor
    variance: Tensor
    observed: Tensor
    weight: Tensor

    @property
    def clumps(self) -> int:
        """The number of clumps. A row on its own is one too."""
        return round(float(self.weight.sum()))

    def _average(self, values: Tensor) -> Tensor:
        """Average ``n x m`` values over the rows, so that every clump counts once."""
        return self.weight @ values.to(self.weight) / self.weight.sum()

    def coverage(self, level: float = 0.9) -> Tensor:
        """Return the share of the clumps, ``m``, that lie in central intervals of that level."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
        quantile = torch.special.ndtri(self.mean.new_tensor(0.5 + level / 2))
        return self._average((self.observed - self.mean).abs() <= quantile * self.variance.sqrt())

    def q2(self) -> Tensor:
        """Return each output's Q², ``m``, with every clump counting once."""
        squared_error = self._average((self.observed - self.mean).square())
        variance = self._average((self.observed - self._average(self.observed)).square())
        return 1 - squared_error / variance


def clumps_of(fitted: Fitted) -> np.ndarray | None:
    """Return the number of each row's clump, ``n``, or None if there are none to leave out.

    Gradients and fantasies cannot be left out with their rows, so a model with either has none.
    """
    data = fitted.data
    if data.gradients is not None or len(data.blocks) > 1:
        return None
    X = fitted.units.training_inputs(data.real.X).flatten(end_dim=-2)
    return find_clumps(X.double().cpu().numpy(), fitted.units.scaling.layout.numeric)


def leave_clumps_out(fitted: Fitted) -> LeftOut:
    """Predict each clump from the others, with the hyperparameters fixed.

    Args:
        fitted: A model without a batch.

    Returns:
        The predictions in the user's units. Without clumps they are those of leave-one-out.
    """
    clumps = clumps_of(fitted)
    with torch.no_grad(), threads_for(fitted.data.work):
        if clumps is None:
            mean, variance = fitted.rule.leave_one_out()
            clumps = np.arange(mean.shape[-1])
        else:
            mean, variance = _by_folds(fitted, fitted.units.scaled(fitted.data.real), clumps)
        mean, variance = fitted.in_user_units(mean, variance, fitted.data.X)
    observed = fitted.data.Y
    transform = fitted.units.outcome_transform
    if transform is not None:
        observed, _ = transform.untransform(observed, X=fitted.data.X)
    sizes = np.bincount(clumps)[clumps]
    return LeftOut(mean, variance, observed, upload_like(1 / sizes, mean))


def _by_folds(fitted: Fitted, data: ScaledData, clumps: np.ndarray) -> tuple[Tensor, Tensor]:
    """Deal the clumps into folds, and predict each fold from the rest. Both results are m x n."""
    by_size = np.argsort(np.bincount(clumps), kind="stable")
    folds = np.argsort(by_size)[clumps] % _MAX_FOLDS
    fit = fitted.fit.like(data.X)
    mean = torch.full_like(data.y.squeeze(-2), math.nan)
    variance = mean.clone()
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        held_out = data.rows(rows)
        rule = fitted.method.condition(data.rows(np.flatnonzero(folds != fold)), fit)
        fold_mean, fold_variance = rule.marginals(held_out.X)
        noise = rule.noise_at(held_out.X)
        if held_out.noise is not None:
            known = held_out.noise.squeeze(-2)
            noise = torch.where(known.isnan(), noise, known)
        index = upload(rows, mean.device)
        mean.index_copy_(-1, index, fold_mean)
        variance.index_copy_(-1, index, fold_variance + noise)
    return mean, variance
