"""Limits, starting points and solutions of maximum likelihood and its kin."""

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
from torchkrig.methods.base import Fit, ScaledData, Start

_LEVELS = (0.0, -2.5, 2.0)
_NUGGETS = (-4.0, -8.0, -2.0)


@dataclass(frozen=True, kw_only=True)
class LikelihoodFit(Fit):
    """A fit that keeps the modes that it found, for a refit to start from."""

    parameters: Tensor  # modes x P


class Solution(NamedTuple):
    """One fit for each of ``G`` groups, with the problem that it solves."""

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
        """The best mode from ``c x G x P`` starts."""
        return cls(
            likelihood,
            prior,
            best_modes(likelihood, prior, starts, steps=steps, tolerance=tolerance),
        )

    def tensors(self) -> dict[str, Tensor]:
        """The fields of a ``LikelihoodFit`` with one sub-model for each group."""
        phi, variance = self.modes.phi.unsqueeze(1), self.modes.variance.unsqueeze(1)
        return submodels(self.likelihood, phi) | {"variance": variance, "parameters": phi}


def submodels(likelihood: Likelihood, phi: Tensor) -> dict[str, Tensor]:
    """The fields of an equal mixture at ``G x p x P``. A profiled variance is left as 1."""
    hyper = likelihood.hyperparameters(phi.transpose(0, 1))
    ones = torch.ones_like(hyper.nugget)
    variance = ones if hyper.variance is None else hyper.variance
    shared = {"nugget": hyper.nugget, "variance": variance, "weights": ones / len(ones)}
    named = hyper.kernel.parameters() | shared
    return {name: value.transpose(0, 1).contiguous() for name, value in named.items()}


def neutral_level(X: Tensor, power: float, matrix: Tensor | None = None) -> Tensor:
    """The common log rate (or ``log θ``, given a rate matrix) for a distance of 1, ``G x 1``."""
    typical = (2 * X.var(-2, correction=0)) ** (power / 2)  # about the mean of |Δ_i|^power
    parts = typical if matrix is None else typical * matrix.sum(-2)
    return -parts.sum(-1, keepdim=True).clamp_min(1e-6).log()


def rate_limits(X: Tensor, columns: Columns, power: float) -> tuple[Tensor, Tensor]:
    """Log rates for lengthscales from 0.01 of an input's range to 100 of the box's diagonal."""
    reach = X.new_full((1, columns.inputs), math.log(100)) * power
    return -reach - math.log(columns.inputs), reach


def spread_starts(centre: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """``count x G x h`` starts: ``centre``, a smoother and a rougher one, then random ones."""
    offsets = rng.normal(size=(count, 1, centre.shape[-1])) + rng.normal(size=(count, 1, 1)) - 1
    offsets[: len(_LEVELS)] = np.array(_LEVELS)[:count, None, None]
    return centre + centre.new_tensor(offsets)


def cold_starts(layout: Layout, **kernel: Tensor) -> Tensor:
    """``c x G x P`` starts from those of the kernel's parts, each with a nugget of its own."""
    like = next(iter(kernel.values()))
    nugget = like.new_tensor(np.resize(_NUGGETS, len(like))).view(-1, 1, 1)
    return layout.join(**kernel, nugget=nugget, variance=0.0)


def warm_starts(cold: Tensor, earlier: Tensor | None) -> Tensor:
    """The ``c x G x P`` starts or, after an ``earlier`` fit (``G x P``), that and the first.

    Alone, an earlier fit is a trap: an input that it ignores has no gradient to bring it back.
    """
    return cold if earlier is None else torch.stack([earlier, cold[0]])


def earlier_modes(
    data: ScaledData, start: Start | None, layout: Layout, power: float, which: slice = slice(1)
) -> Tensor | None:
    """Those modes of a ``LikelihoodFit`` in the new scaling, mode by mode: ``(modes·G) x P``."""
    if start is None or start.fit.parameters.shape[-1] != layout.size:
        return None
    phi = start.fit.parameters[..., which, :].clone()
    phi[..., layout["rates"]] += power * start.stretch.log()
    return phi.movedim(-2, 0).flatten(0, -2)


def flat_prior(layout: Layout, **limits: tuple[Tensor, Tensor]) -> Prior:
    """Flat between the ``(lower, upper)`` of each of the kernel's parts, and wide for the noise."""
    lower = layout.join(**{k: ends[0] for k, ends in limits.items()}, nugget=-25.0, variance=-30.0)
    # With a larger variance, the jitter would pass for more noise than the user gave.
    upper = layout.join(**{k: ends[1] for k, ends in limits.items()}, nugget=7.0, variance=14.0)
    return Prior(torch.zeros_like(lower), torch.zeros_like(lower), lower, upper)
