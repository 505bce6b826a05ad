"""Estimating one level of fidelity: a scale factor ``ρ`` times the level below, plus a discrepancy.

Let the lower level have the posterior mean ``μ`` and covariance ``C`` at this level's points. A
normal ``ρ`` of variance ``a`` then adds ``a (μμᵀ + C)`` to their covariance. That *autoregressive
term* is fitted as one more term of the adaptive combination, whose other parts are the discrepancy.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.indexing import BatchIndex
from torchkrig.core.kernels import WithTerms
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import Factor, add_diagonal_, cholesky, join, matmul
from torchkrig.core.parameters import Prior
from torchkrig.core.rules import relative_noise
from torchkrig.core.trends import constant
from torchkrig.methods.adaptive.extrapolation import with_slopes_beyond
from torchkrig.methods.adaptive.hypotheses import Hypotheses
from torchkrig.methods.adaptive.method import AdaptiveFit, AdaptiveMethod
from torchkrig.methods.adaptive.prior import (
    AdaptiveCovariance,
    AdaptivePrior,
    ParameterPrior,
    Terms,
)
from torchkrig.methods.base import ScaledData

_LOG_A_PRIOR = ParameterPrior(mean=2.0, variance=16.0, start=2.0, sparse_start=2.0)
# A few rows cannot pull log a far from its prior, so an exact link needs a prior that expects it.
# With more rows than this it is not tried: they can, and it would only make a rough link too sure.
_MAX_ROWS_FOR_EXACT = 4
_EXACT_LOG_A_PRIOR = ParameterPrior(mean=12.0, variance=4.0, start=12.0, sparse_start=12.0)
# The term is divided by its variance over the points, or by this if that is less: a lower level
# that hardly varies at these points says little about them.
_MIN_TERM_VARIANCE = 0.05
_SUBMODEL_FIELDS = ("rates", "ridge", "terms", "family", "variance", "nugget")


class _Coupling(NamedTuple):
    """A hypothesis on how a level depends on the one below."""

    correlated: bool  # whether ρ may differ from 0
    same_inputs_matter: bool  # whether the prior of the rates follows the lower level's
    prior_odds: float
    exact: bool = False  # whether the discrepancy is expected to be next to nothing


# A chance correlation costs more than a weak one gains, so the odds favour independence.
_COUPLINGS = (
    _Coupling(correlated=False, same_inputs_matter=False, prior_odds=8.0),
    _Coupling(correlated=True, same_inputs_matter=False, prior_odds=1.0),
    _Coupling(correlated=True, same_inputs_matter=True, prior_odds=1.0),
    _Coupling(correlated=True, same_inputs_matter=False, prior_odds=4.0, exact=True),
)
_CORRELATED, _SAME_INPUTS_MATTER, _PRIOR_ODDS, _EXACT = np.array(_COUPLINGS, dtype=float).T


class LowerLevel(NamedTuple):
    """The posterior of the level below at this level's points, in its standardised units.

    Attributes:
        mean: ``μ``, ``m x n``.
        covariance: ``C``, ``m x n x n``.
        relevance: Its log rates less their mean, ``m x inputs``.
    """

    mean: Tensor
    covariance: Tensor
    relevance: Tensor


@dataclass(frozen=True, kw_only=True)
class AutoregressiveData(ScaledData):
    """One level's rows, with a first batch dimension for the couplings.

    Attributes:
        gram: The autoregressive term without ``a``, ``couplings x m x 1 x n x n``.
        relevance: The prior mean of the relative log rates ``δ``, ``couplings x m x 1 x inputs``.
        exact: 1 where the link is taken to be exact and 0 elsewhere, ``couplings x 1 x 1 x 1``.
    """

    gram: Tensor
    relevance: Tensor
    exact: Tensor

    def rows(self, index: np.ndarray) -> Self:
        rows = self.tensor(index)
        gram = self.gram.index_select(-1, rows).index_select(-2, rows)
        return replace(super().rows(index), gram=gram)


class AutoregressivePrior(AdaptivePrior):
    """The adaptive prior for ``AutoregressiveData``. Its last term is the autoregressive one."""

    def likelihood_of(
        self, data: ScaledData, terms: Terms, features: Tensor, norms: Tensor
    ) -> Likelihood:
        assert isinstance(data, AutoregressiveData)
        self._relevance = data.flatten(data.relevance)
        self._exact = data.flatten(data.exact) > 0
        adaptive_grams = matmul(features, features.mT)
        autoregressive_gram = data.flatten(data.gram).unsqueeze(1)
        grams = join([adaptive_grams, autoregressive_gram], dim=-3)
        norms = torch.nn.functional.pad(norms, (0, 1), value=1.0)  # It is normalised already.
        return data.likelihood(AdaptiveCovariance(terms, grams, norms), estimator="reml")

    def table(self, name: str) -> ArrayLike:
        priors = super().table(name)
        if name == "terms":
            return np.vstack([priors, _LOG_A_PRIOR])
        return priors

    def _add_relevance_(self, phi: Tensor, groups: BatchIndex) -> Tensor:
        """Shift the log rates among the parameters ``phi`` by the data's ``relevance``."""
        phi[:, self.layout["rates"]] += groups.of(self._relevance)
        return phi

    def _if_exact_(self, parameters: Tensor, groups: BatchIndex, value: float) -> Tensor:
        """Set the entry for ``log a`` of ``B x P`` ``parameters``, where the link is exact."""
        log_a = self.layout["terms"].stop - 1
        parameters[:, log_a].masked_fill_(groups.of(self._exact).squeeze(-1), value)
        return parameters

    def start(self, groups: BatchIndex, sparse: np.ndarray) -> Tensor:
        phi = self._add_relevance_(super().start(groups, sparse), groups)
        return self._if_exact_(phi, groups, _EXACT_LOG_A_PRIOR.start)

    def prior(self, groups: BatchIndex, spreads: np.ndarray, ridge: bool = False) -> Prior:
        prior = super().prior(groups, spreads, ridge)
        mean = self._add_relevance_(prior.mean, groups)
        return replace(
            prior,
            mean=self._if_exact_(mean, groups, _EXACT_LOG_A_PRIOR.mean),
            precision=self._if_exact_(prior.precision, groups, 1 / _EXACT_LOG_A_PRIOR.variance),
        )


