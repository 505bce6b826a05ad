"""The estimation of ``KPLS`` and ``KPLSK`` by maximum likelihood (Bouhlel 2016).

``components`` gives the PLS directions. KPLS then estimates one ``θ`` for each, and KPLS+K goes on
from there to estimate the rate of every input.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.likelihood import Likelihood
from torchkrig.core.parameters import FreeRates
from torchkrig.methods import estimation
from torchkrig.methods.base import Estimate, ScaledData, Start
from torchkrig.methods.estimation import Solution
from torchkrig.methods.kpls.components import PLSFit, PLSMethod

_NUM_STARTS = 2
_THETA_TOLERANCE = 3e-3  # in nats

# The local search of KPLS+K.
_RATES_TOLERANCE = 0.05  # in nats
_MIN_PENALTY_STD = 2.0  # of the log rates around the KPLS solution
_LIFT = 0.3  # the share of the mean rate that the second start adds to every rate
_MIN_RATE = 1e-30  # stands in for 0, which has no logarithm


@dataclass(frozen=True, kw_only=True)
class KPLSMethod(PLSMethod[PLSFit]):
    """Maximises the likelihood in ``θ`` and then, if ``refined``, in all rates (section 3.2)."""

    fit_class = PLSFit
    refined: bool = False

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[PLSFit]:
        plain = data.likelihood(FreeRates(self.family, self.columns), self.trend)
        directions = self.directions(data, plain, start, seed)
        likelihood, prior, neutral = self.problem(plain, directions.rotations)
        centre = estimation.shortened(neutral, data, self.family.power)
        starts = estimation.cold_starts(likelihood.layout, theta=_theta_starts(centre, start, seed))
        solution = Solution.best(likelihood, prior, starts, tolerance=_THETA_TOLERANCE)
        theta = solution.modes.phi[:, None, likelihood.layout["theta"]].exp()
        if self.refined:
            solution = self._refine(plain, solution)
        fit = PLSFit.of(solution.tensors() | directions._asdict() | {"theta": theta})
        return Estimate(data.by_output(fit))

    def _refine(self, plain: Likelihood, kpls: Solution) -> Solution:
        """Maximise the ``plain`` likelihood in all the rates, near those of the ``kpls`` fit."""
        layout = plain.layout
        rates = self.columns.mean(kpls.tensors()["rates"][:, 0])  # G x inputs
        log_rates = rates.clamp_min(_MIN_RATE).log()

        # An input that PLS missed has no gradient in logs, so a second start lifts it.
        lifted_rates = rates + _LIFT * rates.mean(dim=-1, keepdim=True)
        lifted = lifted_rates.clamp_min(_MIN_RATE).log()
        kpls_parameters = kpls.likelihood.layout.split(kpls.modes.phi)
        starts = layout.join(**kpls_parameters, rates=torch.stack([log_rates, lifted]))

        lower, upper = estimation.rate_limits(plain.X, self.columns, self.family.power)
        limits = (lower.minimum(log_rates), upper.maximum(log_rates))
        prior = estimation.flat_prior(layout, rates=limits)
        # The search stays local through a normal penalty that is 0 at the KPLS solution. It is
        # slack for the inputs that PLS barely weights.
        penalty_std = _MIN_PENALTY_STD + (lifted - log_rates)
        prior.mean[:, layout["rates"]] = log_rates
        prior.precision[:, layout["rates"]] = penalty_std**-2
        return Solution.best(plain, prior, starts, tolerance=_RATES_TOLERANCE)


def _theta_starts(centre: Tensor, start: Start[PLSFit] | None, seed: int) -> Tensor:
    """Starts for ``log θ`` (``2 x G x h``): the centre, and an earlier or a smoother one."""
    log_theta = estimation.spread_starts(centre, _NUM_STARTS, np.random.default_rng(seed))
    h = centre.shape[-1]
    if start is not None and start.sound and start.fit.theta.shape[-1] == h:
        log_theta[1] = start.fit.theta.reshape(centre.shape).log()
    return log_theta
