"""One level of fidelity, given those below: ``ρ`` times the next one, plus a process of its own.

Let the level below have the mean ``μ`` and the covariance ``C`` at this one's points. A normal
``ρ`` then adds ``a (μμᵀ + C)`` to their covariance: one more term of the adaptive combination.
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
from torchkrig.methods.adaptive.extrapolation import with_limits
from torchkrig.methods.adaptive.hypotheses import Hypotheses
from torchkrig.methods.adaptive.method import AdaptiveFit, AdaptiveMethod
from torchkrig.methods.adaptive.prior import AdaptiveCovariance, AdaptivePrior, Terms
from torchkrig.methods.base import ScaledData

_LINK = (2.0, 16.0, 2.0, 2.0)  # the mean, the variance and the two starts of log a
_LEAST_SPREAD = 0.05  # of the lower level's variance: what hardly varies here says little
# The hypotheses: whether ρ may differ from 0, and whether the same inputs matter as below.
_KINDS = np.array([(0, 0), (1, 0), (1, 1)], float)
_ODDS = np.array([8.0, 1.0, 1.0])  # A chance correlation costs more than a weak link gains.


class Below(NamedTuple):
    """What the level below says at this one's points, in its own standardised units."""

    mean: Tensor  # m x n
    covariance: Tensor  # m x n x n
    relevance: Tensor  # m x inputs, its log rates less their mean


@dataclass(frozen=True, kw_only=True)
class LinkedData(ScaledData):
    """A level's rows, with a first batch dimension for the hypotheses."""

    link: Tensor  # ... x m x 1 x n x n, the term
    relevance: Tensor  # ... x m x 1 x inputs, the prior mean of δ

    def rows(self, index: np.ndarray) -> Self:
        own = self.tensor(index)
        link = self.link.index_select(-1, own).index_select(-2, own)
        return replace(super().rows(index), link=link)


class LinkedPrior(AdaptivePrior):
    """The adaptive prior with the link as its last term."""

    def likelihood_of(
        self, data: ScaledData, terms: Terms, features: Tensor, norms: Tensor
    ) -> Likelihood:
        assert isinstance(data, LinkedData)
        self._relevance = data.flatten(data.relevance)
        grams = join([matmul(features, features.mT), data.flatten(data.link).unsqueeze(1)], -3)
        norms = torch.nn.functional.pad(norms, (0, 1), value=1.0)
        return data.likelihood(AdaptiveCovariance(terms, grams, norms), estimator="reml")

    def table(self, name: str) -> ArrayLike:
        own = super().table(name)
        return np.vstack([own, _LINK]) if name == "terms" else own

    def _moved(self, phi: Tensor, groups: BatchIndex) -> Tensor:
        phi[:, self.layout["rates"]] += groups.of(self._relevance)
        return phi

    def start(self, groups: BatchIndex, sparse: np.ndarray) -> Tensor:
        return self._moved(super().start(groups, sparse), groups)

    def prior(self, groups: BatchIndex, spreads: np.ndarray, ridge: bool = False) -> Prior:
        own = super().prior(groups, spreads, ridge)
        return replace(own, mean=self._moved(own.mean, groups))


def _kinds_of_submodels(evidence: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Each sub-model's hypothesis, and its place among the draws of that one, both ``m x p``."""
    odds = np.exp(evidence - evidence.max(0)).T * _ODDS
    pairs = (p + 1) // 2
    ticks = (np.arange(pairs) + 0.5) / pairs
    kinds = ((odds.cumsum(1) / odds.sum(1, keepdims=True))[:, None] < ticks[:, None]).sum(-1)
    # The draws come in the order of their own hypotheses, so take them from all over.
    same = kinds[:, :, None] == kinds[:, None, :]
    places = ((np.tril(same).sum(-1) - 0.5) * pairs / same.sum(-1)).astype(int)
    members = (2 * places[..., None] + [0, 1]).reshape(len(kinds), -1)
    return kinds.repeat(2, 1)[:, :p], members[:, :p].clip(max=p - 1)


def estimate_link(
    method: AdaptiveMethod, data: ScaledData, below: Below, box: Tensor, seed: int
) -> tuple[AdaptiveFit, Tensor]:
    """The level's own process and each sub-model's ``ρ`` (``m x p``), for data without a batch.

    Only the fields that describe sub-models mean anything.
    """
    (m, _, n), p, kinds = data.y.shape, method.num_submodels, data.tensor(_KINDS)
    mean = below.mean - below.mean.mean(-1, keepdim=True)
    moment = (mean.unsqueeze(-1) * mean.unsqueeze(-2) + below.covariance).unsqueeze(1)
    spread = moment.diagonal(dim1=-2, dim2=-1).mean(-1) - moment.mean((-2, -1))
    spread = spread.clamp_min(_LEAST_SPREAD)
    linked = LinkedData(
        data.X.unsqueeze(0),
        data.y.expand(len(kinds), -1, -1, -1),
        None if data.noise is None else data.noise.unsqueeze(0),
        data.infer_noise,
        data.sizes,
        link=kinds[:, 0].view(-1, 1, 1, 1, 1) * moment / spread[..., None, None],
        relevance=kinds[:, 1].view(-1, 1, 1, 1) * below.relevance.unsqueeze(1),
    )
    drawn = method.drawn(Hypotheses(linked, method.bowl, LinkedPrior), linked, None, seed)
    kind, member = _kinds_of_submodels(drawn.evidence.double().cpu().numpy(), p)
    index = data.tensor(((kind * m + np.arange(m)[:, None]) * p + member).ravel())
    chosen = {
        name: getattr(drawn, name).flatten(0, 2).index_select(0, index).unflatten(0, (m, p))
        for name in ("rates", "ridge", "terms", "family", "variance", "nugget")
    }
    weight = chosen["terms"][..., -1] * data.tensor(_KINDS[kind, 0]) / spread
    chosen["terms"] = chosen["terms"][..., :-1]
    fit = replace(drawn.map(lambda tensor: tensor[0]), **chosen)

    kernel = method.kernel(fit)
    assert isinstance(kernel, WithTerms)
    site, noise = kernel.site(data.X), relative_noise(data.noise, fit.variance, fit.nugget, n)
    K = add_diagonal_(kernel(site, site) + weight[..., None, None] * moment, noise)
    batch = Batch(kernel, constant, site, data.y, noise, Factor(cholesky(K)))
    if data.noise is None:  # With so few rows, the posterior mean of σ² is well above its mode.
        fit = replace(fit, variance=batch.variance_estimate(max(n - 3, 1)))
    rho, doubt = batch.coefficients(mean[:, None, None], weight.unsqueeze(-1))
    normals = np.random.default_rng(seed).normal(size=(p // 2, 1)) * [1, -1]
    steps = data.tensor(np.append(normals, [0.0] * (p % 2)))
    rho = rho.squeeze(-1) + steps * (fit.variance * doubt.squeeze(-1)).sqrt()
    return with_limits(fit, batch, kernel, box, data.columns.numeric), rho
