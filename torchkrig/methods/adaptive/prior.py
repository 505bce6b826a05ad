"""The covariance and the prior of the adaptive combination. See docs/adaptive.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.correlations import family
from torchkrig.core.indexing import BatchIndex
from torchkrig.core.kernels import Kernel, Stationary, WithTerms
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import matmul, nugget_floor
from torchkrig.core.newton import Curvature
from torchkrig.core.parameters import Layout, Parts, Prior
from torchkrig.methods.base import ScaledData

FAMILIES = (family("matern52"), family("gaussian"))
SPREADS = np.array([0.3, 1.0, 2.5, 5.0])

# Each parameter's (mean, variance, start, start when few inputs matter).
_TABLE: dict[str, ArrayLike] = {
    "rates": (0.0, math.nan, 0.0, 0.0),  # The variance is the hypothesis's τ².
    "options": (0.0, 0.5, 0.0, 0.0),
    "common_rate": (-1.0, 9.0, 0.0, 0.0),  # relative to the level at which a typical r² is 1
    "nugget": (-8.0, 20.0, -4.0, -7.0),
    "variance": (0.0, 16.0, 0.0, 0.0),
    "ridge": (0.0, 1.0, 0.0, 0.0),
}
_POLYNOMIALS = [(-4.0, 9.0, -4.0, -6.0)] * 2 + [(-8.0, 16.0, -6.0, -12.0)] * 2
_MAIN_EFFECTS = [(0.0, 2.0, 0.0, -1.0)]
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

    def pullback(self, x: Tensor, by_feature: Tensor) -> Tensor:
        first, second, third, fourth = self._pool_(by_feature).unbind(-3)
        inner = (3 * third).addcmul_(x, fourth, value=4)  # Horner's rule
        inner = (2 * second).sub_(fourth, alpha=3 / 7).addcmul_(x, inner)
        return first.addcmul(inner.mul_(x).sub_(third, alpha=3 / 20), x.abs() <= 1)

    def along(self, x: Tensor, v: Tensor) -> Tensor:
        inside, square = v * (x.abs() <= 1), x * x
        slopes = 2 * x, 3 * square - 3 / 20, x * (4 * square - 3 / 7)
        return self._pool_(torch.stack([v, *(inside * slope for slope in slopes)], -3))


@dataclass(frozen=True)
class Terms:
    """The ``Polynomials`` of any numeric inputs, then the main effects of any categories.

    The narrower kind is padded with zeros.
    """

    columns: Columns
    bowl: bool = False

    def _joined(self, polynomials: Callable[..., Tensor], *given: Tensor) -> Tensor:
        """The ``polynomials`` of what is ``given``, then the one-hot columns of the last."""
        numeric, hot, x = self.columns.numeric, self.columns.width - self.columns.numeric, given[-1]
        if not (numeric and hot):
            return x.unsqueeze(-3) if hot else polynomials(*given)
        features = x.new_zeros(*x.shape[:-2], 5, x.shape[-2], max(numeric, hot))
        features[..., :4, :, :numeric] = polynomials(*(own[..., :numeric] for own in given))
        features[..., 4, :, :hot] = x[..., numeric:]
        return features

    def __call__(self, x: Tensor) -> Tensor:
        return self._joined(Polynomials(self.bowl), x)

    def along(self, x: Tensor, v: Tensor) -> Tensor:
        return self._joined(Polynomials(self.bowl).along, x, v)

    def pullback(self, x: Tensor, by_feature: Tensor) -> Tensor:
        numeric, hot = self.columns.numeric, self.columns.width - self.columns.numeric
        if not (numeric and hot):
            return by_feature.squeeze(-3) if hot else Polynomials(self.bowl).pullback(x, by_feature)
        first = Polynomials(self.bowl).pullback(x[..., :numeric], by_feature[..., :4, :, :numeric])
        return torch.cat([first, by_feature[..., 4, :, :hot]], -1)


def adaptive_kernel(
    rates: Tensor,
    choice: np.ndarray | None,
    terms: Tensor,
    features: Terms,
    ridge: Tensor | None = None,
    grams: Tensor | None = None,
) -> WithTerms:
    """One of the ``FAMILIES``, the first by default, plus the terms."""
    return WithTerms(Stationary(FAMILIES, rates, choice, ridge), features, terms, grams)


@dataclass(frozen=True)
class AdaptiveCovariance:
    """A log rate is the ``level`` ``m`` plus its ``δ`` in ``rates``. ``terms`` has ``log a``.

    An option's column adds its ``ε`` in ``options``. With a ``ridge_unit``, the ``ridge`` in that
    unit comes last.
    """

    features: Terms
    grams: Tensor  # B x J x n x n
    norms: Tensor  # B x J: over its norm, a term has a variance of 1 over the data
    choice: np.ndarray | None = None  # B
    ridge_unit: Tensor | None = None  # B x d

    def layout(self, noise: Layout) -> Layout:
        columns, terms = self.features.columns, self.norms.shape[-1]
        own = Layout(rates=columns.inputs, common_rate=1, terms=terms)
        if columns.sizes:
            own += Layout(options=len(columns.one_hot))
        return own + noise + Layout(ridge=0 if self.ridge_unit is None else columns.width)

    def kernel(self, parts: Parts) -> Kernel:
        columns, logs = self.features.columns, parts["rates"] + parts["common_rate"]
        if columns.sizes:
            logs = columns.spread(logs).index_add_(-1, columns.one_hot, parts["options"])
        rates, terms = logs.exp(), parts["terms"].exp() / self.norms
        ridge = None if self.ridge_unit is None else parts["ridge"] * self.ridge_unit
        return adaptive_kernel(rates, self.choice, terms, self.features, ridge, self.grams)

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        if self.ridge_unit is not None:
            rows["ridge"] = rows["ridge"] * self.ridge_unit.unsqueeze(-1)
        if (columns := self.features.columns).sizes:
            rows["options"] = rows["rates"].index_select(-2, columns.one_hot)
            rows["rates"] = columns.total(rows["rates"], -2)
        return rows | {"common_rate": rows["rates"].sum(-2, keepdim=True)}


class AdaptivePrior:
    """The likelihood of the data under that covariance, with its priors and starts.

    ``layout`` has room for a ridge. Without one, the parameters are its first ``size``.
    """

    def __init__(self, data: ScaledData, bowl: bool = False):
        self.columns = columns = data.columns
        X, terms = data.flatten(data.X)[..., : columns.width], Terms(columns, bowl)
        features, spread = terms(X), X.var(-2, correction=0).sum(-1, keepdim=True)
        norms = features.var(-2, correction=0).sum(-1).clamp_min(1e-8)
        if columns.sizes:  # While few options were seen, the others must not count for more.
            norms[:, -1].clamp_min_(0.25)
        self._level = -(2 * spread.clamp_min(0.25 if columns.sizes else 1e-4)).log()
        self.likelihood = self.likelihood_of(data, terms, features, norms)
        self.layout = self.with_kernels(None, ridge_unit=self._level).layout
        self.size = self.layout["ridge"].start
        self._table = np.empty((self.layout.size, 4))
        for name in self.layout.sizes:
            self._table[self.layout[name]] = self.table(name)

    def likelihood_of(
        self, data: ScaledData, terms: Terms, features: Tensor, norms: Tensor
    ) -> Likelihood:
        """That of the data, given the ``features`` at its points and their ``norms``."""
        covariance = AdaptiveCovariance(terms, matmul(features, features.mT), norms)
        return data.likelihood(covariance, estimator="reml")

    def table(self, name: str) -> ArrayLike:
        """The mean, the variance and the two starts of each parameter in that part."""
        if name != "terms":
            return _TABLE[name]
        return _POLYNOMIALS * bool(self.columns.numeric) + _MAIN_EFFECTS * bool(self.columns.sizes)

    def ridge_guess(self, groups: BatchIndex, relevance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A linear fit's slopes, its deviation (``B x 1``), and whether it explains enough."""
        X, y = groups.of(self.likelihood.X), groups.of(self.likelihood.y)
        n, d = X.shape[-2:]
        if self.columns.sizes:  # One-hot columns are not centred.
            X = X - X.mean(-2, keepdim=True)
        penalty = 0.1 * X.square().mean((-2, -1)).unsqueeze(-1).clamp_min(1e-12) / relevance
        slopes = Curvature(X.mT, penalty).solve((y.unsqueeze(-2) @ X).squeeze(-2))
        linear = (X @ slopes.unsqueeze(-1)).squeeze(-1)
        unexplained = (y - linear).square().sum(-1, keepdim=True) / max(n - d, n / 2)
        return slopes, linear.square().mean(-1, keepdim=True).sqrt(), unexplained < 0.45

    def with_kernels(
        self, choice: np.ndarray | None, ridge_unit: Tensor | None, groups: BatchIndex | None = None
    ) -> Likelihood:
        """The likelihood of those ``groups``, or of all, each with its family and any ridge."""
        own = self.likelihood if groups is None else groups.of(self.likelihood)
        assert isinstance(own.covariance, AdaptiveCovariance)
        covariance = replace(own.covariance, choice=choice, ridge_unit=ridge_unit)
        return replace(own, covariance=covariance)

    def _at_level(self, values: np.ndarray, groups: BatchIndex) -> Tensor:
        shape = len(groups.host), values.shape[-1]
        rows = self._level.new_tensor(np.broadcast_to(values, shape).copy())
        rows[:, self.layout["common_rate"]] += groups.of(self._level)
        return rows

    def start(self, groups: BatchIndex, sparse: np.ndarray) -> Tensor:
        """Cold starts, ``B x P``: with little noise and faint terms where ``sparse``."""
        return self._at_level(self._table[: self.size].T[2 + sparse.astype(int)], groups)

    def prior(self, groups: BatchIndex, spreads: np.ndarray, ridge: bool = False) -> Prior:
        """The prior of members that each have their own spread ``τ``."""
        table, like = self._table[: None if ridge else self.size].T, self._level
        variance, upper = np.tile(table[1], (len(spreads), 1)), np.full_like(table[:1], _LIMIT)
        variance[:, self.layout["rates"]] = spreads[:, None] ** 2
        # A heavier term would drown the nugget in its rounding errors.
        heaviest = math.log(nugget_floor(like) / torch.finfo(like.dtype).eps) - 3
        upper[:, self.layout["terms"]] = heaviest
        limits = like.new_full((1, 1), -_LIMIT), like.new_tensor(upper)
        return Prior(self._at_level(table[0], groups), like.new_tensor(1 / variance), *limits)
