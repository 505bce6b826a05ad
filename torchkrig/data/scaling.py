"""Scales the data for the core: centred inputs of unit range, and standardised outputs.

``Units`` applies this after the user's BoTorch transforms. The user has ``d`` inputs. The core
keeps ``kept`` of them, and has ``width`` columns once each category is one-hot.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.transfer import upload_like
from torchkrig.data.categories.one_hot import OneHot

_ROUNDING = 4 * torch.finfo(torch.float64).eps  # Values that differ by less, relatively, are equal.


@dataclass(frozen=True)
class Scaling:
    """An affine map of inputs and outputs, which drops the numeric inputs that never vary.

    The core's inputs are the numeric ones that are kept, and then the categories.

    Attributes:
        columns: The user's positions of the numeric inputs that are kept.
        centre: The mean of each of the user's inputs, ``batch x 1 x d``.
        gain: One over the range of each of ``columns``, ``batch x 1 x len(columns)``. It is 0 where
            an input is constant in that entry of the batch.
        y_mean: The mean of each output, ``batch x 1 x m``.
        y_scale: The standard deviation of each output, or 1 if it is constant, ``batch x 1 x m``.
        one_hot: The columns of the categories, if there are any.
    """

    columns: Tensor
    centre: Tensor
    gain: Tensor
    y_mean: Tensor
    y_scale: Tensor
    one_hot: OneHot | None = None

    @classmethod
    def of(cls, X: Tensor, Y: Tensor, bounds: Tensor | None, one_hot: OneHot | None) -> "Scaling":
        """Work out the scaling of some training data.

        Args:
            X: The inputs, ``batch x n x d``.
            Y: The outputs, ``batch x n x m``.
            bounds: The ranges to scale the inputs by, ``2 x d``. None takes those of ``X``.
            one_hot: The columns of the inputs that are categories.

        Returns:
            The scaling.
        """
        columns, gain = _input_gains(X, bounds, one_hot)
        centre = X.mean(dim=-2, keepdim=True)
        y_mean, y_scale = _mean_and_deviation(Y)
        return cls(columns, centre, gain, y_mean, y_scale, one_hot)

    @cached_property
    def layout(self) -> Columns:
        """Which of the core's columns belong to which of its inputs."""
        sizes = () if self.one_hot is None else tuple(self.one_hot.sizes.values())
        return Columns(len(self.columns), sizes, self.columns.device)

    @cached_property
    def order(self) -> Tensor:
        """The user's position of each of the core's inputs, ``kept``."""
        if self.one_hot is None:
            return self.columns
        with torch.inference_mode(False):  # The cached tensor must serve autograd later.
            categories = upload_like(list(self.one_hot.sizes), self.columns)
            return torch.cat([self.columns, categories])

    def kept(self, values: Tensor) -> Tensor:
        """Select the core's inputs, ``... x kept``, from values for the user's, ``... x d``."""
        return values.index_select(-1, self.order)

    def numeric(self, values: Tensor) -> Tensor:
        """Select the core's numeric inputs from values for all the user's, ``... x d``."""
        if len(self.columns) == values.shape[-1]:
            return values
        return values.index_select(-1, self.columns)

    def all_inputs(self, values: Tensor, fill: float) -> Tensor:
        """Put values for the core's inputs at the user's positions.

        Args:
            values: ``... x kept``, or only its first, numeric columns.
            fill: The value for the other inputs.

        Returns:
            A value for each of the user's inputs, ``... x d``.
        """
        *batch, given = values.shape
        d = self.centre.shape[-1]
        filled = values.new_full((*batch, d), fill)
        return filled.index_copy(-1, self.order[:given], values)

    def inputs(self, X: Tensor, dtype: torch.dtype) -> Tensor:
        """Scale points for the core.

        Args:
            X: Points in the user's units, ``... x N x d``.
            dtype: The precision that the core computes in.

        Returns:
            ``... x 1 x 1 x N x width``. The new dimensions are for outputs and sub-models.
        """
        x = self.numeric(X - self.centre) * self.gain
        if self.one_hot is not None:
            indicators = self.one_hot(X).expand(*x.shape[:-1], -1)
            x = torch.cat([x, indicators], dim=-1)
        x = x.to(dtype)
        return x.view(*x.shape[:-2], 1, 1, *x.shape[-2:])

    def restore_inputs(self, x: Tensor) -> Tensor:
        """Undo ``inputs``: turn ``... x 1 x 1 x N x width`` into ``... x 1 x 1 x N x d``."""
        ranges = torch.where(self.gain > 0, 1 / self.gain, 0)[..., None, None, :, :]
        centre = self.centre[..., None, None, :, :]
        numeric, indicators = x.tensor_split([len(self.columns)], dim=-1)
        X = self.all_inputs(numeric * ranges, fill=0) + centre
        if self.one_hot is None:
            return X
        return self.one_hot.restore(X, indicators)

    def outputs(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the core's mean and variance, each ``... x m x N``, in the units of ``Y``."""
        scale = self.y_scale.mT
        return torch.addcmul(self.y_mean.mT, scale, mean), scale.square() * variance

    def select_outputs(self, outputs: list[int]) -> "Scaling":
        """Return the scaling of a model that has only the outputs at those positions."""
        return replace(self, y_mean=self.y_mean[..., outputs], y_scale=self.y_scale[..., outputs])

    def map_batch(self, change: Callable[[Tensor], Tensor]) -> "Scaling":
        """Return the scaling with ``change`` applied to each tensor that has the batch in front."""
        return replace(
            self,
            centre=change(self.centre),
            gain=change(self.gain),
            y_mean=change(self.y_mean),
            y_scale=change(self.y_scale),
        )

    def require_shapes(self, X: Tensor, Y: Tensor) -> None:
        """Refuse training data with other columns, or a batch that this one cannot expand to."""
        saved = (*self.y_mean.shape[:-2], self.centre.shape[-1], self.y_mean.shape[-1])
        given = (*Y.shape[:-2], X.shape[-1], Y.shape[-1])
        saved_batch = saved[:-2]
        aligned = zip(reversed(saved_batch), reversed(given[:-2]), strict=False)
        batch_expands = len(saved) <= len(given) and all(old in (1, new) for old, new in aligned)
        if saved[-2:] != given[-2:] or not batch_expands:
            raise ValueError(
                f"The fit is for (batch, inputs, outputs) = {saved}, and this model has "
                f"{given}. Build the model on data of that shape; the number of rows may differ."
            )


def _input_gains(X: Tensor, bounds: Tensor | None, one_hot: OneHot | None) -> tuple[Tensor, Tensor]:
    """Return the positions of the numeric inputs that vary, and one over the range of each."""
    low = X.amin(dim=-2, keepdim=True)
    high = X.amax(dim=-2, keepdim=True)
    ranges = high - low
    varies = ranges > _ROUNDING * torch.maximum(low.abs(), high.abs())
    if one_hot is not None:
        varies = varies.index_fill(-1, one_hot.owners, False)
    if bounds is not None:
        given = bounds.amax(dim=-2, keepdim=True) - bounds.amin(dim=-2, keepdim=True)
        ranges = torch.where(given > 0, given, ranges)

    varies_in_any_batch = varies.flatten(end_dim=-2).any(dim=0)
    columns = varies_in_any_batch.nonzero().squeeze(-1)
    if not len(columns) and one_hot is None:  # The core needs at least one column.
        columns = columns.new_zeros(1)
    gain = torch.where(varies, 1 / ranges, 0)
    return columns, gain.index_select(-1, columns)


def _mean_and_deviation(Y: Tensor) -> tuple[Tensor, Tensor]:
    """Return each output's mean and standard deviation, with 1 for that of a constant output."""
    # Relative to the first row, equal outputs are exactly 0.
    first = Y[..., :1, :]
    offsets = Y - first
    mean = first + offsets.mean(dim=-2, keepdim=True)

    # Relative to the largest offset, squares cannot overflow.
    largest = offsets.abs().amax(dim=-2, keepdim=True)
    correction = min(1, Y.shape[-2] - 1)
    deviation = largest * (offsets / largest).std(dim=-2, correction=correction, keepdim=True)
    varies = largest > _ROUNDING * Y.abs().amax(dim=-2, keepdim=True)
    return mean, torch.where(varies, deviation, 1.0)
