"""Random Fourier features of the stationary families.

A kernel draws a path of its prior by scaling ``frequencies`` to its lengthscales and handing them
to ``path``. ``paths.py`` turns such paths into ones of the posterior.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchkrig.core import draws
from torchkrig.core.correlations import Family
from torchkrig.core.linalg import in_blocks

FEATURES = 1024
"""The number of frequencies in a path."""


def frequencies(family: Family, shape: tuple[int, ...]) -> Tensor:
    """Draw from a family's spectral density, at unit lengthscales.

    Args:
        family: The family of the kernel.
        shape: The shape of the result, ``... x features x d``.

    Returns:
        The frequencies, in float64 on the host.
    """
    if family.smoothness is None:
        return _symmetric_stable(family.power, shape)
    if math.isinf(family.smoothness):
        return draws.normal(shape)
    return _multivariate_t(round(2 * family.smoothness), shape)


def _symmetric_stable(index: float, shape: tuple[int, ...]) -> Tensor:
    """Draw from the spectrum of ``exp(-|Δ|^index)`` (Chambers, Mallows and Stuck 1976)."""
    angle = math.pi * (draws.uniform(shape) - 0.5)
    exponential = torch.empty_like(angle).exponential_()
    tail = (((1 - index) * angle).cos() / exponential) ** ((1 - index) / index)
    return (index * angle).sin() / angle.cos() ** (1 / index) * tail


def _multivariate_t(degrees: int, shape: tuple[int, ...]) -> Tensor:
    """Draw rows of Student's t, which is the spectrum of Matérn's kernel with ``2ν = degrees``."""
    normals = draws.normal(shape)
    squares = draws.normal((*shape[:-1], degrees)).square()
    return normals / squares.mean(dim=-1, keepdim=True).sqrt()


def path(
    omega: Tensor, amplitude: Tensor | float, samples: torch.Size
) -> Callable[[Tensor], Tensor]:
    """Draw functions that are sums of waves with normal coefficients.

    Args:
        omega: The frequencies, ``... x features x d``.
        amplitude: The standard deviation of the sum, or one for each wave, ``... x features``,
            whose mean square is the sum's variance.
        samples: The shape of the batch of draws.

    Returns:
        A function from points ``... x N x d`` to values ``samples x ... x N``.
    """
    features = omega.shape[-2]
    normals = draws.normal((2, *samples, *omega.shape[:-1])).to(omega)
    cosine_weights, sine_weights = normals * amplitude / math.sqrt(features)

    def waves(x: Tensor) -> Tensor:
        angles = torch.einsum("...nd,...fd->...nf", x, omega)
        cosines = torch.einsum("...nf,...f->...n", angles.cos(), cosine_weights)
        sines = torch.einsum("...nf,...f->...n", angles.sin(), sine_weights)
        return cosines + sines

    return lambda x: in_blocks(waves, x, batch=omega.shape[:-2], size=features)
