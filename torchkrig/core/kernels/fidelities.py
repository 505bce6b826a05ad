"""Levels of fidelity, each a sum of independent processes (Kennedy and O'Hagan 2000)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkrig.core.kernels.base import Kernel, Path, Site


@dataclass(frozen=True)
class Ladder:
    """The ``levels``, in ascending order, of the column in which ``marker`` (``d``) is 1."""

    marker: Tensor
    levels: Tensor  # ... x 1 x L

    def shares(self, x: Tensor) -> Tensor:
        """Each level's share in the points ``... x N x d``, as ``... x N x L``.

        A point between two levels is a blend of them, and one beyond the last is at it.
        """
        level = (x * self.marker).sum(-1, keepdim=True)
        climbed = ((level - self.levels[..., :-1]) / self.levels.diff()).clamp(0, 1)
        ones = climbed.new_ones(*climbed.shape[:-1], 1)
        return torch.cat([ones, climbed], -1) - torch.cat([climbed, 0 * ones], -1)

    def flat(self, x: Tensor) -> Tensor:
        """The points with 0 in that column."""
        return x * (1 - self.marker)


@dataclass(frozen=True)
class Fidelities(Kernel):
    """``Σ_l c_l(s) c_l(s') k_l(x, x')``, for a point ``x`` at the level ``s``.

    The last batch dimension of ``kernel`` has the ``L`` processes. ``loadings`` (``... x L x L``)
    has a row ``c_l`` for each, and a column for each level.
    """

    kernel: Kernel
    loadings: Tensor
    ladder: Ladder

    def _points(self, x: Tensor) -> Tensor:
        return self.ladder.flat(x).unsqueeze(-3)

    def _loads(self, x: Tensor) -> Tensor:
        """``... x L x N``."""
        return self.loadings @ self.ladder.shares(x).mT

    def site(self, x: Tensor) -> Site:
        return self.kernel.site(self._points(x))._replace(x=x)

    def _inner(self, a: Site) -> Site:
        return a._replace(x=self._points(a.x))

    def __call__(self, a: Site, b: Site) -> Tensor:
        inner = self._inner(a)
        each = self.kernel(inner, inner if a is b else self._inner(b))
        return (each * self._loads(b.x).unsqueeze(-2) * self._loads(a.x).unsqueeze(-1)).sum(-3)

    def diagonal(self, a: Site) -> Tensor:
        return (self._loads(a.x).square() * self.kernel.diagonal(self._inner(a))).sum(-2)

    def lengthscales(self) -> Tensor:
        """Of the top level: the processes' rates, weighted by their variances there."""
        variances = self.loadings[..., -1:].double().square()
        rates = (variances * self.kernel.lengthscales() ** -2).sum(-2) / variances.sum(-2)
        return self.ladder.flat(rates).rsqrt()

    def prior_path(self, samples: torch.Size) -> Path:
        each = self.kernel.prior_path(samples)
        return lambda x: (self._loads(x) * each(self._points(x))).sum(-2)
