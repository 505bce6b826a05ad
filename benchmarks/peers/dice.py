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

LIMITS = (0.1, 20.0)  # of a lengthscale, in the user's units
DRAWS = 20  # for each start
MEMORY = 5  # the pairs of corrections that L-BFGS-B keeps


@dataclass(frozen=True, kw_only=True)
class DiceMethod(Method):
    """The estimation, for one output. A rate is the core's inverse squared lengthscale.

    Attributes:
        unit_log_rates: The ``1 x d`` log rates at which the user's lengthscales are 1.
    """

    unit_log_rates: torch.Tensor
    restarts: int
    iterations: int

    def estimate(self, data, start, seed):
        likelihood = data.likelihood(FreeRates(self.family, data.columns))
        d = data.columns.inputs

        def log_rates(lengthscales):
            return self.unit_log_rates - 2 * data.tensor(lengthscales).log()

        def loss_and_gradient(lengthscales):
            evaluation = likelihood(log_rates(lengthscales))
            gradient = likelihood.derivatives(evaluation)[0]  # with respect to the log rates
            return evaluation.value.item(), -2 * gradient[0].cpu().numpy() / lengthscales

        def most_likely(draws):
            losses = likelihood.values(log_rates(draws))
            return draws[losses.argmin().item()]

        def descend(lengthscales):
            options = {"maxiter": self.iterations, "maxcor": MEMORY, "gtol": 0}
            return scipy.optimize.minimize(
                loss_and_gradient, lengthscales, jac=True, bounds=[LIMITS] * d, options=options
            )

        if start is None:
            groups = np.random.default_rng(seed).uniform(*LIMITS, (self.restarts, DRAWS, d))
            starts = [most_likely(draws) for draws in groups]
        else:
            rates = (start.fit.rates * start.stretch**2).view(1, d)
            starts = (self.unit_log_rates.exp() / rates).sqrt().clamp(*LIMITS).cpu().numpy()

        results = [descend(lengthscales) for lengthscales in starts]
        best = log_rates(min(results, key=lambda result: result.fun).x)
        fields = submodels(likelihood, best[None]) | {"variance": likelihood(best).variance[None]}
        return Estimate(data.by_output(Fit.of(fields)))


class Dice(KrigingModel):
    """The baseline with the settings of the paper's searches."""

    restarts = 1
    iterations = 300

    def method(self, units):
        ones = self.train_X.new_ones(1, self.num_inputs)
        return DiceMethod(
            unit_log_rates=units.rates(ones, 2).log().view(1, -1),
            restarts=self.restarts,
            iterations=self.iterations,
        )


class PatientDice(Dice):
    """The baseline with the settings of the paper's Figure 2."""

    restarts = 3
    iterations = 500
