"""A sum of one-dimensional processes, each with a rate and a share of the variance."""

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


@dataclass(frozen=True)
class AdditiveRates:
    """``rates`` and ``shares`` have the logs of those of each input, which its columns share."""

    family: Family
    columns: Columns

    def layout(self, noise: Layout) -> Layout:
        return Layout(rates=self.columns.inputs, shares=self.columns.inputs) + noise

    def kernel(self, parts: Parts) -> Additive:
        rates, shares = (self.columns.spread(parts[name].exp()) for name in ("rates", "shares"))
        return Additive(self.family, rates, shares)

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        return {name: self.columns.total(own, -2) for name, own in rows.items()}


@dataclass(frozen=True, kw_only=True)
class AdditiveFit(LikelihoodFit):
    by_column = ("rates", "shares")

    shares: Tensor  # p x d


class AdditiveMethod(Method[AdditiveFit]):
    """Maximum likelihood, from equal shares."""

    fit_class = AdditiveFit

    def kernel(self, fit: AdditiveFit) -> Additive:
        return Additive(self.family, fit.rates, fit.shares)

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[AdditiveFit]:
        power, d = self.family.power, data.columns.inputs
        likelihood = data.likelihood(AdditiveRates(self.family, data.columns))
        layout, one = likelihood.layout, torch.ones_like(likelihood.y[:, :1])
        reach, equal = power * math.log(100) * one, -math.log(d) * one
        prior = estimation.flat_prior(
            layout, rates=(-reach / 2, reach), shares=(equal - 14, 0 * one)
        )
        cold = estimation.cold_starts(layout, rates=power * one[None], shares=equal)
        starts = estimation.warm_starts(cold, estimation.earlier_modes(data, start, layout, power))
        solution = Solution.best(likelihood, prior, starts, steps=60, tolerance=0.02)
        return Estimate(data.by_output(AdditiveFit.of(solution.tensors())))
