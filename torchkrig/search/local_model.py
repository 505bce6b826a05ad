"""A small Kriging model of the evaluations nearest to each run's best point.

The search's main model is scaled to all the values, so its nugget hides differences below about a
hundred-thousandth of their spread. This one is scaled to the neighbourhood, and so sharpens as the
points close in. All the outputs share one covariance, and one factorisation. It lives on the host.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.correlations import family
from torchkrig.core.kernels import Stationary
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.trends import constant
from torchkrig.search import arrays

_FAMILY = family("gaussian")
_LENGTHSCALES = (10.0, 4.0, 1.5)  # the candidates, in typical distances from the centre
_TINY = 1e-300


@dataclass(frozen=True)
class LocalModel:
    """A model for each run, of offsets from its centre, which are ``runs x N x width`` codes.

    Attributes:
        kriging: The chosen models, ``runs x outputs``, of values less those at the centre.
        scale: The unit of each output, ``runs x 1 x outputs``.
        relative_error: The first output's leave-one-out error near the centre, as a share of its
            differences from the centre's value, for each run.
    """

    kriging: Batch
    scale: Tensor
    relative_error: np.ndarray

    @classmethod
    def fit(cls, offsets: np.ndarray, Y: np.ndarray, units: np.ndarray) -> "LocalModel":
        """Choose each run's lengthscale by leave-one-out.

        Args:
            offsets: The rows' codes less the centre's, ``runs x k x width``, nearest first. The
                first row is the centre.
            Y: Their values, ``runs x k x outputs``, with none missing.
            units: The proportions of the lengthscales, ``runs x width``.
        """
        differences = Y - Y[:, :1]
        scale = arrays.positive_or(np.sqrt(arrays.mean(np.square(differences))))
        X = torch.from_numpy(offsets)[:, None]
        y = torch.from_numpy(differences / scale).mT
        spread = np.square(offsets / units[:, None]).sum(axis=-1).mean(axis=1)
        rates = torch.from_numpy(1 / (units**2 * spread[:, None]))[:, None]
        noise = X.new_full((1, offsets.shape[1]), nugget_floor(X))

        candidates = rates * X.new_tensor(_LENGTHSCALES)[:, None, None, None] ** -2
        kernel = Stationary((_FAMILY,), candidates)
        residuals, _ = Batch.condition(kernel, constant, X, y, noise).leave_one_out()
        # The errors are compared in logs, so that the far rows do not rule.
        misfit = residuals.square().sum(dim=-2).add(_TINY).log().mean(dim=-1)
        chosen = misfit.argmin(dim=0), torch.arange(len(Y))

        nearest = slice(1, offsets.shape[-1] + 2)
        errors = residuals[chosen][:, 0, nearest].square().sum(dim=-1)
        sizes = y[:, 0, nearest].square().sum(dim=-1).clamp_min(_TINY)
        kriging = Batch.condition(Stationary((_FAMILY,), candidates[chosen]), constant, X, y, noise)
        return cls(kriging, torch.from_numpy(scale), (errors / sizes).sqrt().numpy())

    def predict(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The change of each output from the centre, and its Jacobian.

        Returns:
            ``runs x N x outputs``, and ``runs x N x outputs x width``.
        """
        kriging = self.kriging
        kernel = kriging.kernel
        assert isinstance(kernel, Stationary)
        K, slope = kernel.cross(kernel.site(offsets[:, None]), kriging.site)
        alpha = kriging.alpha.squeeze(-2) * self.scale.mT
        change = K[:, 0] @ alpha.mT + kriging.beta[..., 0].mT * self.scale
        towards = kernel.metric(offsets[:, :, None] - kriging.site.x)
        return change, 2 * (alpha[:, None] * slope[:, 0, :, None]) @ towards

    def variance(self, offsets: Tensor) -> Tensor:
        """How little the model knows at each offset, ``runs x N``, in units of its ``σ²``."""
        return self.kriging.variance(self.kriging.query(offsets[:, None]))[:, 0]

    def deviation(self, offsets: Tensor) -> Tensor:
        """The deviation of each output's prediction, ``runs x N x outputs``."""
        variances = self.kriging.variance_estimate(self.kriging.y.shape[-1] - 1)
        return (self.variance(offsets)[..., None] * variances[:, None]).sqrt() * self.scale

    def of_runs(self, runs: np.ndarray) -> "LocalModel":
        """The models of some of the runs, whose indices ascend."""
        if len(runs) == len(self.scale):
            return self
        kriging = self.kriging
        assert isinstance(kriging.kernel, Stationary)
        index = torch.from_numpy(runs)
        kernel = Stationary((_FAMILY,), kriging.kernel.rates[index])
        X = kriging.site.x[index]
        chosen = Batch.condition(kernel, constant, X, kriging.y[index], kriging.noise)
        return LocalModel(chosen, self.scale[index], self.relative_error[runs])
