"""The covariance of the adaptive combination, and the prior on its parameters.

Together they make the posterior whose modes ``hypotheses.py`` finds. The symbols are those of
docs/explanations/adaptive.md, under "Model". ``B`` counts the fits of a batch, and ``P`` the
parameters of one.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchkrig.core.correlations import family
from torchkrig.core.indexing import BatchIndex
from torchkrig.core.kernels import Kernel, Stationary, WithTerms
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import matmul, nugget_floor
from torchkrig.core.newton import Curvature
from torchkrig.core.parameters import Layout, Parts, Prior
from torchkrig.core.transfer import upload_like
from torchkrig.methods.adaptive.terms import Terms
from torchkrig.methods.base import ScaledData

FAMILIES = (family("matern52"), family("gaussian"))
"""The stationary kernels among which the hypotheses choose."""

SPREADS = np.array([0.3, 1.0, 2.5, 5.0])
"""The prior deviations ``τ`` of the log rates: from "all inputs matter alike" to "few matter"."""


class ParameterPrior(NamedTuple):
    """The normal prior of one parameter, and the values from which a cold fit starts."""

    mean: float
    variance: float
    start: float = 0.0
    sparse_start: float = 0.0  # under the hypothesis that few inputs matter


_PRIORS = {
    # The variance of a log rate is each hypothesis's τ².
    "rates": ParameterPrior(mean=0.0, variance=math.nan),
    "options": ParameterPrior(mean=0.0, variance=0.5),
    # This one is measured from m₀, the value at which a typical r² is 1.
    "common_rate": ParameterPrior(mean=-1.0, variance=9.0),
    "nugget": ParameterPrior(mean=-8.0, variance=20.0, start=-4.0, sparse_start=-7.0),
    "variance": ParameterPrior(mean=0.0, variance=16.0),
    "ridge": ParameterPrior(mean=0.0, variance=1.0),
}
_LOW_DEGREE = ParameterPrior(mean=-4.0, variance=9.0, start=-4.0, sparse_start=-6.0)
_HIGH_DEGREE = ParameterPrior(mean=-8.0, variance=16.0, start=-6.0, sparse_start=-12.0)
_MAIN_EFFECTS = ParameterPrior(mean=0.0, variance=2.0, sparse_start=-1.0)

_PARAMETER_LIMIT = 40.0  # on the absolute value of any parameter
_ROUNDING_MARGIN = 3.0  # in logs, between a term's rounding errors and the least nugget
_MIN_TOTAL_VARIANCE = 1e-4  # of the inputs
# While few options were seen, the others must not count for more.
_MIN_ONE_HOT_VARIANCE = 0.25
_SLOPE_PENALTY = 0.1  # of the inputs' mean square, in the linear fit that suggests a ridge
_MAX_UNEXPLAINED = 0.45  # the share of the variance that this fit may leave


def adaptive_kernel(
    rates: Tensor,
    choice: np.ndarray | None,
    terms: Tensor,
    features: Terms,
    ridge: Tensor | None = None,
    grams: Tensor | None = None,
) -> WithTerms:
    """Build the covariance of the adaptive combination from its hyperparameters.

    Args:
        rates: The rate of each column, ``... x d``.
        choice: Each kernel's index in ``FAMILIES``, ``...``. None is the first for all.
        terms: The weight of each term, ``... x J``.
        features: The map from points to the terms' features.
        ridge: The direction ``w`` that adds ``(w·Δ)²`` to the squared distance, ``... x d``.
        grams: The terms' Gram matrices at the training points, ``... x J x n x n``, if known.

    Returns:
        The stationary kernel plus the terms.
    """
    stationary = Stationary(FAMILIES, rates, choice, ridge)
    return WithTerms(stationary, features, terms, grams)


@dataclass(frozen=True)
class AdaptiveCovariance:
    """How the adaptive kernel depends on a vector of parameters.

    The vector has these parts:

    - ``rates``: each input's ``δ``. Its log rate is ``m + δ``.
    - ``common_rate``: ``m``.
    - ``terms``: each term's ``log a``.
    - ``options``: the ``ε`` that each one-hot column adds to its log rate, if there are any.
    - ``ridge``: ``w`` in multiples of ``ridge_unit``, if that is given. It follows the noise.
    """

    features: Terms
    grams: Tensor  # B x J x n x n
    norms: Tensor  # B x J: divided by its norm, a term has a variance of 1 over the data
    choice: np.ndarray | None = None  # B, indices of FAMILIES
    ridge_unit: Tensor | None = None  # B x d

    def layout(self, noise: Layout) -> Layout:
        """Return the parts of the vector in order, with those of the ``noise`` among them."""
        columns = self.features.columns
        layout = Layout(rates=columns.inputs, common_rate=1, terms=self.norms.shape[-1])
        if columns.sizes:
            layout += Layout(options=len(columns.one_hot))
        ridge_size = 0 if self.ridge_unit is None else columns.width
        return layout + noise + Layout(ridge=ridge_size)

    def kernel(self, parts: Parts) -> Kernel:
        """Return the kernel at the parameters ``parts``, each ``... x B x size``."""
        columns = self.features.columns
        log_rates = parts["rates"] + parts["common_rate"]
        if columns.sizes:
            log_rates = columns.spread(log_rates)
            log_rates.index_add_(-1, columns.one_hot, parts["options"])
        terms = parts["terms"].exp() / self.norms
        ridge = None
        if self.ridge_unit is not None:
            ridge = parts["ridge"] * self.ridge_unit
        rates = log_rates.exp()
        return adaptive_kernel(rates, self.choice, terms, self.features, ridge, self.grams)

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        """Turn ``rows`` of derivatives in the kernel's hyperparameters into rows in ``parts``."""
        columns = self.features.columns
        if self.ridge_unit is not None:
            rows["ridge"] = rows["ridge"] * self.ridge_unit.unsqueeze(-1)
        if columns.sizes:
            rows["options"] = rows["rates"].index_select(-2, columns.one_hot)
            rows["rates"] = columns.total(rows["rates"], -2)
        return rows | {"common_rate": rows["rates"].sum(dim=-2, keepdim=True)}


