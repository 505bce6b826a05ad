"""A small Kriging model of the evaluations nearest to each run's best point.

The search's main model is scaled to all the values, so its nugget hides differences below about a
hundred-thousandth of their spread. This one is scaled to the neighbourhood, and so sharpens as the
points close in. All the outputs share one covariance, and one factorisation. It lives on the host.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.correlations import family
from torchkrig.core.kernels import Stationary
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.trends import constant
from torchkrig.search import arrays

_TINY = 1e-300


class Candidates(NamedTuple):
    """The covariances among which leave-one-out chooses."""

    kernel: str
    lengthscales: tuple[float, ...]  # in typical distances from the centre
    nuggets: tuple[float, ...] = (0.0,)  # beyond the least that can be factorised


SMOOTH = Candidates("gaussian", (10.0, 4.0, 1.5))


@dataclass(frozen=True)
class LocalModel:
    """A model for each run, of offsets from its centre, which are ``runs x N x width`` codes.

    Attributes:
        kriging: The chosen models, ``runs x outputs``, of values less those of the first row.
        axes: What turns offsets into the model's inputs, ``runs x width x width``.
        scale: The unit of each output, ``runs x 1 x outputs``.
        relative_error: The first output's leave-one-out error near the centre, as a share of its
            differences from the centre's value, for each run.
    """

    kriging: Batch
    axes: Tensor
    scale: Tensor
    relative_error: np.ndarray

    @classmethod
    def fit(
        cls,
        offsets: np.ndarray,
        Y: np.ndarray,
        axes: np.ndarray,
        candidates: Candidates = SMOOTH,
        alike: int = 1,
    ) -> "LocalModel":
        """Choose each run's covariance by leave-one-out.

        Args:
            offsets: The rows' codes less the centre's, ``runs x k x width``, nearest first.
            Y: Their values, ``runs x k x outputs``, with none missing.
            axes: Distances are those of ``offsets @ axes``, ``runs x width x width``.
            candidates: The covariances to choose from.
            alike: So many of the first outputs are in one unit, and count by their size.
        """
        differences = Y - Y[:, :1]
        squares = np.square(differences).mean(axis=1, keepdims=True)
        squares[..., :alike] = squares[..., :alike].sum(axis=-1, keepdims=True)
        scale = arrays.positive_or(np.sqrt(squares))
        spread = np.sqrt(np.square(offsets @ axes).sum(axis=-1).mean(axis=1))
        axes = axes / arrays.positive_or(spread)[:, None, None]
        X = torch.from_numpy(offsets @ axes)[:, None]
        y = torch.from_numpy(differences / scale).mT

        table = X.new_tensor(list(product(candidates.lengthscales, candidates.nuggets)))
        lengthscales, nuggets = table.mT[..., None, None, None]
        rates = (lengthscales**-2).expand(-1, -1, -1, X.shape[-1])
        noise = (nuggets + nugget_floor(X)).expand(-1, -1, -1, X.shape[-2])
        families = (family(candidates.kernel),)
        trials = Batch.condition(Stationary(families, rates), constant, X, y, noise)
        residuals, _ = trials.leave_one_out()
        # The errors are compared in logs, so that the far rows do not rule.
        misfit = residuals.square().sum(dim=-2).add(_TINY).log().mean(dim=-1)
        chosen = misfit.nan_to_num(nan=torch.inf).argmin(dim=0)
        kernel = Stationary(families, rates[chosen, 0])
        kriging = Batch.condition(kernel, constant, X, y, noise[chosen, 0])

        nearest = slice(1, offsets.shape[-1] + 2)
        errors = residuals[chosen, torch.arange(len(Y), device="cpu"), 0, nearest].square().sum(-1)
        sizes = y[:, 0, nearest].square().sum(dim=-1).clamp_min(_TINY)
        relative_error = (errors / sizes).sqrt().numpy()
        return cls(kriging, torch.from_numpy(axes), torch.from_numpy(scale), relative_error)

    def change(self, offsets: Tensor) -> Tensor:
        """The change of each output from the first row's value, ``runs x N x outputs``."""
        query = self.kriging.query((offsets @ self.axes)[:, None])
        return self._change(query.cross)

    def _change(self, K: Tensor) -> Tensor:
        kriging = self.kriging
        return (K[:, 0] @ kriging.alpha[:, :, 0].mT + kriging.beta[..., 0].mT) * self.scale

    def predict(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The ``change``, and its Jacobian, ``runs x N x outputs x width``."""
        kriging = self.kriging
        kernel = kriging.kernel
        assert isinstance(kernel, Stationary)
        X = offsets @ self.axes
        K, slope = kernel.cross(kernel.site(X[:, None]), kriging.site)
        towards = kernel.metric(X[:, :, None] - kriging.site.x)
        slopes = 2 * slope[:, 0, :, :, None] * towards @ self.axes.mT[:, None]
        weights = kriging.alpha[:, :, 0] * self.scale.mT
        return self._change(K), weights[:, None] @ slopes

    def variance(self, offsets: Tensor, pending: Tensor | None = None) -> Tensor:
        """How little is known at each offset, in units of ``σ²``, once any ``pending`` are in."""
        kriging = self.kriging
        if pending is not None and pending.shape[1]:
            noise = kriging.noise[..., :1].expand(-1, -1, pending.shape[1])
            values = noise.expand(*kriging.y.shape[:-1], -1)  # They do not affect the variance.
            kriging = kriging.append((pending @ self.axes)[:, None], values, noise)
        return kriging.variance(kriging.query((offsets @ self.axes)[:, None]))[:, 0]

    def deviation(self, offsets: Tensor) -> Tensor:
        """The deviation of each output's prediction, ``runs x N x outputs``."""
        variances = self.kriging.variance_estimate(self.kriging.y.shape[-1] - 1)
        return (self.variance(offsets)[..., None] * variances[:, None]).sqrt() * self.scale

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """``aᵀK⁻¹b`` of the first run, for the detrended values of some pairs of outputs."""
        products = (self.kriging.y[0, first] * self.kriging.alpha[0, second, 0]).sum(dim=-1)
        return (products * self.scale[0, 0, first] * self.scale[0, 0, second]).numpy()

    def of_runs(self, runs: np.ndarray) -> "LocalModel":
        """The models of some of the runs, whose indices ascend."""
        if len(runs) == len(self.scale):
            return self
        kriging = self.kriging
        assert isinstance(kriging.kernel, Stationary)
        index = torch.from_numpy(runs)
        kernel = Stationary(kriging.kernel.families, kriging.kernel.rates[index])
        X = kriging.site.x[index]
        chosen = Batch.condition(kernel, constant, X, kriging.y[index], kriging.noise[index])
        return LocalModel(chosen, self.axes[index], self.scale[index], self.relative_error[runs])
