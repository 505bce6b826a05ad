"""The rule that predicts from sub-models of several levels of fidelity, each with its noise."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchkrig.core.kernels import Fidelities
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.rules import Mixture


@dataclass(frozen=True)
class FidelityMixture(Mixture):
    """A mixture whose noise depends on the level.

    Attributes:
        nuggets: Each level's noise variance over ``σ²``, ``... x p x L``.
    """

    nuggets: Tensor

    @property
    def _kernel(self) -> Fidelities:
        assert isinstance(self.batch.kernel, Fidelities)
        return self.batch.kernel

    def noise_at(self, x: Tensor) -> Tensor:
        relative = noise_by_level(self._kernel, self.nuggets, self.variance, x, known=None)
        return ((self.weights * self.variance).unsqueeze(-1) * relative).sum(dim=-2)

    @property
    def points(self) -> Tensor:
        """The training points, moved past the top level, where the fidelity has no effect."""
        column = self._kernel.column
        past_the_top = column.levels[..., -1:] + 1
        return column.zeroed(self.batch.site.x) + column.indicator * past_the_top

    def append(self, X: Tensor, y: Tensor, known: Tensor | None) -> Self:
        noise = noise_by_level(self._kernel, self.nuggets, self.variance, X, known)
        return replace(self, batch=self.batch.append(X, y, noise))


def noise_by_level(
    kernel: Fidelities, nuggets: Tensor, variance: Tensor, X: Tensor, known: Tensor | None
) -> Tensor:
    """Compute the noise of observations at any levels, with a floor that suits each level's size.

    Args:
        kernel: The covariance of the levels.
        nuggets: Each level's noise variance over ``σ²``, ``... x p x L``.
        variance: ``σ²``, ``... x p``.
        X: The points, ``... x n x d``.
        known: Any noise variances that the user gave, ``... x n``, with NaN for the others.

    Returns:
        The noise variances over ``σ²``, ``... x p x n``.
    """
    level_weights = kernel.column.level_weights(X)

    def at_points(by_level: Tensor) -> Tensor:
        return (level_weights * by_level.unsqueeze(-2)).sum(dim=-1)

    level_variances = kernel.loadings.square().sum(dim=-2)
    floors = nugget_floor(X) * level_variances
    inferred = at_points(nuggets.maximum(floors))
    if known is None:
        return inferred
    given = known / variance.unsqueeze(-1) + at_points(floors)
    return torch.where(known.isnan(), inferred, given)
