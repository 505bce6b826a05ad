"""The likelihood of a batch of Kriging models, with its gradient and average information.

With ``C = σ²K``, ``α = Py`` and ``V_j = ∂_jK α``, the negative log-likelihood has the gradient
``(tr(W ∂_jK) - αᵀV_j/σ²)/2``, where ``W`` is ``P`` for REML and ``K⁻¹`` for ML. The mean of its
observed and expected curvature is ``VᵀPV/2σ²``, which needs no trace (Gilmour et al. 1995).
Profiling ``σ²`` projects the direction of the residual out of ``V`` as well.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import MIN_VARIANCE, leave_one_out, negative_log_density
from torchkrig.core.indexing import BatchIndex
from torchkrig.core.kernels import Kernel
from torchkrig.core.linalg import Factor, add_diagonal_, blocks, inverse, nugget_floor, try_cholesky
from torchkrig.core.parameters import Covariance, Layout
from torchkrig.core.trends import CoefficientPrior, TrendFit

ESTIMATORS = ("ml", "reml", "loo")


@dataclass(frozen=True)
class Hyperparameters:
    """What the parameters stand for."""

    kernel: Kernel
    nugget: Tensor  # ..., in units of σ²
    variance: Tensor | None  # ..., unless it is profiled


@dataclass(frozen=True)
class Evaluation:
    """The likelihood at one point for each member, with what its derivatives will need."""

    phi: Tensor  # B x P
    value: Tensor  # B, infinite where K could not be factorised
    variance: Tensor  # B
    y: Tensor  # B x n
    hyper: Hyperparameters
    factor: Factor
    trend: TrendFit
    slope: Tensor | None
    P: Tensor | None


@dataclass(frozen=True)
class Likelihood:
    """``B`` fits at once. Each tensor has a leading size of ``B``, or 1 if the members share it.

    Beside those of the ``covariance``, the parameters are the log ``nugget`` if ``infer_noise``,
    and the log ``variance`` unless it is profiled.
    """

    X: Tensor  # B x n x d
    y: Tensor  # B x n
    F: Tensor  # B x n x k
    covariance: Covariance
    estimator: str = "ml"
    infer_noise: bool = False
    known_noise: Tensor | None = None  # B x n
    coefficient_mean: Tensor | None = None  # B x k, of a normal prior on the trend; needs REML
    coefficient_deviation: Tensor | None = None  # B x k
    nugget_rows: Tensor | None = None  # B x n, 0 where an inferred nugget does not apply

    @property
    def profiled(self) -> bool:
        """Whether ``σ²`` has a closed form, which it has when it scales the whole covariance."""
        return self.known_noise is None and self.coefficient_mean is None

    @cached_property
    def layout(self) -> Layout:
        """Where each parameter is."""
        noise = Layout(nugget=int(self.infer_noise), variance=int(not self.profiled))
        return self.covariance.layout(noise)

    def hyperparameters(self, phi: Tensor) -> Hyperparameters:
        """The meaning of ``... x P`` parameters."""
        parts = self.layout.split(phi)
        nugget = parts["nugget"].exp().sum(-1) + nugget_floor(phi)
        variance = None if self.profiled else parts["variance"].exp().squeeze(-1)
        return Hyperparameters(self.covariance.kernel(parts), nugget, variance)

    def coefficient_prior(self, variance: Tensor | None) -> CoefficientPrior | None:
        """The trend's prior in units of ``σ²``."""
        if self.coefficient_mean is None or self.coefficient_deviation is None or variance is None:
            return None
        root = variance.sqrt().unsqueeze(-1) / self.coefficient_deviation
        return CoefficientPrior(self.coefficient_mean, root)

    @cached_property
    def _faint_prior(self) -> CoefficientPrior:
        return CoefficientPrior.faint(self.F)

    def _noise(self, hyper: Hyperparameters) -> Tensor:
        noise = hyper.nugget.unsqueeze(-1)
        if self.nugget_rows is not None:
            noise = noise.where(self.nugget_rows > 0, nugget_floor(noise))
        if self.known_noise is None or hyper.variance is None:
            return noise
        return noise + self.known_noise / hyper.variance.unsqueeze(-1)

    def targets(self, K: Tensor) -> Tensor:
        """The observations, ``B x n``. A subclass may let them depend on the covariance."""
        return self.y.expand(len(K), -1)

    def __call__(self, phi: Tensor) -> Evaluation:
        """The negative log-likelihood (Appriou 2024, equations 4 to 6), with its constants.

        For ``"loo"`` it is ``n/2`` times the log of the mean squared leave-one-out residual.
        """
        hyper = self.hyperparameters(phi)
        K, slope = hyper.kernel.linearise(self.X)
        L, failed = try_cholesky(add_diagonal_(K, self._noise(hyper)))
        pivots = L.diagonal(dim1=-2, dim2=-1).masked_fill_(failed.unsqueeze(-1), 1)
        factor, P = Factor(L), None
        y = self.targets(K)
        prior = self.coefficient_prior(hyper.variance) or self._faint_prior
        trend = TrendFit.solve(factor, self.F, y, prior)

        n, k = self.F.shape[-2:]
        count = max(n - k, 1) if self.estimator == "reml" else n
        squares, variance = trend.sum_of_squares, hyper.variance
        if self.estimator == "loo":
            P = self._projection(factor, trend)
            precision = P.diagonal(dim1=-2, dim2=-1)
            residuals = trend.alpha(factor).squeeze(-2) / precision
            value = n / 2 * residuals.square().mean(-1).clamp_min(MIN_VARIANCE).log()
            if variance is None:  # Appriou 2024, equation 31
                variance = (residuals.square() * precision).mean(-1).clamp_min(MIN_VARIANCE)
        else:
            if variance is None:
                variance = (squares / count).clamp_min(MIN_VARIANCE)
            value = negative_log_density(pivots, squares, variance, count)
            if self.estimator == "reml":
                value = value + trend.R.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
            if self.coefficient_deviation is not None:
                value = value + (math.sqrt(2 * math.pi) * self.coefficient_deviation).log().sum(-1)
        value = value.nan_to_num_(math.inf, math.inf, math.inf).masked_fill_(failed, math.inf)
        return Evaluation(phi, value, variance, y, hyper, factor, trend, slope, P)

    def _in_blocks(self, phi: Tensor) -> Iterator[Evaluation]:
        everyone = np.arange(len(phi))
        for block in blocks(len(phi), self.y.shape[-1] ** 2, phi.device):
            whole = block.stop - block.start >= len(phi)
            own = self if whole else BatchIndex(everyone[block], phi.device).of(self)
            yield own(phi[block])

    def values(self, phi: Tensor) -> Tensor:
        """The values alone, in bounded memory."""
        return torch.cat([at.value for at in self._in_blocks(phi)])

    def leave_one_out(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of each target given the others, ``B x n``."""
        means, variances = [], []
        for at in self._in_blocks(phi):
            residuals, relative = leave_one_out(at.factor, at.trend)
            means.append(at.y - residuals)
            variances.append(relative * at.variance.unsqueeze(-1))
        return torch.cat(means), torch.cat(variances)

    @staticmethod
    def _projection(factor: Factor, trend: TrendFit) -> Tensor:
        U = trend.correction(factor)
        return inverse(factor.L).baddbmm_(U.mT, U, alpha=-1)

    def derivatives(self, at: Evaluation) -> tuple[Tensor, Tensor]:
        """The gradient, ``B x P``, and the information as ``SSᵀ``; ``S`` is ``B x P x (n + k)``."""
        hyper, factor, trend, n = at.hyper, at.factor, at.trend, at.trend.n
        alpha = trend.alpha(factor)
        if at.P is not None:
            W = _loo_weights(at.P, alpha)
        else:
            W = self._projection(factor, trend) if self.estimator == "reml" else inverse(factor.L)

        # Each row is tr(W ∂K) followed by ∂K α, for one parameter.
        by_field = hyper.kernel.derivatives(self.X, at.slope, W, alpha)
        rows = self.covariance.pullback(self.layout.split(at.phi), by_field)
        diagonal = W.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
        if self.infer_noise:
            nugget = hyper.nugget - nugget_floor(alpha)
            own, V = diagonal, alpha
            if self.nugget_rows is not None:
                own, V = (part * self.nugget_rows.unsqueeze(-2) for part in (diagonal, alpha))
            rows["nugget"] = _side_by_side(own.sum(-1), V) * nugget.view(-1, 1, 1)
        if not self.profiled:  # ∂C/σ² is K without the known noise.
            known = (self._noise(hyper) - hyper.nugget.unsqueeze(-1)).unsqueeze(-2)
            whole = alpha.new_full((1, 1), 0 if self.estimator == "loo" else n)
            if self.estimator == "reml":
                whole = whole - trend.Q[..., :n].square().sum((-2, -1)).unsqueeze(-1)
            residual = at.y.unsqueeze(-2) - trend.beta @ self.F.mT
            trace = whole - (diagonal * known).sum(-1)
            rows["variance"] = _side_by_side(trace, residual - known * alpha)
        ordered = [rows[name] for name in self.layout.sizes if name in rows]
        traces, V = torch.cat(ordered, -2).split_with_sizes([1, n], -1)

        variance, Q = at.variance.view(-1, 1, 1), trend.Q
        if at.P is None:
            traces = traces.addcdiv(V.bmm(alpha.mT), variance, value=-1)
        if self.profiled:
            Q = torch.cat([Q, torch.nn.functional.normalize(trend.residual, dim=-1)], -2)
        S = torch.constant_pad_nd(factor.whiten(V), (0, Q.shape[-1] - n))
        S = S.baddbmm_(S.bmm(Q.mT), Q, alpha=-1).mul_((variance + variance).rsqrt_())
        return 0.5 * traces.squeeze(-1), S


def _side_by_side(traces: Tensor, V: Tensor) -> Tensor:
    return torch.cat([traces.unsqueeze(-1), V], -1)


def _loo_weights(P: Tensor, alpha: Tensor) -> Tensor:
    """``W`` such that ``tr(W ∂K)/2`` is the derivative of the leave-one-out criterion.

    With ``e_i = α_i/P_ii`` and ``∂P = -P ∂K P``, ``∂e_i = (e_i [P ∂K P]_ii - [P ∂K α]_i)/P_ii``.
    """
    precision = P.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    e = alpha / precision
    crossed = (e / precision @ P).mT @ alpha
    W = 2 * (P * (e * e / precision)) @ P - crossed - crossed.mT
    return W / e.square().mean(-1, keepdim=True).clamp_min(MIN_VARIANCE)
