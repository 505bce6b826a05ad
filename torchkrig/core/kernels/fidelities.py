"""The joint covariance of several levels of fidelity (Kennedy and O'Hagan 2000).

In the autoregressive model each level is a linear combination of independent processes: one for
the lowest level, and a discrepancy for each of the others. ``methods/multifidelity`` estimates it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkrig.core.kernels.base import Kernel, Path, Site


@dataclass(frozen=True)
class FidelityColumn:
    """The column of the inputs that holds each point's level of fidelity.

    Attributes:
        indicator: 1 at that column and 0 at the others, ``d``.
        levels: The ``L`` values that it takes, in ascending order, ``... x 1 x L``.
    """

    indicator: Tensor
    levels: Tensor

    def level_weights(self, x: Tensor) -> Tensor:
        """Write each point's fidelity as a blend of the levels.

        Args:
            x: Points, ``... x N x d``.

        Returns:
            Weights that add up to 1, ``... x N x L``. A point between two levels interpolates
            them linearly, and a point beyond the levels counts as being at the nearest.
        """
        fidelity = (x * self.indicator).sum(dim=-1, keepdim=True)
        # How far the point has come along each of the L - 1 intervals between levels.
        progress = (fidelity - self.levels[..., :-1]) / self.levels.diff()
        progress = progress.clamp(0, 1)
        ones = progress.new_ones(*progress.shape[:-1], 1)
        reached = torch.cat([ones, progress], dim=-1)
        passed = torch.cat([progress, torch.zeros_like(ones)], dim=-1)
        return reached - passed

    def zeroed(self, x: Tensor) -> Tensor:
        """Return ``x``, ``... x d``, with 0 in this column."""
        return x * (1 - self.indicator)


@dataclass(frozen=True)
class Fidelities(Kernel):
    """The kernel ``Σ_l c_l(s) c_l(s') k_l(x, x')``, for a point ``x`` at the level ``s``.

    Attributes:
        kernel: The ``k_l`` of the ``L`` processes, along its last batch dimension.
        loadings: A row ``c_l`` for each process, and a column for each level, ``... x L x L``.
        column: Where a point has its level.
    """

    kernel: Kernel
    loadings: Tensor
    column: FidelityColumn

    def _process_points(self, x: Tensor) -> Tensor:
        """Take the level out of the points, and add a batch dimension for the processes."""
        return self.column.zeroed(x).unsqueeze(-3)

    def _process_site(self, a: Site) -> Site:
        return a._replace(x=self._process_points(a.x))

    def _loadings_at(self, x: Tensor) -> Tensor:
        """Return each process's loading at each point, ``... x L x N``."""
        return self.loadings @ self.column.level_weights(x).mT

    def site(self, x: Tensor) -> Site:
        site = self.kernel.site(self._process_points(x))
        return site._replace(x=x)

    def __call__(self, a: Site, b: Site) -> Tensor:
        process_a = self._process_site(a)
        process_b = process_a if a is b else self._process_site(b)
        covariances = self.kernel(process_a, process_b)
        covariances = covariances * self._loadings_at(b.x).unsqueeze(-2)
        covariances = covariances * self._loadings_at(a.x).unsqueeze(-1)
        return covariances.sum(dim=-3)

    def diagonal(self, a: Site) -> Tensor:
        squared_loadings = self._loadings_at(a.x).square()
        variances = self.kernel.diagonal(self._process_site(a))
        return (squared_loadings * variances).sum(dim=-2)

    def lengthscales(self) -> Tensor:
        """Return the top level's, from the processes' rates weighted by their variances there."""
        variances = self.loadings[..., -1:].double().square()
        process_rates = self.kernel.lengthscales() ** -2
        rates = (variances * process_rates).sum(dim=-2) / variances.sum(dim=-2)
        return self.column.zeroed(rates).rsqrt()

    def prior_path(self, samples: torch.Size) -> Path:
        process_paths = self.kernel.prior_path(samples)

        def path(x: Tensor) -> Tensor:
            loadings = self._loadings_at(x)
            values = process_paths(self._process_points(x))
            return (loadings * values).sum(dim=-2)

        return path
