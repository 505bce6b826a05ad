"""Functions drawn from a posterior, by random Fourier features and Matheron's rule."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.correlations import Family
from torchkrig.core.kernels import Additive, Kernel, Stationary, Summed, WithTerms
from torchkrig.core.rules import Mixture

Path = Callable[[Tensor], Tensor]
_FEATURES = 1024


def _normals(like: Tensor, *shape: int) -> Tensor:
    """Drawn on the host, so that a seed gives the same path on every device."""
    return torch.randn(shape, dtype=torch.float64, device="cpu").to(like)


def _frequencies(family: Family, shape: tuple[int, ...]) -> Tensor:
    """Draws from the kernel's spectrum at unit lengthscales, ``... x features x d``."""
    if family.smoothness is None:  # Symmetric stable (Chambers, Mallows and Stuck 1976).
        a = family.power
        angle = math.pi * (torch.rand(shape, dtype=torch.float64, device="cpu") - 0.5)
        waiting = torch.empty_like(angle).exponential_()
        tail = (((1 - a) * angle).cos() / waiting) ** ((1 - a) / a)
        return (a * angle).sin() / angle.cos() ** (1 / a) * tail
    normals = torch.randn(shape, dtype=torch.float64, device="cpu")
    if math.isinf(family.smoothness):
        return normals
    freedom = round(2 * family.smoothness)  # Student's t
    return normals / _normals(normals, *shape[:-1], freedom).square().mean(-1, True).sqrt()


def _fourier_path(kernel: Stationary | Additive, samples: torch.Size) -> Path:
    rates, amplitude = kernel.rates, kernel.rates.new_ones(1)
    if isinstance(kernel, Additive):
        rates = rates.chunk(2, -1)[0]
    batch, d = rates.shape[:-1], rates.shape[-1]
    count = _FEATURES if isinstance(kernel, Stationary) else d * max(64, _FEATURES // d)
    omega = rates.new_zeros(*batch, count, d)
    choice = np.zeros(batch, int) if kernel.choice is None else kernel.choice
    for index, family in enumerate(kernel.families):
        scale = rates ** (1 / family.power) * rates.new_tensor(choice == index).unsqueeze(-1)
        omega += _frequencies(family, omega.shape).to(rates) * scale.unsqueeze(-2)
    if isinstance(kernel, Additive):  # Each feature varies along one input.
        omega *= torch.eye(d, dtype=rates.dtype, device=rates.device).repeat(count // d, 1)
        amplitude = (d * kernel.shares).sqrt().tile(count // d)
    cosine, sine = _normals(rates, 2, *samples, *batch, count) * amplitude / math.sqrt(count)

    def path(x: Tensor) -> Tensor:
        angles, rule = torch.einsum("...nd,...fd->...nf", x, omega), "...nf,...f->...n"
        return torch.einsum(rule, angles.cos(), cosine) + torch.einsum(rule, angles.sin(), sine)

    return path


def prior_path(kernel: Kernel, samples: torch.Size, X: Tensor) -> Path:
    """Centred paths with that covariance: ``... x N x d`` to ``samples x ... x N``."""
    if isinstance(kernel, Summed):
        parts, scale = prior_path(kernel.kernel, samples, X), kernel.weights.sqrt().unsqueeze(-1)
        return lambda x: (scale * parts(x)).sum(-2, keepdim=True)
    if isinstance(kernel, WithTerms):
        rest, features = prior_path(kernel.kernel, samples, X), kernel.features
        width = features(X).shape[-1]
        beta = _normals(X, *samples, *kernel.weights.shape, width) * kernel.weights.sqrt()[..., None]
        return lambda x: rest(x) + torch.einsum("...jnr,...jr->...n", features(x), beta)
    assert isinstance(kernel, Stationary | Additive)
    return _fourier_path(kernel, samples)


def posterior_path(rule: Mixture, samples: torch.Size) -> Path:
    """Paths of the posterior: ``... x 1 x N x d`` to ``samples x ... x N``.

    Each picks a component by its weight, and adds to its mean the error that Kriging makes on a
    path of the prior.
    """
    errors, X = rule.errors, rule.errors.site.x
    shape = torch.broadcast_shapes(errors.y.shape[:-1], rule.probabilities.shape)
    fantasies = shape[: len(shape) - rule.probabilities.dim()]
    prior = prior_path(errors.kernel, samples + fantasies, X)
    seen = prior(X)
    seen = seen + errors.noise.sqrt() * _normals(X, *seen.shape)
    coefficients = errors.prior
    if coefficients is not None:
        k = coefficients.root.shape[-1]
        coefficients = coefficients._replace(mean=_normals(X, *samples, *shape, k) / coefficients.root)
    kriged = replace(errors, y=seen, prior=coefficients)
    uniform = torch.rand(*samples, *shape[:-1], 1, dtype=torch.float64, device="cpu").to(X)
    picked = (rule.probabilities.cumsum(-1)[..., :-1] < uniform).sum(-1, keepdim=True)
    mask = (picked == torch.arange(shape[-1], device=X.device)).unsqueeze(-1)

    def path(x: Tensor) -> Tensor:
        means, query = rule.means(x)
        error = prior(x) - kriged.mean(query)
        return (mask * (means + rule.variance.sqrt().unsqueeze(-1) * error)).sum(-2)

    return path
