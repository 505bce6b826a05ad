"""The likelihood of a batch of Kriging models, with its gradient and average information.

This is the objective that ``newton.py`` minimises. Its derivatives are written out, and autograd
is not used.

With ``C = σ²K``, ``α = Py`` and ``V_j = ∂_jK α``, the negative log-likelihood has the gradient
``(tr(W ∂_jK) - αᵀV_j/σ²)/2``, where ``W`` is ``P`` for REML and ``K⁻¹`` for ML. The mean of its
observed and expected curvature is ``VᵀPV/2σ²``, which needs no trace (Gilmour et al. 1995).
Profiling ``σ²`` projects the direction of the residual out of ``V`` as well.

So all that is needed of parameter ``j`` is its *derivative row*: ``tr(W ∂_jK)``, followed by the
``n`` entries of ``V_j``.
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
"""Maximum likelihood, restricted maximum likelihood, and the least leave-one-out error."""


@dataclass(frozen=True)
class Hyperparameters:
    """What a batch of parameter vectors stands for.

    Attributes:
        kernel: The covariance function, in units of ``σ²``.
        nugget: The error variance in units of ``σ²``, of shape ``...``.
        variance: The process variance ``σ²``, of shape ``...``, or None if it is profiled.
    """

    kernel: Kernel
    nugget: Tensor
    variance: Tensor | None


@dataclass(frozen=True)
class Evaluation:
    """The likelihood at one point for each member, with what its derivatives will need.

    Attributes:
        phi: The parameters, ``B x P``.
        value: The negative log-likelihood, ``B``. It is infinite where ``K`` has no factor.
        variance: The process variance ``σ²``, ``B``, whether a parameter or profiled.
        y: The observations, ``B x n``.
        hyperparameters: What ``phi`` stands for.
        factor: The Cholesky factor of ``K``.
        trend: The generalised least squares fit of the trend.
        slope: What ``Kernel.linearise`` left for ``Kernel.derivatives``.
        projection: The matrix ``P``, ``B x n x n``. Only the estimator ``"loo"`` has it.
    """

    phi: Tensor
    value: Tensor
    variance: Tensor
    y: Tensor
    hyperparameters: Hyperparameters
    factor: Factor
    trend: TrendFit
    slope: Tensor | None
    projection: Tensor | None


@dataclass(frozen=True)
class Likelihood:
    """The negative log-likelihood of ``B`` fits at once, as a function of their parameters.

    Beside those of the ``covariance``, the parameters are the log ``nugget`` if ``infer_noise``,
    and the log ``variance`` unless it is profiled. Each tensor has a leading size of ``B``, or of
    1 if the members share it.

    Attributes:
        X: The training points, ``B x n x d``.
        y: The observations, ``B x n``.
        F: The trend's basis at the training points, ``B x n x k``.
        covariance: How the kernel depends on the parameters.
        estimator: One of ``ESTIMATORS``.
        infer_noise: Whether the nugget is a parameter.
        known_noise: The error variance of each observation, ``B x n``, if it is known.
        coefficient_mean: The mean of a normal prior on the trend, ``B x k``. It needs REML.
        coefficient_deviation: The standard deviation of that prior, ``B x k``.
        nugget_rows: ``B x n``, 0 where an inferred nugget does not apply and 1 elsewhere.
    """

    X: Tensor
    y: Tensor
    F: Tensor
    covariance: Covariance
    estimator: str = "ml"
    infer_noise: bool = False
    known_noise: Tensor | None = None
    coefficient_mean: Tensor | None = None
    coefficient_deviation: Tensor | None = None
    nugget_rows: Tensor | None = None

    @property
    def profiled(self) -> bool:
        """Whether ``σ²`` has a closed form, which it has when it scales the whole covariance."""
        return self.known_noise is None and self.coefficient_mean is None

    @cached_property
    def layout(self) -> Layout:
        """Where each parameter is in a parameter vector."""
        noise = Layout(nugget=int(self.infer_noise), variance=int(not self.profiled))
        return self.covariance.layout(noise)

    def hyperparameters(self, phi: Tensor) -> Hyperparameters:
        """Return the kernel, nugget and variance that the parameters ``... x P`` stand for."""
        parts = self.layout.split(phi)
        # The part is empty, and sums to 0, if the nugget is not inferred.
        nugget = parts["nugget"].exp().sum(dim=-1) + nugget_floor(phi)
        variance = None if self.profiled else parts["variance"].exp().squeeze(-1)
        return Hyperparameters(self.covariance.kernel(parts), nugget, variance)

    def coefficient_prior(self, variance: Tensor | None) -> CoefficientPrior | None:
        """Return the trend's prior in units of ``variance`` (``B``), or None if it has none."""
        if self.coefficient_mean is None or self.coefficient_deviation is None or variance is None:
            return None
        root = variance.sqrt().unsqueeze(-1) / self.coefficient_deviation
        return CoefficientPrior(self.coefficient_mean, root)

    @cached_property
    def _vague_prior(self) -> CoefficientPrior:
        return CoefficientPrior.vague(self.F)

    def _noise(self, hyperparameters: Hyperparameters) -> Tensor:
        """Return the error variances in units of ``σ²``. They broadcast to ``B x n``."""
        noise = hyperparameters.nugget.unsqueeze(-1)
        if self.nugget_rows is not None:
            noise = torch.where(self.nugget_rows > 0, noise, nugget_floor(noise))
        if self.known_noise is None or hyperparameters.variance is None:
            return noise
        return noise + self.known_noise / hyperparameters.variance.unsqueeze(-1)

    def targets(self, K: Tensor) -> Tensor:
        """Return the observations, ``B x n``. In a subclass they may depend on ``K``."""
        return self.y.expand(len(K), -1)

    def __call__(self, phi: Tensor) -> Evaluation:
        """Evaluate the negative log-likelihood (Appriou 2024, equations 4 to 6), with constants.

        For ``"loo"`` the value is ``n/2`` times the log of the mean squared leave-one-out residual.

        Args:
            phi: The parameters of each member, ``B x P``.

        Returns:
            The values, together with what ``derivatives`` takes.
        """
        hyperparameters = self.hyperparameters(phi)
        K, slope = hyperparameters.kernel.linearise(self.X)
        add_diagonal_(K, self._noise(hyperparameters))
        L, failed = try_cholesky(K)
        # A member that failed goes along with harmless pivots, and its value is discarded below.
        pivots = L.diagonal(dim1=-2, dim2=-1)
        pivots.masked_fill_(failed.unsqueeze(-1), 1)
        factor = Factor(L)

        y = self.targets(K)
        prior = self.coefficient_prior(hyperparameters.variance)
        if prior is None:
            prior = self._vague_prior
        trend = TrendFit.solve(factor, self.F, y, prior)

        if self.estimator == "loo":
            projection = _projection(factor, trend)
            value, variance = _loo_value(projection, trend.alpha(factor), hyperparameters.variance)
        else:
            projection = None
            value, variance = self._likelihood_value(pivots, trend, hyperparameters.variance)
        value.nan_to_num_(nan=math.inf, posinf=math.inf, neginf=math.inf)
        value.masked_fill_(failed, math.inf)
        return Evaluation(
            phi, value, variance, y, hyperparameters, factor, trend, slope, projection
        )

    def _likelihood_value(
        self, pivots: Tensor, trend: TrendFit, variance: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the ML or REML criterion and ``σ²``, which is estimated if it is not given."""
        n, k = self.F.shape[-2:]
        degrees = max(n - k, 1) if self.estimator == "reml" else n
        squares = trend.sum_of_squares
        if variance is None:
            variance = (squares / degrees).clamp_min(MIN_VARIANCE)
        value = negative_log_density(pivots, squares, variance, degrees)
        if self.estimator == "reml":  # Add log det(FᵀK⁻¹F) / 2.
            trend_pivots = trend.R.diagonal(dim1=-2, dim2=-1).abs()
            value = value + trend_pivots.log().sum(dim=-1)
        if self.coefficient_deviation is not None:
            normalisers = math.sqrt(2 * math.pi) * self.coefficient_deviation
            value = value + normalisers.log().sum(dim=-1)
        return value, variance

    def _evaluate_in_blocks(self, phi: Tensor) -> Iterator[Evaluation]:
        """Evaluate as many members at a time as memory allows."""
        B = len(phi)
        n = self.y.shape[-1]
        for block in blocks(B, n * n, phi.device):
            if block.stop - block.start >= B:
                yield self(phi)
            else:
                members = BatchIndex(np.arange(B)[block], phi.device)
                yield members.of(self)(phi[block])

    def values(self, phi: Tensor) -> Tensor:
        """Return only the values, ``B``, at the parameters ``B x P``, in bounded memory."""
        return torch.cat([evaluation.value for evaluation in self._evaluate_in_blocks(phi)])

    def leave_one_out(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        """Predict each observation from the others.

        Args:
            phi: The parameters of each member, ``B x P``.

        Returns:
            The means and the variances, each ``B x n``.
        """
        means = []
        variances = []
        for evaluation in self._evaluate_in_blocks(phi):
            residuals, relative_variances = leave_one_out(evaluation.factor, evaluation.trend)
            means.append(evaluation.y - residuals)
            variances.append(relative_variances * evaluation.variance.unsqueeze(-1))
        return torch.cat(means), torch.cat(variances)

    def derivatives(self, evaluation: Evaluation) -> tuple[Tensor, Tensor]:
        """Differentiate the negative log-likelihood in the parameters.

        Args:
            evaluation: What calling this likelihood returned.

        Returns:
            The gradient, ``B x P``, and a root ``S``, ``B x P x (n + k)``, of the average
            information ``SSᵀ``.
        """
        alpha = evaluation.trend.alpha(evaluation.factor)
        rows = self._derivative_rows(evaluation, alpha)
        traces, V = rows.split_with_sizes([1, evaluation.trend.n], dim=-1)
        variance = evaluation.variance.view(-1, 1, 1)
        if self.estimator == "loo":  # Its W accounts for the whole derivative.
            twice_gradient = traces
        else:
            twice_gradient = traces.addcdiv(V.bmm(alpha.mT), variance, value=-1)
        return 0.5 * twice_gradient.squeeze(-1), self._information_root(evaluation, V, variance)

    def _trace_weights(self, evaluation: Evaluation, alpha: Tensor) -> Tensor:
        """Return the estimator's ``W``, ``B x n x n``."""
        if evaluation.projection is not None:
            return _loo_weights(evaluation.projection, alpha)
        if self.estimator == "reml":
            return _projection(evaluation.factor, evaluation.trend)
        return inverse(evaluation.factor.L)

    def _derivative_rows(self, evaluation: Evaluation, alpha: Tensor) -> Tensor:
        """Return ``tr(W ∂K)`` followed by ``∂K α`` for each parameter, ``B x P x (1 + n)``."""
        W = self._trace_weights(evaluation, alpha)
        kernel = evaluation.hyperparameters.kernel
        kernel_rows = kernel.derivatives(self.X, evaluation.slope, W, alpha)
        rows = self.covariance.pullback(self.layout.split(evaluation.phi), kernel_rows)
        W_diagonal = W.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
        if self.infer_noise:
            rows["nugget"] = self._nugget_row(evaluation, W_diagonal, alpha)
        if not self.profiled:
            rows["variance"] = self._variance_row(evaluation, W_diagonal, alpha)
        ordered = [rows[name] for name in self.layout.sizes if name in rows]
        return torch.cat(ordered, dim=-2)

    def _nugget_row(self, evaluation: Evaluation, W_diagonal: Tensor, alpha: Tensor) -> Tensor:
        """Return the derivative row of the log nugget, whose ``∂K`` is diagonal."""
        nugget = evaluation.hyperparameters.nugget - nugget_floor(alpha)
        if self.nugget_rows is not None:
            applies = self.nugget_rows.unsqueeze(-2)
            W_diagonal = W_diagonal * applies
            alpha = alpha * applies
        return _derivative_row(W_diagonal.sum(dim=-1), alpha) * nugget.view(-1, 1, 1)

    def _variance_row(self, evaluation: Evaluation, W_diagonal: Tensor, alpha: Tensor) -> Tensor:
        """Return the derivative row of ``log σ²``, for which ``∂C/σ²`` is ``K`` less known noise.

        ``tr(WK)`` and ``Kα`` have closed forms, so ``K`` itself is not needed.
        """
        hyperparameters = evaluation.hyperparameters
        trend = evaluation.trend
        known_noise = self._noise(hyperparameters) - hyperparameters.nugget.unsqueeze(-1)
        known_noise = known_noise.unsqueeze(-2)

        # The leave-one-out residuals do not change with the scale of K.
        trace_WK = alpha.new_full((1, 1), 0 if self.estimator == "loo" else trend.n)
        if self.estimator == "reml":
            trend_degrees = trend.Q[..., : trend.n].square().sum(dim=(-2, -1))
            trace_WK = trace_WK - trend_degrees.unsqueeze(-1)
        K_alpha = evaluation.y.unsqueeze(-2) - trend.beta @ self.F.mT

        trace = trace_WK - (W_diagonal * known_noise).sum(dim=-1)
        return _derivative_row(trace, K_alpha - known_noise * alpha)

    def _information_root(self, evaluation: Evaluation, V: Tensor, variance: Tensor) -> Tensor:
        """Return ``S`` with ``SSᵀ = VᵀPV/2σ²``: whiten ``V``, and project the trend out of it."""
        trend = evaluation.trend
        directions = trend.Q
        if self.profiled:
            residual_direction = torch.nn.functional.normalize(trend.residual, dim=-1)
            directions = torch.cat([directions, residual_direction], dim=-2)
        k = directions.shape[-1] - trend.n
        S = torch.constant_pad_nd(evaluation.factor.whiten(V), (0, k))
        S.baddbmm_(S.bmm(directions.mT), directions, alpha=-1)
        return S.mul_((variance + variance).rsqrt_())


def _projection(factor: Factor, trend: TrendFit) -> Tensor:
    """Return ``P = K⁻¹ - UᵀU``, ``B x n x n``."""
    U = trend.correction(factor)
    return inverse(factor.L).baddbmm_(U.mT, U, alpha=-1)


def _derivative_row(trace: Tensor, V: Tensor) -> Tensor:
    """Put a trace, ``B x 1``, in front of ``V``, ``B x 1 x n``."""
    return torch.cat([trace.unsqueeze(-1), V], dim=-1)


def _loo_value(P: Tensor, alpha: Tensor, variance: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the leave-one-out criterion and ``σ²``, which is estimated if it is not given."""
    n = P.shape[-1]
    precision = P.diagonal(dim1=-2, dim2=-1)
    squared_residuals = (alpha.squeeze(-2) / precision).square()
    mean_square = squared_residuals.mean(dim=-1).clamp_min(MIN_VARIANCE)
    if variance is None:  # Appriou 2024, equation 31
        variance = (squared_residuals * precision).mean(dim=-1).clamp_min(MIN_VARIANCE)
    return n / 2 * mean_square.log(), variance


def _loo_weights(P: Tensor, alpha: Tensor) -> Tensor:
    """Return ``W`` such that ``tr(W ∂K)/2`` is the derivative of the leave-one-out criterion.

    With ``e_i = α_i/P_ii`` and ``∂P = -P ∂K P``, ``∂e_i = (e_i [P ∂K P]_ii - [P ∂K α]_i)/P_ii``.
    """
    precision = P.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    e = alpha / precision
    through_alpha = ((e / precision) @ P).mT @ alpha
    through_precision = 2 * (P * (e * e / precision)) @ P
    W = through_precision - through_alpha - through_alpha.mT
    mean_square = e.square().mean(dim=-1, keepdim=True).clamp_min(MIN_VARIANCE)
    return W / mean_square
