"""How much each input of a model matters: ``importance`` and ``sobol``, in the user's terms.

The mathematics is in ``methods/importance.py`` and ``methods/sobol.py``. See
docs/explanations/sensitivity.md.
"""

import warnings
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import scipy.stats
import torch
from botorch.models.transforms.input import InputTransform, Log10
from torch import Tensor

from torchkrig.core.draws import Seeded
from torchkrig.core.transfer import upload, upload_like
from torchkrig.data import checks
from torchkrig.data.distributions import Quantiles
from torchkrig.methods.importance import importance_draws
from torchkrig.methods.sobol import (
    BLOCKS,
    default_num_samples,
    equally_likely_paths,
    sobol_draws,
)
from torchkrig.models.fitted import Fitted

_INTERVAL = (0.05, 0.95)
_FLAT = 1e-8  # An output that varies by less than this share of its scale is constant.
_EDGE = 1e-12  # Uniform numbers keep this far from 0 and 1, where a quantile may be infinite.


class Importance(NamedTuple):
    """A share for each input, with its 90% interval.

    Each tensor is ``batch x m x d``, without ``m`` if there is one output.

    Attributes:
        share: The posterior mean of the share.
        lower: The lower end of the interval.
        upper: The upper end of the interval.
    """

    share: Tensor
    lower: Tensor
    upper: Tensor


class SobolIndices(NamedTuple):
    """Each input's shares of the output's variance, each with a ``lower`` and an ``upper`` end.

    Attributes:
        first_order: The share that the input explains by itself.
        total_order: The share that it has a part in, by itself or with other inputs.
    """

    first_order: Importance
    total_order: Importance


def _summarised(share: Tensor, draws: Tensor) -> Importance:
    """Give shares, ``batch x m x d``, the interval of their draws, ``batch x m x draws x d``."""
    lower, upper = draws.quantile(upload_like(_INTERVAL, draws), dim=-2)
    # With skewed draws the mean may lie outside the quantiles, so they are widened to it.
    return Importance(
        share=share.squeeze(-2),
        lower=lower.minimum(share).squeeze(-2),
        upper=upper.maximum(share).squeeze(-2),
    )


def importance(fitted: Fitted, seed: int) -> Importance:
    """Find each input's share of the mean squared slope over the training data."""
    rule = fitted.rule
    scaling = fitted.units.scaling
    with Seeded(seed), torch.inference_mode(False):
        draws = importance_draws(rule, scaling.layout).double()
        draws = scaling.all_inputs(draws, 0)  # A constant input has no share.
    return _summarised(draws.mean(dim=-2), draws)


def log_scaled_inputs(transform: InputTransform | None) -> list[int]:
    """Return the positions of the inputs whose logarithm an ``input_transform`` takes."""
    return transform.indices.tolist() if isinstance(transform, Log10) else []


def sobol(
    fitted: Fitted,
    box: Tensor | None,
    quantiles: Mapping[int, Quantiles],
    num_samples: int | None,
    seed: int,
) -> SobolIndices:
    """Estimate the Sobol indices of a posterior, for independent inputs.

    Args:
        fitted: The model.
        box: The range of each input, ``2 x d``. None takes those of the training data.
        quantiles: By position, the distributions of the inputs that are not uniform in the box.
        num_samples: The size of each of the two samples of points. None chooses it by its cost.
        seed: The seed of the points and of the paths.

    Returns:
        The indices of each output.
    """
    rule = fitted.rule
    units = fitted.units
    train_X = fitted.data.real.X
    d = train_X.shape[-1]
    if box is None:
        box = torch.stack([train_X.amin(dim=-2), train_X.amax(dim=-2)], dim=-2)
    box = box.to(train_X)
    if num_samples is None:
        num_samples = default_num_samples(rule, d)
    num_samples = _checked_size(num_samples)

    # Both samples come from one sequence, whose columns are independent.
    uniform = scipy.stats.qmc.Sobol(2 * d, seed=seed).random(num_samples).clip(_EDGE, 1 - _EDGE)
    log_scaled = log_scaled_inputs(units.input_transform)
    A = _points(uniform[:, :d], box, quantiles, log_scaled)
    B = _points(uniform[:, d:], box, quantiles, log_scaled)
    varied = (A != B).reshape(-1, d).any(dim=0).tolist()
    _warn_if_never_varied(fitted, varied)

    with Seeded(seed), torch.no_grad():
        paths = equally_likely_paths(rule)

    def functions(X: Tensor) -> Tensor:
        x = units.training_inputs(X)
        checks.require_finite(
            x[..., 0, 0, :, :],
            "The sample of the inputs, after input_transform,",
            "Keep bounds and distributions within the transform's domain.",
        )
        return units.values(paths(x), X).mT.double()

    with Seeded(seed + 1), torch.no_grad():
        first, total = sobol_draws(functions, A, B, varied, _least_variance(fitted))

    # The error of the integration can take an estimate past what is possible.
    total_share = total.estimates.mean(dim=-2).clamp(0, 1)
    first_share = first.estimates.mean(dim=-2).clamp_min(0).minimum(total_share)
    return SobolIndices(
        first_order=_summarised(first_share, first.resampled.minimum(total.resampled).clamp(0, 1)),
        total_order=_summarised(total_share, total.resampled.clamp(0, 1)),
    )


def _least_variance(fitted: Fitted) -> Tensor:
    """Return the variance up to which each output counts as constant, ``batch x m``."""
    Y = fitted.data.real.Y
    # Constant data has no scale, so the size of its paths means nothing.
    is_constant = Y.amin(dim=-2) == Y.amax(dim=-2)
    return torch.where(is_constant, torch.inf, (_FLAT * fitted.output_scale).square())


def _warn_if_never_varied(fitted: Fitted, varied: list[bool]) -> None:
    """Warn of the inputs that are ``varied`` here, but that have one value in the training data."""
    X = fitted.data.real.X
    is_constant = (X.amin(dim=-2) == X.amax(dim=-2)).reshape(-1, len(varied)).all(dim=0).tolist()
    names = fitted.data.names or range(len(varied))
    unknown = [name for i, name in enumerate(names) if varied[i] and is_constant[i]]
    if unknown:
        warnings.warn(
            f"The inputs {unknown} have one value in the training data, so their indices say "
            "nothing of their effect. Add rows in which they vary, or hold them in distributions.",
            stacklevel=4,
        )


def _checked_size(num_samples: int) -> int:
    """Refuse a size of sample at which Sobol's sequence, or one of its blocks, is not balanced."""
    num_samples = checks.whole_number(num_samples, "num_samples", BLOCKS)
    if num_samples.bit_count() != 1:
        larger = 2 ** num_samples.bit_length()
        raise ValueError(f"num_samples must be a power of 2, such as {larger}, not {num_samples}.")
    return num_samples


def _points(
    uniform: np.ndarray,
    box: Tensor,
    quantiles: Mapping[int, Quantiles],
    log_scaled: Collection[int],
) -> Tensor:
    """Map uniform numbers, ``N x d``, to the inputs' values, ``batch x N x d``."""
    fractions = upload_like(uniform, box)
    low, high = box.unsqueeze(-2).unbind(dim=-3)
    is_log_scaled = np.isin(np.arange(box.shape[-1]), list(log_scaled))
    points = torch.where(
        upload(is_log_scaled, box.device),
        low * (high / low) ** fractions,
        low + (high - low) * fractions,
    )
    for column, quantile in quantiles.items():
        points[..., column] = upload_like(quantile(uniform[:, column]), box)
    return points
