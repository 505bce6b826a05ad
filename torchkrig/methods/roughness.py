"""Data that is too rough to interpolate.

``σ²`` is then driven up until the jitter can absorb the roughness. Such a fit smooths
after all, and is wild away from the data. One with a nugget smooths better, and is tame.
"""

from dataclasses import replace

from torch import Tensor

from torchkrig.methods.base import Estimate, F, Method, ScaledData, Start

_ROUGH = 1e7  # times the outputs' variance: the jitter is then a thousandth of theirs


def with_noise_if_rough(
    method: Method[F], data: ScaledData, exact: Estimate[F], seed: int
) -> Estimate[F]:
    """An interpolating fit, but with noise inferred for the outputs whose jitter stands for it."""
    fit = exact.fit
    rough = fit.variance.amax(-1) > _ROUGH * data.y.square().mean((-2, -1)).clamp_min(1)
    if method.prescribed or not rough.any():
        return exact
    start = Start(fit, data.X.new_ones(*data.X.shape[:-2], data.columns.inputs), sound=False)
    noisy = method.estimate(replace(data, infer_noise=True), start, seed)
    if rough.all() or noisy.fit.weights.shape != fit.weights.shape:
        return noisy

    def either(old: Tensor, new: Tensor) -> Tensor:
        if new.shape != old.shape:  # It has a place for the nugget, and only starts a refit.
            return old
        return new.where(rough.view(*rough.shape, *[1] * (new.dim() - rough.dim())), old)

    new = noisy.fit.tensors()
    return Estimate(fit.of({name: either(old, new[name]) for name, old in fit.tensors().items()}))
