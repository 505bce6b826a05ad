"""The estimation of ``MixtureKriging`` (Ginsbourger 2008).

An *expert* is a Kriging model with one choice of kernel and estimator. The experts are the
sub-models of a mixture, whose law is in ``distribution``.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchkrig.core.kernels import Stationary
from torchkrig.core.transfer import upload_like
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.estimation import LikelihoodFit
from torchkrig.methods.kriging import KrigingMethod


@dataclass(frozen=True, kw_only=True)
class MixtureMethod(Method[LikelihoodFit]):
    """Fits each expert alone, and gives each a probability.

    Attributes:
        experts: How to fit each expert.
        weights: A number for each expert, to which its probability is proportional. With None, it
            is proportional to the expert's likelihood (equation 19).
    """

    fit_class = LikelihoodFit
    experts: tuple[KrigingMethod, ...]
    weights: list[float] | None

    def kernel(self, fit: LikelihoodFit) -> Stationary:
        families = tuple(expert.family for expert in self.experts)
        family_of_submodel = np.arange(len(families))
        return Stationary(families, fit.rates, family_of_submodel)

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[LikelihoodFit]:
        fit = self._fit_experts(data, start, seed)
        if self.weights is None:
            batch = self.condition(data, fit).batch
            weights = batch.log_likelihood(fit.variance).softmax(dim=-1)
        else:
            weights = fit.weights * upload_like(self.weights, fit.weights)
        weights = weights / weights.sum(dim=-1, keepdim=True)
        return Estimate(replace(fit, weights=weights))

    def _fit_experts(self, data: ScaledData, start: Start | None, seed: int) -> LikelihoodFit:
        """One fit that has each expert as a sub-model, with a weight of 1."""
        fits = []
        for index, expert in enumerate(self.experts):
            solution = expert.search(data, start, seed, mode=index)
            fits.append(solution.tensors())
        fields = {name: torch.cat([fit[name] for fit in fits], dim=1) for name in fits[0]}
        return data.by_output(LikelihoodFit.of(fields))
