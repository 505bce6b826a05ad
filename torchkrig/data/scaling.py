"""Between the user's units and the core's: centred inputs of unit range, standardised outputs."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

_ROUNDING = 4 * torch.finfo(torch.float64).eps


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
        correction = min(1, Y.shape[-2] - 1)
        deviation = largest * (offsets / largest).std(-2, correction=correction, keepdim=True)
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

    def outputs(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Unscale moments of shape ``... x m x N``."""
        scale = self.y_scale.mT
        return torch.addcmul(self.y_mean.mT, scale, mean), scale.square() * variance

    def select_outputs(self, outputs: list[int]) -> "Scaling":
        """That of some of the outputs."""
        return replace(self, y_mean=self.y_mean[..., outputs], y_scale=self.y_scale[..., outputs])

    def require_shapes(self, X: Tensor, Y: Tensor) -> None:
        """Refuse data of another shape than a loaded scaling was made for."""
        theirs = (*self.y_mean.shape[:-2], self.centre.shape[-1], self.y_mean.shape[-1])
        if theirs != (ours := (*Y.shape[:-2], X.shape[-1], Y.shape[-1])):
            raise ValueError(
                f"The state_dict is for (batch, inputs, outputs) = {theirs}, and this model has "
                f"{ours}. Build the model on data of that shape; the number of rows may differ."
            )
