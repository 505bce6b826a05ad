"""Turning one output's gradients into derivative observations: extra rows of training data.

Each partial derivative is one row. If there are too many, each gradient is projected on a few
directions instead. ``core/kernels/derivative.py`` defines the rows and their covariance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkrig.core.columns import Columns
from torchkrig.core.kernels.derivative import derivative_rows, value_rows
from torchkrig.core.transfer import upload_like
from torchkrig.methods.base import ScaledData

TINY = 1e-30  # The floor of a denominator, which is 0 for a constant output.

# Exact zeros, as along inactive inputs, would sit at the nugget's floor and drag σ² down with
# them. So the derivatives get a fixed noise of this share of their root mean square.
_DITHER = 2e-4

# Projecting the gradients on a few directions
_PRINCIPAL_SHARE = 0.5  # This share of a point's directions is common to all the points.
_MIN_INPUT_WEIGHT = 1e-3  # A random direction has this much of even an inactive input.
_PERTURBATION = 1e-6  # It keeps the common directions independent where inputs are missing.

# Finding an active subspace
MAX_AXES = 8
_OUTSIDE_SUBSPACE = 0.01  # The share of the squared gradients that it may leave out.
_INPUTS_PER_AXIS = 3
_POINTS_PER_AXIS = 20
_AXIS_DISTANCE = 0.1  # The points' total variance along the scaled axes.
_MIN_AXIS_VARIANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class DerivativeData(ScaledData):
    """Training data whose rows in ``X`` are functionals: first the derivatives, then the values.

    ``gradients`` still has the gradients that the derivatives came from.

    Attributes:
        point_index: The index of each derivative's point. Those of one point are adjacent.
        axes: The active subspace of the gradients, ``1 x 1 x MAX_AXES x d``, padded with zeros.
    """

    point_index: np.ndarray
    axes: Tensor

    @property
    def num_derivatives(self) -> int:
        """How many of the rows are derivatives."""
        return self.point_index.shape[-1]

    @cached_property
    def columns(self) -> Columns:
        d = self.X.shape[-1] // 2
        return Columns(d - sum(self.sizes), self.sizes, self.X.device)

    def fewer(self, count: int) -> Self:
        """Return ``count`` random rows. The values are scarce, so they may fill half of them."""
        rng = np.random.default_rng(0)
        num_values = self.y.shape[-1] - self.num_derivatives
        room_for_values = max(count // 2, count - self.num_derivatives)
        values = self.num_derivatives + rng.permutation(num_values)[:room_for_values]
        derivatives = rng.permutation(self.num_derivatives)[: count - len(values)]
        subset = self.rows(np.concatenate([derivatives, values]))
        return replace(subset, gradients=self.gradients, point_index=self.point_index[derivatives])


def with_derivatives(data: ScaledData, trusted: Tensor, max_derivatives: int) -> DerivativeData:
    """Put one output's derivative observations in front of its values.

    Args:
        data: One output's data, without a batch and with gradients.
        trusted: 1 for each input whose partial derivatives are to be used, and 0 for the others.
        max_derivatives: The most rows to add.

    Returns:
        The data as functionals, with NaN in the gradients that are not trusted.
    """
    assert data.gradients is not None
    gradients = data.gradients.masked_fill(trusted == 0, torch.nan)
    X = data.X[0, 0]
    G = gradients[0, 0]
    point_index, directions = _choose_directions(data, G, max_derivatives)

    index = data.tensor(point_index)
    rows = torch.cat([derivative_rows(X.index_select(0, index), directions), value_rows(X)])
    derivatives = (directions * G.nan_to_num(nan=0).index_select(0, index)).sum(dim=-1)
    dither = np.random.default_rng(1).normal(scale=_DITHER, size=len(point_index))
    derivatives = derivatives + data.tensor(dither) * derivatives.square().mean().sqrt()

    return DerivativeData(
        X=rows[None, None],
        y=torch.cat([derivatives[None, None], data.y], dim=-1),
        noise=None if data.noise is None else pad(data.noise, (len(point_index), 0)),
        infer_noise=data.infer_noise,
        sizes=data.sizes,
        gradients=gradients,
        point_index=point_index,
        axes=_active_subspace(X, G)[None, None],
    )


def stack_outputs(outputs: list[DerivativeData], shape: torch.Size) -> DerivativeData:
    """Join the data of several outputs into one batch.

    Args:
        outputs: Each output's data, in the order of a flattened ``shape``.
        shape: ``batch x m``.

    Returns:
        The batch. An output with fewer derivatives than the others gets rows of zeros in front,
        whose ``point_index`` is -1.
    """
    longest = max(output.num_derivatives for output in outputs)
    X, y, noise, point_index = [], [], [], []
    for output in outputs:
        in_front = (longest - output.num_derivatives, 0)
        X.append(pad(output.X, (0, 0, *in_front)))
        y.append(pad(output.y, in_front))
        point_index.append(np.pad(output.point_index, in_front, constant_values=-1))
        if output.noise is not None:
            noise.append(pad(output.noise, in_front))
    return replace(
        outputs[0],
        X=torch.cat(X).unflatten(0, shape),
        y=torch.cat(y).unflatten(0, shape),
        noise=torch.cat(noise).unflatten(0, shape) if noise else None,
        point_index=np.stack(point_index).reshape(*shape, 1, -1),
    )


def _choose_directions(
    data: ScaledData, G: Tensor, max_derivatives: int
) -> tuple[np.ndarray, Tensor]:
    """Return the point and the direction of each derivative to keep of the gradients ``n x d``."""
    d = G.shape[-1]
    observed = ~G.isnan().cpu().numpy()
    if observed.sum() <= max_derivatives:
        point_index, inputs = observed.nonzero()
        return point_index, torch.eye(d).to(data.X).index_select(0, data.tensor(inputs))

    points = np.flatnonzero(observed.any(axis=1))
    per_point = min(max_derivatives // len(points), d)
    directions = _projection_directions(G.index_select(0, data.tensor(points)), per_point)
    # A point has no more directions than observed inputs.
    num_observed = observed[points].sum(axis=1, keepdims=True)
    kept = np.flatnonzero(np.arange(per_point) < num_observed)
    point_index = points.repeat(per_point)[kept]
    return point_index, directions.flatten(0, 1).index_select(0, data.tensor(kept))


def _projection_directions(G: Tensor, count: int) -> Tensor:
    """Choose ``count`` orthonormal directions among each point's observed inputs.

    The first are the principal directions of the gradients ``G``, ``n x d``. The rest are random
    and differ from point to point, and so cover the other inputs between them. The result is
    ``n x count x d``.
    """
    n, d = G.shape
    filled = G.nan_to_num(nan=0)
    input_sizes = filled.square().mean(dim=0).sqrt()
    input_weights = input_sizes / input_sizes.max().clamp_min(TINY) + _MIN_INPUT_WEIGHT
    normals = np.random.default_rng(0).normal(size=(n, count, d))
    directions = upload_like(normals, G) * input_weights

    common = min(int(count * _PRINCIPAL_SHARE), n)
    principal = torch.linalg.svd(filled, full_matrices=False).Vh[:common]
    directions[:, :common] = principal + _PERTURBATION * directions[:, :common]

    observed = ~G.isnan().unsqueeze(-2)
    orthonormal = torch.linalg.qr((directions * observed).mT).Q.mT
    return orthonormal * observed


def _active_subspace(X: Tensor, G: Tensor) -> Tensor:
    """Find the few directions that hold nearly all of the gradients ``G`` at the points ``X``.

    The result is ``MAX_AXES x d``, padded with zeros, and scaled so that rates of 1 are a good
    start. It is all zeros if the subspace is so large, or the points so few, that it may be chance.
    """
    _, singular_values, axes = torch.linalg.svd(G.nan_to_num(nan=0), full_matrices=False)
    squares = singular_values.square()
    shares = squares / squares.sum().clamp_min(TINY)
    count = int((shares.cumsum(dim=0) < 1 - _OUTSIDE_SUBSPACE).sum()) + 1

    observed = ~G.isnan()
    num_inputs = int(observed.any(dim=0).sum())
    num_points = int(observed.any(dim=1).sum())
    max_count = min(MAX_AXES, num_inputs // _INPUTS_PER_AXIS, num_points // _POINTS_PER_AXIS)
    if count == 1 or count > max_count:  # The kernel's ridge takes care of a single direction.
        count = 0

    projections = axes @ (X - X.mean(dim=0)).T
    variances = projections.square().mean(dim=-1).clamp_min(_MIN_AXIS_VARIANCE)
    scales = (_AXIS_DISTANCE * shares / variances).sqrt()
    scaled_axes = axes * scales.unsqueeze(-1)
    return pad(scaled_axes[:count], (0, 0, 0, MAX_AXES - count))
