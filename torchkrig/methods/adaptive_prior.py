"""The covariance terms and the prior of the adaptive combination. See docs/adaptive.md.

The parameters are ``(δ_1..δ_d, m)``, the log weights of four trend terms, the log nugget or
``log σ²`` where the likelihood has one, and the ridge where there is one.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.correlations import family
from torchkrig.core.kernels import grams
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.parameters import Members, Prior, SharedLevel

FAMILIES = (family("matern52"), family("gaussian"))
SPREADS = np.array([0.3, 1.0, 2.5, 5.0])

# (mean, variance, start, start when few inputs matter) of each parameter after the δ.
_LEVEL = (-1.0, 9.0, 0.0, 0.0)  # relative to the level at which a typical r² is 1
_TERMS = [(-4.0, 9.0, -4.0, -6.0)] * 2 + [(-8.0, 16.0, -6.0, -12.0)] * 2
_NUGGET = (-8.0, 20.0, -4.0, -7.0)
_VARIANCE = (0.0, 16.0, 0.0, 0.0)
_LIMIT = 40.0


@dataclass(frozen=True)
class Polynomials:
    """Legendre polynomials of degree 1 to 4 in each centred input.

    All but the first level off one range from the centre, so that an outlier cannot blow up. With
    ``bowl``, the inputs' coefficients of an even degree have a correlation of a half.
    """

    bowl: bool = False

    def _pool_(self, values: Tensor) -> Tensor:
        """Apply ``(I + 11ᵀ)^½``, which is its own transpose, to the even degrees."""
        if self.bowl:
            even = values[..., 1::2, :, :]
            even.add_(even.mean(-1, keepdim=True), alpha=math.sqrt(1 + values.shape[-1]) - 1)
        return values

    def __call__(self, x: Tensor) -> Tensor:
        z = x.clamp(-1, 1)
        square = z * z
        powers = [x, square, z * (square - 3 / 20), square * (square - 3 / 14)]
        return self._pool_(torch.stack(powers, -3))

    def pull(self, x: Tensor, by_feature: Tensor) -> Tensor:
        first, second, third, fourth = self._pool_(by_feature).unbind(-3)
        inner = (3 * third).addcmul_(x, fourth, value=4)  # Horner's rule
        inner = (2 * second).sub_(fourth, alpha=3 / 7).addcmul_(x, inner)
        return first.addcmul(inner.mul_(x).sub_(third, alpha=3 / 20), x.abs() <= 1)


class AdaptivePrior:
    """Gives a plain likelihood the adaptive covariance, and has the priors and starts for it."""

    def __init__(self, plain: Likelihood, bowl: bool = False):
        X = plain.X
        features = Polynomials(bowl)(X)
        self.d = X.shape[-1]
        # Each term has a variance of 1 over the data when its weight is 1.
        self.norms = features.var(-2, correction=0).sum(-1).clamp_min(1e-8)
        self.level = -(2 * self.norms[:, :1].clamp_min(1e-4)).log()
        matrices = grams(features, features).div_(self.norms[..., None, None])
        self.likelihood = replace(
            plain, families=FAMILIES, rates=SharedLevel(), estimator="reml", grams=matrices
        )
        extra = [_NUGGET] * plain.infer_noise + [_VARIANCE] * (not plain.profiled)
        table = np.array([(0, 0, 0, 0)] * self.d + [_LEVEL, *_TERMS, *extra])
        self.size = len(table)
        self._table = table.T

    def _at_level(self, values: np.ndarray, groups: Members) -> Tensor:
        rows = self.level.new_tensor(
            np.broadcast_to(values, (len(groups.host), values.shape[-1])).copy()
        )
        rows[:, self.d : self.d + 1] += groups.of(self.level)
        return rows

    def start(self, groups: Members, sparse: np.ndarray) -> Tensor:
        """Cold starts, ``B x P``: with little noise and faint terms where ``sparse``."""
        return self._at_level(self._table[2 + sparse.astype(int)], groups)

    def prior(self, groups: Members, spreads: np.ndarray, ridge: bool = False) -> Prior:
        """The prior of members that each have their own spread ``τ``."""
        mean, variance = self._table[0], np.tile(self._table[1], (len(spreads), 1))
        variance[:, : self.d] = spreads[:, None] ** 2
        if ridge:
            mean = np.pad(mean, (0, self.d))
            variance = np.pad(variance, ((0, 0), (0, self.d)), constant_values=1)
        level, upper = self.level, np.full((1, len(mean)), _LIMIT)
        # A heavier term would drown the nugget in its rounding errors.
        heaviest = math.log(nugget_floor(level) / torch.finfo(level.dtype).eps) - 3
        upper[:, self.d + 1 : self.d + 1 + len(_TERMS)] = heaviest
        limits = level.new_full((1, 1), -_LIMIT), level.new_tensor(upper)
        return Prior(self._at_level(mean, groups), level.new_tensor(1 / variance), *limits)
