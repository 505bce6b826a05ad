"""Appriou's baseline, ordinary Kriging as DiceKriging fits it (sections 3 and 5.1).

L-BFGS-B moves the lengthscales themselves, not their logs, within [0.1, 20]. A first fit starts
from the best of twenty uniform draws, and a refit from the last fit alone.
"""

from dataclasses import dataclass

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.parameters import FreeRates
from torchkrig.core.transfer import upload_like
from torchkrig.extend import Estimate, Fit, KrigingModel, Method
from torchkrig.methods.estimation import submodels

LIMITS = (0.1, 20.0)  # of a lengthscale, in the user's units
DRAWS = 20  # for each start
MEMORY = 5  # the pairs of corrections that L-BFGS-B keeps


@dataclass(frozen=True, kw_only=True)
class DiceMethod(Method):
    """The estimation, for ``G`` data sets at once. Each has its own run of L-BFGS-B.

    Attributes:
        unit_rates: The core's rates, which are inverse squared lengthscales, at which the user's
            lengthscales are 1. They are ``G x d``.
    """

    unit_rates: torch.Tensor
    restarts: int
    iterations: int

    def estimate(self, data, start, seed):
        likelihood = data.likelihood(FreeRates(self.family, data.columns))
        shape = self.unit_rates.shape

        if start is None:
            draws = np.random.default_rng(seed).uniform(*LIMITS, (self.restarts, DRAWS, *shape))
            starts = [self._most_likely(likelihood, group) for group in draws]
        else:
            rates = (start.fit.rates * start.stretch**2).view(shape)
            starts = [(self.unit_rates / rates).sqrt().clamp(*LIMITS).cpu().numpy()]

        ends = np.array([self._descend(likelihood, lengthscales) for lengthscales in starts])
        best = _log_rates(self.unit_rates, self._most_likely(likelihood, ends))
        variance = likelihood(best).variance
        fields = submodels(likelihood, best[:, None]) | {"variance": variance[:, None]}
        return Estimate(data.by_output(Fit.of(fields)))

    def _most_likely(self, likelihood: Likelihood, candidates: np.ndarray) -> np.ndarray:
        """Return each data set's best of ``c x G x d`` lengthscales, as ``G x d``."""
        losses = [likelihood.values(_log_rates(self.unit_rates, each)) for each in candidates]
        chosen = torch.stack(losses).argmin(dim=0).cpu().numpy()
        return candidates[chosen, np.arange(len(chosen))]

    def _descend(self, likelihood: Likelihood, starts: np.ndarray) -> np.ndarray:
        """Return the ``G x d`` lengthscales at which L-BFGS-B stops."""

        def loss_and_gradient(lengthscales, batch_indices):
            running = BatchIndex(np.array(batch_indices), self.unit_rates.device)
            part = running.of(likelihood)
            evaluation = part(_log_rates(running.of(self.unit_rates), lengthscales))
            gradient, _ = part.derivatives(evaluation)  # with respect to the log rates
            return evaluation.value.cpu().numpy(), -2 * gradient.cpu().numpy() / lengthscales

        ends, _, _ = fmin_l_bfgs_b_batched(
            loss_and_gradient,
            starts,
            bounds=[LIMITS] * starts.shape[1],
            maxcor=MEMORY,
            pgtol=0,
            maxiter=self.iterations,
            pass_batch_indices=True,
        )
        return ends


def _log_rates(unit_rates: torch.Tensor, lengthscales: np.ndarray) -> torch.Tensor:
    return unit_rates.log() - 2 * upload_like(lengthscales, unit_rates).log()


class Dice(KrigingModel):
    """The baseline with the settings of the paper's searches."""

    restarts = 1
    iterations = 300

    def method(self, units):
        ones = self.train_X.new_ones(1, self.num_inputs)
        unit_rates = units.rates(ones, 2).view(-1, self.num_inputs)
        return DiceMethod(unit_rates=unit_rates, restarts=self.restarts, iterations=self.iterations)


class PatientDice(Dice):
    """The baseline with the settings of the paper's Figure 2."""

    restarts = 3
    iterations = 500
