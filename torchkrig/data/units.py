"""Between the user's units and the core's: the user's BoTorch transforms, then our scaling."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import torch
from botorch.models.transforms.input import AffineInputTransform, InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from torchkrig.core.kernels import Kernel
from torchkrig.data.gradients import stretch_of
from torchkrig.data.observations import Observations
from torchkrig.data.scaling import Scaling
from torchkrig.methods.base import MISSHAPEN_LENGTHSCALES, ScaledData


def with_categories(transformed: Tensor, X: Tensor, categories: Collection[int]) -> Tensor:
    """The ``transformed`` points with the options of ``X``, which no transform may change."""
    if not (positions := [i for i in categories if i < X.shape[-1]]):
        return transformed
    index = torch.tensor(positions).to(X.device)
    copies = transformed.shape[-2] // max(X.shape[-2], 1)  # A transform may repeat each point.
    options = X.index_select(-1, index).repeat_interleave(copies, -2)
    return transformed.index_copy(-1, index, options.expand(*transformed.shape[:-1], -1))


def preprocess(transform: InputTransform | None, X: Tensor, categories: Collection[int]) -> Tensor:
    """Training inputs after the user's ``input_transform``."""
    if transform is None:
        return X
    return with_categories(transform.preprocess_transform(X), X, categories)


@dataclass(frozen=True)
class Units:
    """Converts points, values and lengthscales. The core computes in ``dtype``."""

    scaling: Scaling
    input_transform: InputTransform | None
    outcome_transform: OutcomeTransform | None
    dtype: torch.dtype

    @property
    def _categories(self) -> Collection[int]:
        return () if self.scaling.one_hot is None else self.scaling.one_hot.sizes

    def training_inputs(self, X: Tensor) -> Tensor:
        """``... x N x d`` to the core's ``... x 1 x 1 x N x width``, as in training."""
        X = preprocess(self.input_transform, X.to(self.scaling.centre), self._categories)
        return self.scaling.inputs(X, self.dtype)

    def queries(self, X: Tensor) -> Tensor:
        """Likewise for points to predict at."""
        X = X.to(torch.float64)
        if self.input_transform is not None:
            X = with_categories(self.input_transform(X), X, self._categories)
            if X.shape[-1] != (d := self.scaling.centre.shape[-1]):
                raise ValueError(
                    f"After input_transform, X has {X.shape[-1]} inputs and train_X had {d}. Leave "
                    "out of X any that it appends."
                )
        return self.scaling.inputs(X, self.dtype)

    def _gradients(self, data: Observations, G: Tensor) -> Tensor:
        """The user's ``batch x rows x m x d`` as the core's ``batch x m x 1 x rows x width``."""
        scaling, (X, Y) = self.scaling, (part[..., : G.shape[-3], :] for part in data[:2])
        if (inner := self.input_transform) is not None:
            stretch = stretch_of(
                lambda x: preprocess(inner, x, self._categories), X, "input_transform"
            )
            G = G / stretch.unsqueeze(-2)
        if (outer := self.outcome_transform) is not None:
            stretch = stretch_of(lambda y: outer.untransform(y, X=X)[0], Y, "outcome_transform")
            G = G / stretch.unsqueeze(-1)
        G = scaling.numeric(G) / (scaling.y_scale.unsqueeze(-1) * scaling.gain.unsqueeze(-2))
        options = scaling.layout.width - G.shape[-1]
        G = torch.nn.functional.pad(G.where(G.isfinite(), torch.nan), (0, options), value=torch.nan)
        return G.to(self.dtype).movedim(-2, -3).unsqueeze(-3)

    def scaled(self, data: Observations, gradients: Tensor | None = None) -> ScaledData:
        """The data as the core takes it."""

        def by_output(values: Tensor) -> Tensor:
            return values.to(self.dtype).mT.unsqueeze(-2).contiguous()

        mean, scale = self.scaling.y_mean, self.scaling.y_scale
        noise = None if data.Yvar is None else by_output(data.Yvar / scale.square())
        X, y = self.training_inputs(data.X), by_output((data.Y - mean) / scale)
        gradients = None if gradients is None else self._gradients(data, gradients)
        return ScaledData(X, y, noise, sizes=self.scaling.layout.sizes, gradients=gradients)

    def levels(self, values: list[list[float]]) -> Tensor:
        """Output values (``J x c``) in the core's units for each group, ``G x J x c``."""
        mean, given = self.scaling.y_mean, self.scaling.y_mean.new_tensor(values)
        column = given.reshape(-1, 1).expand(-1, mean.shape[-1])
        if self.outcome_transform is not None:  # A limit outside its domain is no limit.
            column = self.outcome_transform(column)[0].nan_to_num(-math.inf, math.inf, -math.inf)
        return ((column - mean) / self.scaling.y_scale).mT.reshape(-1, *given.shape).to(self.dtype)

    def values(self, values: Tensor, X: Tensor) -> Tensor:
        """The core's ``... x m x N`` values at ``X`` as the user's ``... x N x m``."""
        Y, transform = self.scaling.outputs(values, values)[0].mT, self.outcome_transform
        return Y if transform is None else transform.untransform(Y, X=X)[0]

    @property
    def gain(self) -> Tensor:
        """The core's units per unit of the user's inputs, ``batch x 1 x 1 x kept``."""
        scaling, transform, gain = self.scaling, self.input_transform, self.scaling.gain
        if isinstance(transform, AffineInputTransform):
            width = transform.coefficient
            if hasattr(transform, "indices"):
                ones = width.new_ones(*width.shape[:-1], scaling.centre.shape[-1])
                width = ones.index_copy(-1, transform.indices, width)
            gain = gain * scaling.numeric(width if transform.reverse else 1 / width).abs()
        return torch.nn.functional.pad(gain, (0, len(self._categories)), value=1.0).unsqueeze(-2)

    def lengthscales(self, kernel: Kernel) -> Tensor:
        """Those of the core's inputs in its units, ``... x kept``. Options are 1 apart."""
        scales, layout = kernel.lengthscales(), self.scaling.layout
        if not layout.sizes:
            return scales
        return layout.mean(scales**-2).rsqrt() / layout.gap(kernel.power)

    def rates(self, lengthscales: Tensor, power: float) -> Tensor:
        """The user's ``... x p x d`` lengthscales as rates, ``... x p x kept``."""
        gain = self.gain * self.scaling.layout.gap(power)
        given = lengthscales.to(gain)
        if self.scaling.y_mean.shape[-1] == 1 and 2 < given.dim() < gain.dim():
            given = given.unsqueeze(-3)
        try:
            scaled = (
                self.scaling.kept(given.expand(*given.shape[:-1], self.scaling.centre.shape[-1]))
                * gain
            )
        except RuntimeError:
            raise ValueError(MISSHAPEN_LENGTHSCALES) from None
        return torch.where(scaled > 0, scaled**-power, 0).to(self.dtype)

    def per_output(self, values: Tensor) -> Tensor:
        """A copy of ``batch x m x ...``, without ``m`` if there is one output."""
        return values.squeeze(self.scaling.y_mean.dim() - 2).clone()

    def per_input(self, values: Tensor, fill: float) -> Tensor:
        """As ``per_output`` for ``batch x m x ... x kept``, with ``fill`` for ignored inputs."""
        return self.per_output(self.scaling.all_inputs(values, fill))
