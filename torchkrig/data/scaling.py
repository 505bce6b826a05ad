"""Between the user's units and the core's: centred inputs of unit range, standardised outputs."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.data.categories.one_hot import OneHot

_ROUNDING = 4 * torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Scaling:
    """An affine map of inputs and outputs, which drops the numeric inputs that never vary.

    The core's inputs are the numeric ones that are kept, and then the categories.
    """

    columns: Tensor  # the numeric inputs that are kept
    centre: Tensor  # batch x 1 x d, for all the inputs
    gain: Tensor  # batch x 1 x kept, 0 where an input is constant in that batch entry
    y_mean: Tensor  # batch x 1 x m
    y_scale: Tensor  # batch x 1 x m
    one_hot: OneHot | None = None

    @classmethod
    def of(cls, X: Tensor, Y: Tensor, bounds: Tensor | None, one_hot: OneHot | None) -> "Scaling":
        """Scale ``X`` by ``bounds`` (``2 x d``) or by its range, and ``Y`` by its deviation."""
        low, high = X.amin(-2, keepdim=True), X.amax(-2, keepdim=True)
        width = high - low
        varies = width > _ROUNDING * torch.maximum(low.abs(), high.abs())
        if one_hot is not None:
            varies = varies.index_fill(-1, one_hot.owners, False)
        if bounds is not None:
            given = bounds.amax(-2, keepdim=True) - bounds.amin(-2, keepdim=True)
            width = given.where(given > 0, width)
        columns = varies.flatten(0, -2).any(0).nonzero().squeeze(-1)
        if not len(columns) and one_hot is None:
            columns = columns.new_zeros(1)
        gain = torch.where(varies, 1 / width, 0).index_select(-1, columns)

        # Relative to the first row, equal outputs are exactly 0 and squares cannot overflow.
        offsets = Y - Y[..., :1, :]
        largest = offsets.abs().amax(-2, keepdim=True)
        differs = largest > _ROUNDING * Y.abs().amax(-2, keepdim=True)
        correction = min(1, Y.shape[-2] - 1)
        deviation = largest * (offsets / largest).std(-2, correction=correction, keepdim=True)
        y_mean = Y[..., :1, :] + offsets.mean(-2, keepdim=True)
        centre, y_scale = X.mean(-2, keepdim=True), deviation.where(differs, 1.0)
        return cls(columns, centre, gain, y_mean, y_scale, one_hot)

    @cached_property
    def layout(self) -> Columns:
        """Which of the core's columns belong to which of its inputs."""
        sizes = () if self.one_hot is None else tuple(self.one_hot.sizes.values())
        return Columns(len(self.columns), sizes, self.columns.device)

    @cached_property
    def order(self) -> Tensor:
        """The user's position of each of the core's inputs."""
        if self.one_hot is None:
            return self.columns
        with torch.inference_mode(False):
            return torch.cat([self.columns, self.columns.new_tensor(list(self.one_hot.sizes))])

    def kept(self, values: Tensor) -> Tensor:
        """The user's ``... x d`` values as those of the core's inputs."""
        return values.index_select(-1, self.order)

    def numeric(self, values: Tensor) -> Tensor:
        """Likewise, without the categories."""
        if len(self.columns) == values.shape[-1]:
            return values
        return values.index_select(-1, self.columns)

    def all_inputs(self, values: Tensor, fill: float) -> Tensor:
        """Undo ``kept``, with ``fill`` for the ignored inputs."""
        full = values.new_full((*values.shape[:-1], self.centre.shape[-1]), fill)
        return full.index_copy(-1, self.order[: values.shape[-1]], values)

    def inputs(self, X: Tensor, dtype: torch.dtype) -> Tensor:
        """``... x N x d`` to the core's ``... x 1 x 1 x N x width``."""
        x = self.numeric(X - self.centre) * self.gain
        if self.one_hot is not None:
            x = torch.cat([x, self.one_hot(X).expand(*x.shape[:-1], -1)], -1)
        x = x.to(dtype)
        return x.view(*x.shape[:-2], 1, 1, *x.shape[-2:])

    def restore_inputs(self, x: Tensor) -> Tensor:
        """The core's ``... x 1 x 1 x N x width`` in the user's units, with all ``d`` inputs."""
        width = torch.where(self.gain > 0, 1 / self.gain, 0)[..., None, None, :, :]
        x, hot = x.tensor_split([len(self.columns)], -1)
        X = self.all_inputs(x * width, 0) + self.centre[..., None, None, :, :]
        return X if self.one_hot is None else self.one_hot.restore(X, hot)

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
