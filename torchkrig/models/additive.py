"""A sum of one-dimensional Kriging models, the additive baseline of Appriou 2024."""

import math
from typing import Any

import torch
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.core.kernels import Additive
from torchkrig.core.newton import best_modes
from torchkrig.methods.estimation import box_prior, spread_starts, with_noise_starts
from torchkrig.models.estimated import EstimatedModel, Solution
from torchkrig.models.fitting import Start
from torchkrig.models.kriging import earlier_parameters, warm_starts
from torchkrig.models.saving import State
from torchkrig.models.scaling import Working


class AdditiveKriging(EstimatedModel):
    """``f(x) = μ + Σ f_i(x_i)``, with a lengthscale and a variance for each input, by ML.

    It cannot interpolate interactions; give ``noise="infer"`` to let it smooth over them.

    Args:
        kernel: The kernel of each input.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        kernel: str = "matern52",
        noise: float | str = 0.0,
        bounds: Any = None,
        seed: int | None = None,
        input_transform: Any = None,
        outcome_transform: Any = DEFAULT,
        *,
        power: float = DEFAULT_POWER,
        **limits: Any,
    ):
        family(kernel, power)
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(train_X, train_Y, train_Yvar, *shared, **limits)
        self._options.update(kernel=kernel, power=power)

    def _kernel(self, state: State) -> Additive:
        return Additive((self._family,), state["rates"])

    def _axis_rates(self, state: State) -> Tensor:
        return state["rates"].chunk(2, -1)[0]

    def _estimate(self, data: Working, start: Start | None) -> State:
        likelihood, power = self._own_likelihood(data, additive=True), self._family.power
        ones = torch.ones_like(likelihood.X[:1, 0]).expand(len(likelihood.y), -1)
        share = -math.log(ones.shape[-1])

        def both(log_rate: float, log_share: float) -> Tensor:
            return torch.cat([log_rate * ones, log_share * ones], -1)

        reach = power * math.log(100)
        prior = box_prior(likelihood, both(-reach / 2, share - 14), both(reach, 0))
        starts = with_noise_starts(likelihood, spread_starts(both(power, share), 1, self._rng()))
        earlier = earlier_parameters(data, start, power)
        starts = warm_starts(starts, None if earlier is None else earlier[:, 0])
        modes = best_modes(likelihood, prior, starts, steps=60, tolerance=0.02)
        return data.as_state(Solution(likelihood, prior, modes).flat_state())

    @property
    def shares(self) -> Tensor:
        """Each input's share of the process variance, shaped as ``lengthscales``."""
        shares = self._kernel(self._fit.state).shares
        return self._per_output(self._scaling.all_inputs(shares / shares.sum(-1, True), 0))
