"""Random Fourier features of the stationary families."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchkrig.core import draws
from torchkrig.core.correlations import Family
from torchkrig.core.linalg import in_blocks

FEATURES = 1024


def frequencies(family: Family, shape: tuple[int, ...]) -> Tensor:
    """Draws from the kernel's spectrum at unit lengthscales, ``... x features x d``."""
    if family.smoothness is None:  # Symmetric stable (Chambers, Mallows and Stuck 1976).
        a, angle = family.power, math.pi * (draws.uniform(shape) - 0.5)
        waiting = torch.empty_like(angle).exponential_()
        tail = (((1 - a) * angle).cos() / waiting) ** ((1 - a) / a)
        return (a * angle).sin() / angle.cos() ** (1 / a) * tail
    normals = draws.normal(shape)
    if math.isinf(family.smoothness):
        return normals
    freedom = round(2 * family.smoothness)  # Student's t
    return normals / draws.normal((*shape[:-1], freedom)).square().mean(-1, True).sqrt()


def path(
    omega: Tensor, amplitude: Tensor | float, samples: torch.Size
) -> Callable[[Tensor], Tensor]:
    """Random sums of waves with the frequencies ``omega``, ``... x features x d``."""
    normals = draws.normal((2, *samples, *omega.shape[:-1])).to(omega)
    cosine, sine = normals * amplitude / math.sqrt(omega.shape[-2])

    def waves(x: Tensor) -> Tensor:
        angles, rule = torch.einsum("...nd,...fd->...nf", x, omega), "...nf,...f->...n"
        return torch.einsum(rule, angles.cos(), cosine) + torch.einsum(rule, angles.sin(), sine)

    return lambda x: in_blocks(waves, x, omega.shape[:-2], omega.shape[-2])
