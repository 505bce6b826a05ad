"""Functions drawn from a posterior, by random Fourier features and Matheron's rule."""

import math
from collections.abc import Callable
from dataclasses import replace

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
    choice, ridge = getattr(kernel, "choice", None), getattr(kernel, "ridge", None)
    for index, family in enumerate(kernel.families):
        unit, along = _frequencies(family, (*batch, count, d + 1)).to(rates).split([d, 1], -1)
        own = unit * (rates ** (1 / family.power)).unsqueeze(-2)
        own = own if ridge is None else own + along * ridge.unsqueeze(-2)
        omega += own if choice is None else own * rates.new_tensor(choice == index)[..., None, None]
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
        beta = (
            _normals(X, *samples, *kernel.weights.shape, width) * kernel.weights.sqrt()[..., None]
        )
        return lambda x: rest(x) + torch.einsum("...jnr,...jr->...n", features(x), beta)
    assert isinstance(kernel, Stationary | Additive)
    return _fourier_path(kernel, samples)


def component_paths(rule: Mixture, samples: torch.Size) -> Path:
    """Posterior paths of every component: ``... x 1 x N x d`` to ``samples x ... x p x N``.

    Each is the component's mean plus the error that Kriging makes on a path of the prior.
    """
    errors, X = rule.errors, rule.errors.site.x
    shape = errors.alpha.shape[:-2]
    fantasies = shape[: len(shape) - rule.probabilities.dim()]
    prior = prior_path(errors.kernel, samples + fantasies, X)
    seen = prior(X)
    seen = seen + errors.noise.sqrt() * _normals(X, *seen.shape)
    if (coefficients := errors.prior) is not None:
        drawn = _normals(X, *samples, *shape, coefficients.root.shape[-1]) / coefficients.root
        coefficients = coefficients._replace(mean=drawn)
    kriged = replace(errors, y=seen, prior=coefficients)

    def paths(x: Tensor) -> Tensor:
        means, query = rule.means(x)
        return means + rule.variance.sqrt().unsqueeze(-1) * (prior(x) - kriged.mean(query))

    return paths


def posterior_path(rule: Mixture, samples: torch.Size) -> Path:
    """Paths that each pick a component by its weight: to ``samples x ... x N``."""
    paths, weights = component_paths(rule, samples), rule.probabilities
    shape = (*samples, *rule.errors.alpha.shape[:-3], 1)
    picked = rule.pick(torch.rand(shape, dtype=torch.float64, device="cpu").to(weights))
    mask = (picked == torch.arange(weights.shape[-1], device=weights.device)).unsqueeze(-1)
    return lambda x: (mask * paths(x)).sum(-2)