def estimate_level(
    method: AdaptiveMethod, data: ScaledData, lower: LowerLevel, box: Tensor, seed: int
) -> tuple[AdaptiveFit, Tensor]:
    """Estimate one level's discrepancy and scale factor.

    Args:
        method: The method for a single level.
        data: This level's standardised rows, without a batch.
        lower: The posterior of the level below at those rows.
        box: The corners, ``1 x 2 x d``, outside which the discrepancy extrapolates.
        seed: The seed of the draws.

    Returns:
        The discrepancy's fit, of which only the fields that describe sub-models are meaningful,
        and each sub-model's ``ρ``, ``m x p``.
    """
    n = data.y.shape[-1]
    mean = lower.mean - lower.mean.mean(dim=-1, keepdim=True)
    outer_product = mean.unsqueeze(-1) * mean.unsqueeze(-2)
    moment = (outer_product + lower.covariance).unsqueeze(1)  # μμᵀ + C, m x 1 x n x n
    fit, rho_prior_variance = _draw_submodels(method, data, moment, lower.relevance, seed)

    # Factorise the covariance with the autoregressive term, for the posterior of ρ.
    kernel = method.kernel(fit)
    assert isinstance(kernel, WithTerms)
    site = kernel.site(data.X)
    noise = relative_noise(data.noise, fit.variance, fit.nugget, n)
    K = kernel(site, site) + rho_prior_variance[..., None, None] * moment
    factor = Factor(cholesky(add_diagonal_(K, noise)))
    batch = Batch(kernel, constant, site, data.y, noise, factor)
    if data.noise is None:
        # This is the posterior mean of σ², which with so few rows is well above its mode.
        fit = replace(fit, variance=batch.variance_estimate(max(n - 3, 1)))

    rho_mean, rho_variance = batch.coefficients(
        mean[:, None, None], rho_prior_variance.unsqueeze(-1)
    )
    rho_deviation = (fit.variance * rho_variance.squeeze(-1)).sqrt()
    normals = data.tensor(_antithetic_normals(method.num_submodels, seed))
    rho = rho_mean.squeeze(-1) + normals * rho_deviation
    return with_slopes_beyond(fit, batch, kernel, box, data.columns.numeric), rho


