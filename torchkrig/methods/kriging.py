"""The estimation of ordinary and universal Kriging (Appriou 2024, section 2).

It finds one rate for each input. Besides ``Kriging``, the experts of a mixture and the first stage
of a relaxed fit use it.
"""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.parameters import FixedRates, FreeRates
from torchkrig.methods import estimation
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.estimation import LikelihoodFit, Solution

_MIN_LOG_RATE = -80  # stands in for the rate 0 of an infinite lengthscale
_NUGGET_STARTS = 3  # how many nuggets to start from, when the rates are given


@dataclass(frozen=True, kw_only=True)
class KrigingMethod(Method[LikelihoodFit]):
    """Fits one sub-model, by optimising its rates from several starts.

    Attributes:
        estimator: ``"ml"``, ``"reml"`` or ``"loo"``.
        restarts: How many starts a first fit has.
        rates: The user's rates, which are then not estimated. They broadcast to
            ``batch x m x 1 x d``.
        limits: The user's lower and upper limits on the rates, each shaped as ``rates``.
    """

    fit_class = LikelihoodFit
    estimator: str = "ml"
    restarts: int = 4
    rates: Tensor | None = None
    limits: tuple[Tensor, Tensor] | None = None

    @property
    def prescribed(self) -> bool:
        return self.rates is not None

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[LikelihoodFit]:
        if self.rates is None:
            solution = self.search(data, start, seed)
            fit = LikelihoodFit.of(solution.tensors())
        else:
            rates = data.flatten(data.expand(self.rates))
            fit = self._fit_at_fixed_rates(data, rates)
        return Estimate(data.by_output(fit))

    def search(self, data: ScaledData, start: Start | None, seed: int, mode: int = 0) -> Solution:
        """Optimise the rates, and the nugget if it is inferred.

        Args:
            data: The observations.
            start: An earlier fit to start from, or None.
            seed: The seed of the random starts.
            mode: Which of the earlier fit's modes to start from. A mixture has one for each expert.

        Returns:
            The best mode of each of the ``G`` groups, with its likelihood and prior.
        """
        power = self.family.power
        covariance = FreeRates(self.family, data.columns)
        likelihood = data.likelihood(covariance, self.trend, self.estimator)
        layout = likelihood.layout

        if self.limits is None:
            limits = estimation.rate_limits(likelihood.X, data.columns, power)
        else:
            lower, upper = self.limits
            limits = (_log_rates(data, lower), _log_rates(data, upper))
        prior = estimation.flat_prior(layout, rates=limits)

        cold = cold_rate_starts(likelihood, data, power, self.restarts, seed)
        earlier = estimation.earlier_modes(data, start, layout, power, slice(mode, mode + 1))
        return Solution.best(likelihood, prior, estimation.warm_starts(cold, earlier))

    def _fit_at_fixed_rates(self, data: ScaledData, rates: Tensor) -> LikelihoodFit:
        """Estimate only the variance and the noise, at the given ``rates`` (``G x d``)."""
        likelihood = data.likelihood(FixedRates(self.family, rates), self.trend, self.estimator)
        layout = likelihood.layout
        no_rates = likelihood.y[:, :0]  # G x 0, since no rate is a parameter
        prior = estimation.flat_prior(layout, rates=(no_rates, no_rates))
        num_starts = _NUGGET_STARTS if data.infer_noise else 1
        starts = estimation.cold_starts(layout, rates=no_rates.expand(num_starts, -1, -1))
        if layout.size:
            solution = Solution.best(likelihood, prior, starts)
        else:  # The variance has a closed form, and there is nothing else to estimate.
            solution = Solution.best(likelihood, prior, starts, steps=0)
        fit = LikelihoodFit.of(solution.tensors())
        # The user gets exactly the model asked for, with jitter only if the factorisation needs it.
        return replace(fit, nugget=fit.nugget - nugget_floor(rates))


def cold_rate_starts(
    likelihood: Likelihood, data: ScaledData, power: float, count: int, seed: int
) -> Tensor:
    """Starts around the log rate at which a typical pair of points is at a distance of 1.

    Args:
        likelihood: The likelihood of ``G`` groups, with a free rate for each input.
        data: The observations that it was made from.
        power: The kernel's exponent.
        count: How many starts.
        seed: The seed of those that are random.

    Returns:
        The starts, ``count x G x P``.
    """
    neutral = estimation.neutral_log_rate(likelihood.X, power)
    centre = estimation.shortened(neutral, data, power)
    centre = centre.expand(len(likelihood.y), data.columns.inputs)
    log_rates = estimation.spread_starts(centre, count, np.random.default_rng(seed))
    return estimation.cold_starts(likelihood.layout, rates=log_rates)


def _log_rates(data: ScaledData, rates: Tensor) -> Tensor:
    """The logs of the user's ``rates``, with one for each group and input, ``G x inputs``."""
    by_column = data.flatten(data.expand(rates))
    return data.columns.mean(by_column).log().clamp_min(_MIN_LOG_RATE)
