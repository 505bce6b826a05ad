"""Limits, starting points and solutions for the methods that maximise a likelihood.

A method builds a ``Likelihood``, takes a ``flat_prior`` and some starts from here, and gets its fit
from ``Solution.best``. ``G`` counts the groups, ``c`` the starts of each, and ``P`` the parameters.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import Modes, best_modes
from torchkrig.core.parameters import Layout, Prior
from torchkrig.core.transfer import upload_like
from torchkrig.methods.base import Fit, ScaledData, Start

# What the first three starts add to every log rate: nothing, then smoother, then rougher.
_FIRST_OFFSETS = (0.0, -2.5, 2.0)
_RANDOM_OFFSET_MEAN = -1  # The other starts are random, and lean to the smooth side.
_START_LOG_NUGGETS = (-4.0, -8.0, -2.0)  # The starts take them in turn.

_LENGTHSCALE_REACH = 100  # how many times shorter or longer than the data a lengthscale may be
_MIN_LOG_NUGGET = -25.0
_MAX_LOG_NUGGET = 7.0
_MIN_LOG_VARIANCE = -30.0
_MAX_LOG_VARIANCE = 14.0  # With more, the jitter would pass for more noise than the user gave.


@dataclass(frozen=True, kw_only=True)
class LikelihoodFit(Fit):
    """A fit that keeps the modes that it found, for a refit to start from."""

    parameters: Tensor  # modes x P


class Solution(NamedTuple):
    """One mode for each of ``G`` groups, with the likelihood and the prior whose mode it is."""

    likelihood: Likelihood
    prior: Prior
    modes: Modes

    @classmethod
    def best(
        cls,
        likelihood: Likelihood,
        prior: Prior,
        starts: Tensor,
        steps: int = 100,
        tolerance: float = 1e-3,
    ) -> "Solution":
        """Maximise the posterior from several starts.

        Args:
            likelihood: The likelihood of each group.
            prior: The prior and the limits of the parameters.
            starts: The starting points, ``c x G x P``.
            steps: The most Newton steps from each.
            tolerance: A start stops once its next step promises fewer nats than this.

        Returns:
            The best mode that was found for each group.
        """
        modes = best_modes(likelihood, prior, starts, steps=steps, tolerance=tolerance)
        return cls(likelihood, prior, modes)

    def tensors(self) -> dict[str, Tensor]:
        """Return the fields of a ``LikelihoodFit`` with one sub-model, each ``G x 1 x ...``."""
        phi = self.modes.phi.unsqueeze(1)
        variance = self.modes.variance.unsqueeze(1)
        return submodels(self.likelihood, phi) | {"variance": variance, "parameters": phi}


def submodels(likelihood: Likelihood, phi: Tensor) -> dict[str, Tensor]:
    """Turn parameter vectors into the fields of a fit that mixes them equally.

    Args:
        likelihood: It says what the parameters mean.
        phi: The parameters of each group's ``p`` sub-models, ``G x p x P``.

    Returns:
        The fields by name, each ``G x p x ...``. A profiled variance is left as 1.
    """
    # The likelihood takes the groups last, so these are all p x G x ...
    hyperparameters = likelihood.hyperparameters(phi.transpose(0, 1))
    ones = torch.ones_like(hyperparameters.nugget)
    fields = hyperparameters.kernel.parameters() | {
        "nugget": hyperparameters.nugget,
        "variance": ones if hyperparameters.variance is None else hyperparameters.variance,
        "weights": ones / len(ones),
    }
    return {name: value.transpose(0, 1).contiguous() for name, value in fields.items()}


def neutral_log_rate(X: Tensor, power: float, matrix: Tensor | None = None) -> Tensor:
    """Find the log rate, shared by all inputs, at which two typical points are 1 apart.

    Args:
        X: The points, ``G x n x d``.
        power: The power of the differences in the kernel's distance.
        matrix: If the rates are ``θM``, then ``M``, ``G x h x d``. The result is a ``log θ``.

    Returns:
        That logarithm, ``G x 1``.
    """
    # This is about the mean of |Δ_i|^power over pairs of points.
    typical = (2 * X.var(dim=-2, correction=0)) ** (power / 2)
    if matrix is not None:
        typical = typical * matrix.sum(dim=-2)
    distance = typical.sum(dim=-1, keepdim=True)
    return -distance.clamp_min(1e-6).log()


def rate_limits(X: Tensor, columns: Columns, power: float) -> tuple[Tensor, Tensor]:
    """Limit the lengthscales to between 0.01 of an input's range and 100 of the box's diagonal.

    Args:
        X: The points, for their device and precision.
        columns: Which columns belong to which input.
        power: The power of the differences in the kernel's distance.

    Returns:
        The lowest and the highest log rate, each ``1 x inputs``.
    """
    upper = X.new_full((1, columns.inputs), math.log(_LENGTHSCALE_REACH)) * power
    lower = -upper - math.log(columns.inputs)
    return lower, upper


def shortened(log_rates: Tensor, data: ScaledData, power: float) -> Tensor:
    """Return the log rates of lengthscales that are shorter by the data's ``shortening``."""
    if data.shortening == 1:
        return log_rates
    return log_rates + power * math.log(data.shortening)