class AdaptivePrior:
    """The likelihood of the data under the adaptive covariance, with its priors and starts.

    To add parameters to the covariance, a subclass overrides ``likelihood_of`` and ``table``.

    Args:
        data: The training data, of ``G`` groups.
        bowl: Whether the inputs are expected to curve the same way.

    Attributes:
        likelihood: That of every group, with the Matérn kernel and no ridge.
        layout: The parts of the parameter vector, with room for a ridge at its end.
        size: The number of parameters without the ridge.
    """

    def __init__(self, data: ScaledData, bowl: bool = False):
        self.columns = data.columns
        X = data.flatten(data.X)[..., : self.columns.width]
        terms = Terms(self.columns, bowl)
        features = terms(X)
        norms = features.var(dim=-2, correction=0).sum(dim=-1).clamp_min(1e-8)
        least_variance = _MIN_TOTAL_VARIANCE
        if self.columns.sizes:
            norms[:, -1].clamp_min_(_MIN_ONE_HOT_VARIANCE)
            least_variance = _MIN_ONE_HOT_VARIANCE
        total_variance = X.var(dim=-2, correction=0).sum(dim=-1, keepdim=True)
        self._neutral_log_rate = -(2 * total_variance.clamp_min(least_variance)).log()  # m₀

        self.likelihood = self.likelihood_of(data, terms, features, norms)
        # The layout only asks whether there is a ridge_unit, so any tensor will do.
        self.layout = self.with_kernels(None, ridge_unit=self._neutral_log_rate).layout
        self.size = self.layout["ridge"].start

        table = np.empty((self.layout.size, len(ParameterPrior._fields)))
        for name in self.layout.sizes:
            table[self.layout[name]] = self.table(name)
        self._means, self._variances, self._starts, self._sparse_starts = table.T

    def likelihood_of(
        self, data: ScaledData, terms: Terms, features: Tensor, norms: Tensor
    ) -> Likelihood:
        """Build the restricted likelihood of each group.

        Args:
            data: The training data.
            terms: The map from points to the terms' features.
            features: Its value at the training points, ``G x J x n x width``.
            norms: The total variance of each term's features, ``G x J``.

        Returns:
            The likelihood, whose covariance is an ``AdaptiveCovariance``.
        """
        grams = matmul(features, features.mT)
        return data.likelihood(AdaptiveCovariance(terms, grams, norms), estimator="reml")

    def table(self, name: str) -> ArrayLike:
        """Return a ``ParameterPrior`` for the part ``name``, or one for each of its parameters."""
        if name != "terms":
            return _PRIORS[name]
        rows = []
        if self.columns.numeric:
            rows += [_LOW_DEGREE, _LOW_DEGREE, _HIGH_DEGREE, _HIGH_DEGREE]
        if self.columns.sizes:
            rows.append(_MAIN_EFFECTS)
        return rows

    def ridge_guess(self, groups: BatchIndex, relevance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Suggest the direction of a ridge, from a penalised linear fit.

        Args:
            groups: The ``B`` groups to do it for.
            relevance: How much each column matters, ``B x d``. It divides the slope's penalty.

        Returns:
            The slopes (``B x d``), the deviation of the fitted values (``B x 1``), and whether the
            fit explains enough for a ridge to be worth trying (``B x 1``).
        """
        X = groups.of(self.likelihood.X)
        y = groups.of(self.likelihood.y)
        n, d = X.shape[-2:]
        if self.columns.sizes:  # One-hot columns are not centred.
            X = X - X.mean(dim=-2, keepdim=True)
        mean_square = X.square().mean(dim=(-2, -1)).unsqueeze(-1).clamp_min(1e-12)
        penalty = _SLOPE_PENALTY * mean_square / relevance
        Xty = (y.unsqueeze(-2) @ X).squeeze(-2)
        slopes = Curvature(X.mT, penalty).solve(Xty)

        linear = (X @ slopes.unsqueeze(-1)).squeeze(-1)
        deviation = linear.square().mean(dim=-1, keepdim=True).sqrt()
        degrees_of_freedom = max(n - d, n / 2)
        unexplained = (y - linear).square().sum(dim=-1, keepdim=True) / degrees_of_freedom
        return slopes, deviation, unexplained < _MAX_UNEXPLAINED

    def with_kernels(
        self, choice: np.ndarray | None, ridge_unit: Tensor | None, groups: BatchIndex | None = None
    ) -> Likelihood:
        """Return the likelihood of some groups, each with its kernel.

        Args:
            choice: Each one's index in ``FAMILIES``, ``B``. None is the first for all.
            ridge_unit: The unit of each one's ridge, ``B x d``. None is no ridge.
            groups: The ``B`` groups, which may repeat. None is all of them.
        """
        likelihood = self.likelihood if groups is None else groups.of(self.likelihood)
        assert isinstance(likelihood.covariance, AdaptiveCovariance)
        covariance = replace(likelihood.covariance, choice=choice, ridge_unit=ridge_unit)
        return replace(likelihood, covariance=covariance)

    def _parameters(self, values: np.ndarray, groups: BatchIndex) -> Tensor:
        """Turn values from the table into ``B x P`` parameters, by adding each group's ``m₀``."""
        shape = (len(groups.on_host), values.shape[-1])
        phi = upload_like(np.broadcast_to(values, shape).copy(), self._neutral_log_rate)
        phi[:, self.layout["common_rate"]] += groups.of(self._neutral_log_rate)
        return phi

    def start(self, groups: BatchIndex, sparse: np.ndarray) -> Tensor:
        """Return cold starts without a ridge, ``B x P``.

        Args:
            groups: The group of each of the ``B`` fits.
            sparse: Whether each starts with little noise and faint terms, ``B``.
        """
        starts = np.where(sparse[:, None], self._sparse_starts, self._starts)
        return self._parameters(starts[:, : self.size], groups)

    def prior(self, groups: BatchIndex, spreads: np.ndarray, ridge: bool = False) -> Prior:
        """Return the prior of a batch of fits.

        Args:
            groups: The group of each of the ``B`` fits.
            spreads: Each one's ``τ``, ``B``.
            ridge: Whether their parameters include a ridge.
        """
        size = self.layout.size if ridge else self.size
        like = self._neutral_log_rate
        variance = np.tile(self._variances[:size], (len(spreads), 1))
        variance[:, self.layout["rates"]] = spreads[:, None] ** 2

        # A heavier term would drown the nugget in its rounding errors.
        heaviest = math.log(nugget_floor(like) / torch.finfo(like.dtype).eps) - _ROUNDING_MARGIN
        upper = np.full((1, size), _PARAMETER_LIMIT)
        upper[:, self.layout["terms"]] = heaviest
        return Prior(
            mean=self._parameters(self._means[:size], groups),
            precision=upload_like(1 / variance, like),
            lower=like.new_full((1, 1), -_PARAMETER_LIMIT),
            upper=upload_like(upper, like),
        )
