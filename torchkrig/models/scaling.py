"""Between the user's units and the core's: centred inputs of unit range, standardised outputs."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchkrig.models.checks import Observations

_ROUNDING = 4 * torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Working:
    """Scaled data, shaped to broadcast against sub-model parameters ``batch x m x p``.

    The solver takes a flat batch of ``G`` groups, one for each output of each batch entry.
    """

    X: Tensor  # batch x 1 x 1 x n x d
    y: Tensor  # batch x m x 1 x n
    noise: Tensor | None  # batch x m x 1 x n, NaN where it is not known

    @property
    def shape(self) -> torch.Size:
        """``batch x m``."""
        return self.y.shape[:-2]

    def flatten(self, tensor: Tensor) -> Tensor:
        """``batch x m x 1 x ...`` (sizes may be 1) to ``G x ...``, or to ``1 x ...`` if shared."""
        rank = len(self.shape) + 1
        if tensor.shape[:rank].numel() > 1:
            tensor = tensor.expand(*self.shape, *tensor.shape[rank - 1 :])
        return tensor.flatten(0, rank - 1)

    def as_state(self, flat: dict[str, Any]) -> dict[str, Tensor]:
        """Tensors or arrays of ``G`` rows as ``batch x m x ...``. None is left out."""
        state = {}
        for key, value in flat.items():
            if value is not None:
                tensor = torch.as_tensor(value).to(self.y.device)
                tensor = tensor.to(self.y.dtype) if tensor.is_floating_point() else tensor
                state[key] = tensor.unflatten(0, self.shape)
        return state


@dataclass(frozen=True)
class Scaling:
    """An affine map of inputs and outputs, which drops the inputs that never vary."""

    columns: Tensor  # the inputs that are kept
    centre: Tensor  # batch x 1 x d, for all the inputs
    gain: Tensor  # batch x 1 x kept, 0 where an input is constant in that batch entry
    y_mean: Tensor  # batch x 1 x m
    y_scale: Tensor  # batch x 1 x m

    @classmethod
    def of(cls, X: Tensor, Y: Tensor, bounds: Tensor | None) -> "Scaling":
        """Scale ``X`` by ``bounds`` (``2 x d``) or by its range, and ``Y`` by its deviation."""
        low, high = X.amin(-2, keepdim=True), X.amax(-2, keepdim=True)
        width = high - low
        varies = width > _ROUNDING * torch.maximum(low.abs(), high.abs())
        if bounds is not None:
            given = bounds.amax(-2, keepdim=True) - bounds.amin(-2, keepdim=True)
            width = given.where(given > 0, width)
        columns = varies.flatten(0, -2).any(0).nonzero().squeeze(-1)
        if not len(columns):
            columns = columns.new_zeros(1)
        gain = torch.where(varies, 1 / width, 0).index_select(-1, columns)

        # Relative to the first row, equal outputs are exactly 0 and squares cannot overflow.
        offsets = Y - Y[..., :1, :]
        largest = offsets.abs().amax(-2, keepdim=True)
        differs = largest > _ROUNDING * Y.abs().amax(-2, keepdim=True)
        deviation = largest * (offsets / largest).std(
            -2, correction=min(1, Y.shape[-2] - 1), keepdim=True
        )
        y_mean = Y[..., :1, :] + offsets.mean(-2, keepdim=True)
        return cls(columns, X.mean(-2, keepdim=True), gain, y_mean, deviation.where(differs, 1.0))

    def kept(self, values: Tensor) -> Tensor:
        """Drop the ignored inputs from ``... x d``."""
        if len(self.columns) == values.shape[-1]:
            return values
        return values.index_select(-1, self.columns)

    def all_inputs(self, values: Tensor, fill: float) -> Tensor:
        """Undo ``kept``, with ``fill`` for the ignored inputs."""
        full = values.new_full((*values.shape[:-1], self.centre.shape[-1]), fill)
        return full.index_copy(-1, self.columns, values)

    def inputs(self, X: Tensor, dtype: torch.dtype) -> Tensor:
        """``... x N x d`` to the core's ``... x 1 x 1 x N x kept``."""
        x = (self.kept(X - self.centre) * self.gain).to(dtype)
        return x.view(*x.shape[:-2], 1, 1, *x.shape[-2:])

    def restore_inputs(self, x: Tensor) -> Tensor:
        """The core's ``... x 1 x 1 x N x kept`` in the user's units, with all ``d`` inputs."""
        width = torch.where(self.gain > 0, 1 / self.gain, 0)[..., None, None, :, :]
        return self.all_inputs(x * width, 0) + self.centre[..., None, None, :, :]

    def working(self, data: Observations, dtype: torch.dtype) -> Working:
        """The data as the core takes it."""

        def by_output(values: Tensor) -> Tensor:
            return values.to(dtype).mT.unsqueeze(-2).contiguous()

        noise = None if data.Yvar is None else by_output(data.Yvar / self.y_scale.square())
        y = by_output((data.Y - self.y_mean) / self.y_scale)
        return Working(self.inputs(data.X, dtype), y, noise)

    def outputs(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Unscale moments of shape ``... x m x N``."""
        scale = self.y_scale.mT
        return torch.addcmul(self.y_mean.mT, scale, mean), scale.square() * variance