def spread_starts(centre: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Scatter starts around some log rates.

    Args:
        centre: The log rates, ``G x h``.
        count: How many starts to make.
        rng: The source of the offsets, which the groups share.

    Returns:
        ``count x G x h`` starts: the centre, a smoother and a rougher one, then random ones.
    """
    separate = rng.normal(size=(count, 1, centre.shape[-1]))
    common = rng.normal(size=(count, 1, 1))
    offsets = separate + common + _RANDOM_OFFSET_MEAN
    offsets[: len(_FIRST_OFFSETS)] = np.array(_FIRST_OFFSETS)[:count, None, None]
    return centre + upload_like(offsets, centre)


def cold_starts(layout: Layout, **kernel: Tensor) -> Tensor:
    """Complete starts for a kernel with starts for the noise, which differ from one to the next.

    Args:
        layout: The parts of the parameter vector.
        **kernel: The starts of each of the kernel's parts, ``c x G x size``.

    Returns:
        The starts, ``c x G x P``.
    """
    first_part = next(iter(kernel.values()))
    log_nuggets = np.resize(_START_LOG_NUGGETS, len(first_part))
    nugget = upload_like(log_nuggets, first_part).view(-1, 1, 1)
    return layout.join(**kernel, nugget=nugget, variance=0.0)


def warm_starts(cold: Tensor, earlier: Tensor | None) -> Tensor:
    """Choose the starts of a fit that may follow an earlier one.

    An earlier fit is never the only start: an input that it ignores has no gradient to bring it
    back.

    Args:
        cold: The starts of a first fit, ``c x G x P``.
        earlier: The earlier fit's parameters, ``G x P``, or None.

    Returns:
        The earlier parameters and the first cold start or, without the former, all the cold starts.
    """
    if earlier is None:
        return cold
    return torch.stack([earlier, cold[0]])


def earlier_modes(
    data: ScaledData, start: Start | None, layout: Layout, power: float, which: slice = slice(1)
) -> Tensor | None:
    """Carry the modes of an earlier ``LikelihoodFit`` over to the new data's scaling.

    Args:
        data: The new data.
        start: The earlier fit, or None.
        layout: The parts of the new parameter vector.
        power: The power of the differences in the kernel's distance.
        which: The modes to take. By default it is the first alone.

    Returns:
        The parameters mode by mode, ``(modes·G) x P``. It is None if there is no earlier fit, or
        if that has another number of parameters.
    """
    if start is None or start.fit.parameters.shape[-1] != layout.size:
        return None
    phi = start.fit.parameters[..., which, :].clone()
    phi[..., layout["rates"]] += power * start.stretch.log()
    return phi.movedim(-2, 0).flatten(0, -2)


def flat_prior(layout: Layout, **limits: tuple[Tensor, Tensor]) -> Prior:
    """Make the prior under which the mode is the maximum of the likelihood within a box.

    Args:
        layout: The parts of the parameter vector.
        **limits: The lower and the upper limit of each of the kernel's parts, ``G x size``.

    Returns:
        A prior that is flat between those limits, and between wide ones for the noise.
    """
    kernel_lower = {name: low for name, (low, _) in limits.items()}
    kernel_upper = {name: high for name, (_, high) in limits.items()}
    lower = layout.join(**kernel_lower, nugget=_MIN_LOG_NUGGET, variance=_MIN_LOG_VARIANCE)
    upper = layout.join(**kernel_upper, nugget=_MAX_LOG_NUGGET, variance=_MAX_LOG_VARIANCE)
    return Prior(
        mean=torch.zeros_like(lower), precision=torch.zeros_like(lower), lower=lower, upper=upper
    )
