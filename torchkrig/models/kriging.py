"""Ordinary and universal Kriging, with one lengthscale for each input."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER
from torchkrig.core.likelihood import ESTIMATORS, Likelihood
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.newton import best_modes
from torchkrig.core.parameters import Fixed
from torchkrig.methods.estimation import box_prior, neutral_level, spread_starts, with_noise_starts
from torchkrig.models import checks
from torchkrig.models.estimated import EstimatedModel, Solution, Trend
from torchkrig.models.fitting import Start
from torchkrig.models.saving import State
from torchkrig.models.scaling import Working


def rate_limits(likelihood: Likelihood, power: Tensor | float) -> tuple[Tensor, Tensor]:
    """Log rates for lengthscales from 0.01 of an input's range to 100 of the box's diagonal."""
    reach = torch.full_like(likelihood.X[:1, 0], math.log(100)) * power
    return -reach - math.log(reach.shape[-1]), reach


def warm_starts(cold: Tensor, earlier: Tensor | None) -> Tensor:
    """The ``c x G x P`` starts or, after an ``earlier`` fit (``G x P``), that and the first.

    Alone, an earlier fit is a trap: an input that it ignores has no gradient to bring it back.
    """
    if earlier is None or earlier.shape != cold.shape[1:]:
        return cold
    return torch.stack([earlier, cold[0]])


def search_rates(
    likelihood: Likelihood,
    limits: tuple[Tensor, Tensor],
    restarts: int,
    rng: np.random.Generator,
    earlier: Tensor | None,
) -> Solution:
    """Estimate a rate for each input."""
    level = neutral_level(likelihood.X, likelihood.families[0].power)
    centre = level.expand(len(likelihood.y), likelihood.X.shape[-1])
    starts = warm_starts(
        with_noise_starts(likelihood, spread_starts(centre, restarts, rng)), earlier
    )
    prior = box_prior(likelihood, *limits)
    return Solution(likelihood, prior, best_modes(likelihood, prior, starts))


def earlier_parameters(data: Working, start: Start | None, power: Any) -> Tensor | None:
    """An earlier fit's parameters in the new scaling, ``G x p x P``; its log rates come first."""
    if start is None:
        return None
    phi = start.state["parameters"].clone()
    phi[..., : start.stretch.shape[-1]] += power * start.stretch.log()
    return phi.flatten(0, len(data.shape) - 1)


class Kriging(EstimatedModel):
    """Ordinary or universal Kriging.

    Args:
        kernel: The kernel's name.
        trend: ``"constant"``, ``"linear"``, ``"quadratic"``, or a torch function from points
            ``N x d`` in the user's units to a basis ``N x k``.
        estimator: ``"ml"``, ``"reml"``, or ``"loo"`` for the least leave-one-out error.
        lengthscales: One for each input, or one for all. They are then not estimated.
        lengthscale_bounds: ``(low, high)``, each a number or one for each input.
        restarts: How many starting points advance together.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        kernel: str = "matern52",
        trend: Trend = "constant",
        estimator: str = "ml",
        lengthscales: Any = None,
        noise: float | str = 0.0,
        bounds: Any = None,
        seed: int | None = None,
        input_transform: Any = None,
        outcome_transform: Any = DEFAULT,
        *,
        lengthscale_bounds: Any = None,
        restarts: int = 4,
        power: float = DEFAULT_POWER,
        **limits: Any,
    ):
        checks.one_of(estimator, "estimator", ESTIMATORS)
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(train_X, train_Y, train_Yvar, *shared, **limits)
        self._set_kernel_and_trend(kernel, power, trend)
        given = checks.read_lengthscales(lengthscales, self._num_inputs)
        if given is not None and given.shape[-2] != 1:
            raise ValueError(
                "Kriging takes one row of lengthscales. CombinedKriging takes several."
            )
        if lengthscale_bounds is not None:
            ends = [checks.read_lengthscales(end, self._num_inputs) for end in lengthscale_bounds]
            if len(ends) != 2 or ends[0] is None or ends[1] is None or (ends[0] > ends[1]).any():
                raise ValueError("lengthscale_bounds must be (low, high), with low <= high.")
            lengthscale_bounds = tuple(ends)
        self._options.update(
            estimator=estimator,
            lengthscales=given,
            lengthscale_bounds=lengthscale_bounds,
            restarts=checks.whole_number(restarts, "restarts"),
        )

    def _estimate(self, data: Working, start: Start | None) -> State:
        power, options = self._family.power, self._options
        likelihood = self._own_likelihood(data, estimator=options["estimator"])
        if options["lengthscales"] is not None:
            rates = data.flatten(self._given_rates(options["lengthscales"], power, data))
            return self._at_fixed_rates(data, replace(likelihood, rates=Fixed(rates)))
        limits = rate_limits(likelihood, power)
        if options["lengthscale_bounds"] is not None:
            upper, lower = (
                data.flatten(self._given_rates(end, power, data)).log().clamp_min(-80)
                for end in options["lengthscale_bounds"]
            )
            limits = lower, upper
        earlier = earlier_parameters(data, start, power)
        earlier = None if earlier is None else earlier[:, 0]
        solution = search_rates(likelihood, limits, options["restarts"], self._rng(), earlier)
        return data.as_state(solution.flat_state())

    def _at_fixed_rates(self, data: Working, likelihood: Likelihood) -> State:
        """Only the variance and the noise are left to estimate."""
        nothing = likelihood.y[:, :0]
        prior = box_prior(likelihood, nothing, nothing)
        starts = with_noise_starts(
            likelihood, nothing.expand(3 if self._infers_noise else 1, -1, -1)
        )
        modes = best_modes(likelihood, prior, starts, steps=100 if starts.numel() else 0)
        state = data.as_state(Solution(likelihood, prior, modes).flat_state())
        state["nugget"] = state["nugget"] - nugget_floor(nothing)  # Jitter comes only if needed.
        return state
