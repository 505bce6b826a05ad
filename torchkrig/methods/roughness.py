"""A fallback for data that is too rough to interpolate, which every noise-free fit goes through.

On such data ``σ²`` is driven up until the jitter can absorb the roughness. The fit then smooths
after all, and its predictions away from the data are huge. A fit with a nugget smooths better, and
stays on the scale of the data.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchkrig.methods.base import Estimate, F, Method, ScaledData, Start

# At a σ² of this many times the outputs' variance, the jitter is a thousandth of their variance.
_MAX_VARIANCE_RATIO = 1e7


def with_noise_if_rough(
    method: Method[F], data: ScaledData, exact: Estimate[F], seed: int
) -> Estimate[F]:
    """Fit again, with inferred noise, the outputs for which the jitter acts as noise.

    Args:
        method: The method that made the interpolating fit.
        data: Its training data.
        exact: The interpolating fit.
        seed: The seed of the method's random draws.

    Returns:
        ``exact`` if no output is rough, or if the user gave the lengthscales. Otherwise a fit in
        which the rough outputs have noise. The others stay as they were, unless the two fits have
        different numbers of sub-models.
    """
    # A standardised output has a variance of 1, unless it is constant or was left uncentred.
    output_variance = data.y.square().mean(dim=(-2, -1)).clamp_min(1)
    is_rough = exact.fit.variance.amax(dim=-1) > _MAX_VARIANCE_RATIO * output_variance
    is_rough = method.with_dependants(is_rough)
    if method.prescribed or not is_rough.any():
        return exact

    # The new fit keeps the sizes that the exact one chose, but does not start from its values.
    no_stretch = data.X.new_ones(*data.X.shape[:-2], data.columns.inputs)
    start = Start(exact.fit, no_stretch, sound=False)
    noisy = method.estimate(replace(data, infer_noise=True), start, seed)
    if is_rough.all() or noisy.fit.weights.shape != exact.fit.weights.shape:
        return noisy
    return Estimate(_merged(exact.fit, noisy.fit, is_rough))


def _merged(exact: F, noisy: F, is_rough: Tensor) -> F:
    """Take the outputs marked in ``is_rough`` (``batch x m``) from ``noisy``, the rest as is."""
    merged = exact.tensors()
    noisy_tensors = noisy.tensors()
    for name, exact_value in exact.tensors().items():
        noisy_value = noisy_tensors[name]
        # A vector of parameters has grown by a nugget. It only starts a refit, so it may stay.
        if noisy_value.shape != exact_value.shape:
            continue
        trailing = (1,) * (noisy_value.dim() - is_rough.dim())
        mask = is_rough.view(*is_rough.shape, *trailing)
        merged[name] = torch.where(mask, noisy_value, exact_value)
    return exact.of(merged)