def _draw_submodels(
    method: AdaptiveMethod, data: ScaledData, moment: Tensor, relevance: Tensor, seed: int
) -> tuple[AdaptiveFit, Tensor]:
    """Fit all the couplings as one batch, and take sub-models from each by its probability.

    Returns:
        The fit without its autoregressive term, and that term's ``a`` over ``σ²``, ``m x p``.
    """
    term_variance = moment.diagonal(dim1=-2, dim2=-1).mean(dim=-1) - moment.mean(dim=(-2, -1))
    term_variance = term_variance.clamp_min(_MIN_TERM_VARIANCE)
    gram = moment / term_variance[..., None, None]
    has_few_rows = data.y.shape[-1] <= _MAX_ROWS_FOR_EXACT
    count = len(_COUPLINGS) if has_few_rows else len(_COUPLINGS) - 1  # The exact one is last.
    same_inputs_matter = data.tensor(_SAME_INPUTS_MATTER[:count]).view(-1, 1, 1, 1)
    coupled = AutoregressiveData(
        X=data.X.unsqueeze(0),
        y=data.y.expand(count, -1, -1, -1),
        noise=None if data.noise is None else data.noise.unsqueeze(0),
        infer_noise=data.infer_noise,
        sizes=data.sizes,
        gram=data.tensor(_CORRELATED[:count]).view(-1, 1, 1, 1, 1) * gram,
        relevance=same_inputs_matter * relevance.unsqueeze(1),
        exact=data.tensor(_EXACT[:count]).view(-1, 1, 1, 1),
    )
    hypotheses = Hypotheses(coupled, method.bowl, AutoregressivePrior)
    drawn = method.fit_submodels(hypotheses, coupled, None, seed)  # couplings x m x p x ...

    m = data.y.shape[0]
    p = method.num_submodels
    coupling, draw = _resample(drawn.evidence.double().cpu().numpy(), p)
    output = np.arange(m)[:, None]
    flat_index = np.ravel_multi_index((coupling, output, draw), dims=(count, m, p))
    index = data.tensor(flat_index.ravel())
    chosen = {}
    for name in _SUBMODEL_FIELDS:
        all_draws = getattr(drawn, name).flatten(0, 2)
        chosen[name] = all_draws.index_select(0, index).unflatten(0, (m, p))

    a = chosen["terms"][..., -1] * data.tensor(_CORRELATED[coupling]) / term_variance
    chosen["terms"] = chosen["terms"][..., :-1]
    first_coupling = drawn.map(lambda tensor: tensor[0])  # It fills the other fields.
    return replace(first_coupling, **chosen), a


def _resample(evidence: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Share ``p`` sub-models among the couplings by systematic resampling, in antithetic pairs.

    Args:
        evidence: The log evidence, ``couplings x m``.
        p: The number of sub-models, and of the draws from each coupling.

    Returns:
        Each sub-model's coupling, and its index among that coupling's draws, both ``m x p``.
    """
    odds = np.exp(evidence - evidence.max(axis=0)).T * _PRIOR_ODDS[: len(evidence)]
    cumulative = odds.cumsum(axis=1) / odds.sum(axis=1, keepdims=True)
    num_pairs = (p + 1) // 2
    quantiles = (np.arange(num_pairs) + 0.5) / num_pairs
    coupling = (cumulative[:, None] < quantiles[:, None]).sum(axis=-1)  # m x pairs

    # A coupling's draws are sorted by their adaptive hypothesis, so take them at even intervals.
    same_coupling = coupling[:, :, None] == coupling[:, None, :]
    rank = np.tril(same_coupling).sum(axis=-1)  # 1 for the first pair of each coupling
    count = same_coupling.sum(axis=-1)
    pair = ((rank - 0.5) * num_pairs / count).astype(int)
    draw = (2 * pair[..., None] + [0, 1]).reshape(len(coupling), -1)
    return coupling.repeat(2, axis=1)[:, :p], draw[:, :p].clip(max=p - 1)


def _antithetic_normals(count: int, seed: int) -> np.ndarray:
    """Draw standard normals in pairs of opposite sign. An odd one out is 0."""
    pairs = np.random.default_rng(seed).normal(size=(count // 2, 1)) * [1, -1]
    return np.append(pairs, np.zeros(count % 2))
