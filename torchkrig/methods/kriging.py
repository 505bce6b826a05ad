"""Ordinary and universal Kriging: one rate for each input (Appriou 2024, section 2)."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchkrig.core.linalg import nugget_floor
from torchkrig.core.parameters import FixedRates, FreeRates
from torchkrig.methods import estimation
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.estimation import LikelihoodFit, Solution


@dataclass(frozen=True, kw_only=True)
class KrigingMethod(Method[LikelihoodFit]):
    """Given ``rates`` and ``limits`` on them (lower, upper) broadcast to ``batch x m x 1 x d``."""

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
            fit = LikelihoodFit.of(self.search(data, start, seed).tensors())
        else:
            fit = self._at_fixed_rates(data, data.flatten(data.expand(self.rates)))
        return Estimate(data.by_output(fit))

    def search(self, data: ScaledData, start: Start | None, seed: int, mode: int = 0) -> Solution:
        """Estimate the rates, from cold and from that ``mode`` of an earlier fit."""
        power, columns = self.family.power, data.columns
        likelihood = data.likelihood(FreeRates(self.family, columns), self.trend, self.estimator)
        layout, limits = likelihood.layout, estimation.rate_limits(likelihood.X, columns, power)
        if self.limits is not None:
            ends = (columns.mean(data.flatten(data.expand(end))) for end in self.limits)
            lower, upper = (end.log().clamp_min(-80) for end in ends)
            limits = lower, upper
        centre = estimation.neutral_level(likelihood.X, power).expand(
            len(likelihood.y), columns.inputs
        )
        spread = estimation.spread_starts(centre, self.restarts, np.random.default_rng(seed))
        earlier = estimation.earlier_modes(data, start, layout, power, slice(mode, mode + 1))
        starts = estimation.warm_starts(estimation.cold_starts(layout, rates=spread), earlier)
        return Solution.best(likelihood, estimation.flat_prior(layout, rates=limits), starts)

    def _at_fixed_rates(self, data: ScaledData, rates: Tensor) -> LikelihoodFit:
        """Only the variance and the noise are left to estimate."""
        likelihood = data.likelihood(FixedRates(self.family, rates), self.trend, self.estimator)
        layout, nothing = likelihood.layout, likelihood.y[:, :0]
        prior = estimation.flat_prior(layout, rates=(nothing, nothing))
        starts = estimation.cold_starts(
            layout, rates=nothing.expand(1 + 2 * data.infer_noise, -1, -1)
        )
        solution = Solution.best(likelihood, prior, starts, steps=100 if layout.size else 0)
        fit = LikelihoodFit.of(solution.tensors())
        return replace(fit, nugget=fit.nugget - nugget_floor(rates))  # Jitter comes only if needed.
