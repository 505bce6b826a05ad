"""Second attempts at a fit that was told its noise, and finds the data too rough.

On such data ``σ²`` is driven up until the jitter can absorb the roughness. The fit then smooths
after all, or it swings far off the scale of the data. Mostly that is a false optimum, which a start
from shorter lengthscales avoids. Where it is not, a fit with a nugget stays on the scale.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchkrig.methods.base import Estimate, F, Fit, Method, ScaledData, Start
from torchkrig.methods.swings import swinging_outputs, unexplained

# At a σ² of this many times the outputs' variance, the jitter is a thousandth of their variance.
_MAX_VARIANCE_RATIO = 1e7
_MAX_CURED_VARIANCE_RATIO = 1e5  # A second attempt must end well clear of that.
_SHORTENINGS = (5.0, 25.0, 125.0)


def steadied(method: Method[F], data: ScaledData, first: Estimate[F], seed: int) -> Estimate[F]:
    """Fit again the outputs that swing, or for which the jitter acts as noise.

    Args:
        method: The method that made the fit.
        data: Its training data, whose noise is known or absent.
        first: The fit.
        seed: The seed of the method's random draws.

    Returns:
        The fit with its factorised sub-models. Each such output has the first of the other
        attempts that has neither fault and predicts no worse. The rest stay as they were.
    """
    if method.prescribed:
        return first
    best = _factorised(method, data, first)
    assert best.rule is not None
    swings = swinging_outputs(best.rule, data)
    if swings is None:  # Nor is any output rough, then.
        return best

    is_faulty = method.with_dependants(swings | _is_rough(data, best.fit))
    for attempt in _attempts(data):
        if not is_faulty.any():
            break
        other = _factorised(method, data, _estimate_again(method, attempt, first.fit, seed))
        is_cured = is_faulty & _is_better(method, data, other, best)
        if is_cured.any():
            best = _factorised(method, data, _merged(best.fit, other, is_cured))
            is_faulty = is_faulty & ~is_cured
    return best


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
    is_rough = method.with_dependants(_is_rough(data, exact.fit))
    if method.prescribed or not is_rough.any():
        return exact
    noisy = _estimate_again(method, replace(data, infer_noise=True), exact.fit, seed)
    return _merged(exact.fit, noisy, is_rough)


def _is_rough(data: ScaledData, fit: Fit, max_ratio: float = _MAX_VARIANCE_RATIO) -> Tensor:
    """Tell by ``σ²`` whether the jitter acts as noise for each output, ``batch x m``."""
    # A standardised output has a variance of 1, unless it is constant or was left uncentred.
    output_variance = data.y.square().mean(dim=(-2, -1)).clamp_min(1)
    return fit.variance.amax(dim=-1) > max_ratio * output_variance


def _is_better(method: Method[F], data: ScaledData, new: Estimate[F], old: Estimate[F]) -> Tensor:
    """Mark the outputs for which ``new`` is sound, and no worse by leave-one-out, ``batch x m``."""
    assert new.rule is not None and old.rule is not None
    # A rough fit does not pass through the rows. One that does need only beat a constant.
    standard = torch.where(_is_rough(data, old.fit), 1.0, unexplained(old.rule))
    is_refused = unexplained(new.rule) > standard
    is_refused |= _is_rough(data, new.fit, _MAX_CURED_VARIANCE_RATIO)
    swings = swinging_outputs(new.rule, data)
    if swings is not None:
        is_refused |= swings
    return ~method.with_dependants(is_refused)


def _attempts(data: ScaledData) -> Iterator[ScaledData]:
    """Yield what to fit next: ever shorter lengthscales, and then a noise unless one was given."""
    for shortening in _SHORTENINGS:
        yield replace(data, shortening=shortening)
    if data.noise is None:
        yield replace(data, infer_noise=True)


def _estimate_again(method: Method[F], data: ScaledData, earlier: F, seed: int) -> Estimate[F]:
    """Make a fit that keeps the sizes that an ``earlier`` one chose, but not its values."""
    no_stretch = data.X.new_ones(*data.X.shape[:-2], data.columns.inputs)
    return method.estimate(data, Start(earlier, no_stretch, sound=False), seed)


def _factorised(method: Method[F], data: ScaledData, estimate: Estimate[F]) -> Estimate[F]:
    """Return the estimate with its sub-models conditioned on the data, if they were not."""
    if estimate.rule is not None:
        return estimate
    return Estimate(estimate.fit, method.condition(data, estimate.fit))


def _merged(old: F, new: Estimate[F], is_replaced: Tensor) -> Estimate[F]:
    """Take from ``new`` the marked outputs (``batch x m``), or all if its sizes are others."""
    if is_replaced.all() or new.fit.weights.shape != old.weights.shape:
        return new
    merged = old.tensors()
    new_tensors = new.fit.tensors()
    for name, old_value in old.tensors().items():
        new_value = new_tensors[name]
        # A vector of parameters has grown by a nugget. It only starts a refit, so it may stay.
        if new_value.shape != old_value.shape:
            continue
        trailing = (1,) * (new_value.dim() - is_replaced.dim())
        mask = is_replaced.view(*is_replaced.shape, *trailing)
        merged[name] = torch.where(mask, new_value, old_value)
    return Estimate(old.of(merged))
