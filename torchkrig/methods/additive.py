"""The estimation of ``AdditiveKriging``, a sum of one process for each input.

Each process has a rate and a share of the variance. This file is also the smallest example of a fit
by likelihood: a ``Covariance``, a ``Fit`` with one more field, and the ``Method`` that joins them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.correlations import Family
from torchkrig.core.kernels import Additive
from torchkrig.core.parameters import Layout, Parts
from torchkrig.methods import estimation
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.estimation import LikelihoodFit, Solution

_MAX_INVERSE_LENGTHSCALE = 100  # The shortest lengthscale is 0.01 of an input's range.
_MAX_LOG_SHARE_DROP = 14  # how far a log share may fall below that of equal shares
_MAX_STEPS = 60
_TOLERANCE = 0.02  # in nats


@dataclass(frozen=True)
class AdditiveRates:
    """The parameters of an additive kernel: the log rate and the log share of each input.

    All the columns of a category have their input's rate and share.
    """

    family: Family
    columns: Columns

    def layout(self, noise: Layout) -> Layout:
        return Layout(rates=self.columns.inputs, shares=self.columns.inputs) + noise

    def kernel(self, parts: Parts) -> Additive:
        rates = self.columns.spread(parts["rates"].exp())
        shares = self.columns.spread(parts["shares"].exp())
        return Additive(self.family, rates, shares)

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        return {name: self.columns.total(by_column, -2) for name, by_column in rows.items()}


@dataclass(frozen=True, kw_only=True)
class AdditiveFit(LikelihoodFit):
    """The fit of an additive model, which has one sub-model."""

    by_column = ("rates", "shares")

    shares: Tensor  # p x d, the variance of each column's process in units of σ²


class AdditiveMethod(Method[AdditiveFit]):
    """Maximises the likelihood in the rates and the shares, starting from equal shares."""

    fit_class = AdditiveFit

    def kernel(self, fit: AdditiveFit) -> Additive:
        return Additive(self.family, fit.rates, fit.shares)

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[AdditiveFit]:
        power = self.family.power
        likelihood = data.likelihood(AdditiveRates(self.family, data.columns))
        layout = likelihood.layout

        ones = torch.ones_like(likelihood.y[:, :1])  # G x 1, which gives each group its limits
        max_log_rate = power * math.log(_MAX_INVERSE_LENGTHSCALE) * ones
        min_log_rate = -max_log_rate / 2  # a lengthscale of 10 times the range
        equal_log_share = -math.log(data.columns.inputs) * ones
        prior = estimation.flat_prior(
            layout,
            rates=(min_log_rate, max_log_rate),
            shares=(equal_log_share - _MAX_LOG_SHARE_DROP, torch.zeros_like(ones)),
        )

        first_log_rate = power * ones[None]  # a lengthscale of 1/e of the range
        cold = estimation.cold_starts(layout, rates=first_log_rate, shares=equal_log_share)
        earlier = estimation.earlier_modes(data, start, layout, power)
        starts = estimation.warm_starts(cold, earlier)
        solution = Solution.best(likelihood, prior, starts, steps=_MAX_STEPS, tolerance=_TOLERANCE)
        fit = AdditiveFit.of(solution.tensors())
        return Estimate(data.by_output(fit))
