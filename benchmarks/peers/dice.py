"""Appriou's baseline, ordinary Kriging as DiceKriging fits it (sections 3 and 5.1).

L-BFGS-B moves the lengthscales themselves, not their logs, within [0.1, 20]. A first fit starts
from the best of twenty uniform draws, and a refit from the last fit alone.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import torch

from torchkrig.core.parameters import FreeRates
from torchkrig.extend import Estimate, Fit, KrigingModel, Method
from torchkrig.methods.estimation import submodels

LIMITS = (0.1, 20.0)


@dataclass(frozen=True, kw_only=True)
class DiceMethod(Method):
    """For one output. ``unit`` has the log rates at which the user's lengthscales are 1."""

    unit: torch.Tensor
    restarts: int
    iterations: int

    def estimate(self, data, start, seed):
        likelihood = data.likelihood(FreeRates(self.family, data.columns))
        rng, d = np.random.default_rng(seed), data.columns.inputs

        def logs(scales):
            return self.unit - 2 * data.tensor(scales).log()

        def misfit(scales):
            at = likelihood(logs(scales))
            return at.value.item(), -2 * likelihood.derivatives(at)[0][0].cpu().numpy() / scales

        if start is None:
            drawn = rng.uniform(*LIMITS, (self.restarts, 20, d))
            firsts = [own[likelihood.values(logs(own)).argmin().item()] for own in drawn]
        else:
            rates = (start.fit.rates * start.stretch**2).view(1, d)
            firsts = (self.unit.exp() / rates).sqrt().clamp(*LIMITS).cpu().numpy()
        options = {"maxiter": self.iterations, "maxcor": 5, "gtol": 0}
        fits = [
            scipy.optimize.minimize(misfit, x, jac=True, bounds=[LIMITS] * d, options=options)
            for x in firsts
        ]
        phi = logs(min(fits, key=lambda fit: fit.fun).x)
        fields = submodels(likelihood, phi[None]) | {"variance": likelihood(phi).variance[None]}
        return Estimate(data.by_output(Fit.of(fields)))


class Dice(KrigingModel):
    """With the settings of the paper's searches."""

    restarts, iterations = 1, 300

    def method(self, units):
        unit = units.rates(self.train_X.new_ones(1, self.num_inputs), 2).log().view(1, -1)
        return DiceMethod(unit=unit, restarts=self.restarts, iterations=self.iterations)


class PatientDice(Dice):
    """With the settings of its Figure 2."""

    restarts, iterations = 3, 500
