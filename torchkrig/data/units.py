"""Converts between the user's units and the core's.

On the way in, the user's BoTorch transforms come first and the ``Scaling`` second. The user has
``d`` inputs. The core keeps ``kept`` of them, and has ``width`` columns once each category is
one-hot. Its tensors have a dimension for the ``m`` outputs and one for the ``p`` sub-models.
"""

import math
from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch
from botorch.models.transforms.input import AffineInputTransform, InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor
from torch.nn.functional import pad

from torchkrig.core.kernels import Kernel
from torchkrig.core.precision import full_precision
from torchkrig.core.transfer import upload, upload_like
from torchkrig.data.gradients import transform_derivative
from torchkrig.data.observations import Observations
from torchkrig.data.scaling import Scaling
from torchkrig.data.tables import as_float64
from torchkrig.methods.base import MISSHAPEN_LENGTHSCALES, ScaledData


def with_categories(transformed: Tensor, X: Tensor, categories: Collection[int]) -> Tensor:
    """Undo what an input transform did to the categories, whose codes must not change.

    Args:
        transformed: The points after the transform, ``... x (N * copies) x d'``. A transform may
            repeat each point, and append columns.
        X: The points before it, ``... x N x d``.
        categories: The positions of the inputs that are categories.

    Returns:
        ``transformed``, with the columns of the categories taken from ``X``.
    """
    positions = [i for i in categories if i < X.shape[-1]]
    if not positions:
        return transformed
    index = upload(positions, X.device)
    copies = transformed.shape[-2] // max(X.shape[-2], 1)
    options = X.index_select(-1, index).repeat_interleave(copies, dim=-2)
    return transformed.index_copy(-1, index, options.expand(*transformed.shape[:-1], -1))


def preprocess(transform: InputTransform | None, X: Tensor, categories: Collection[int]) -> Tensor:
    """Apply the user's ``input_transform`` to training inputs, but not to their ``categories``."""
    if transform is None:
        return X
    return with_categories(transform.preprocess_transform(X), X, categories)


def output_slopes(transform: OutcomeTransform | None, X: Tensor, Y: Tensor) -> Tensor:
    """Differentiate the user's outputs in the transformed ones, ``Y``, at ``... x n x m``."""
    if transform is None:
        return torch.ones_like(Y)
    return transform_derivative(lambda y: transform.untransform(y, X=X)[0], Y, "outcome_transform")


@dataclass(frozen=True)
class Units:
    """Converts a model's points, values and lengthscales to the core's units, and back.

    Attributes:
        scaling: The centring and standardising, which follows the transforms.
        input_transform: The user's BoTorch transform of the inputs, if any.
        outcome_transform: The user's BoTorch transform of the outputs, if any.
        dtype: The precision that the core computes in.
    """

    scaling: Scaling
    input_transform: InputTransform | None
    outcome_transform: OutcomeTransform | None
    dtype: torch.dtype

    @property
    def _categories(self) -> Collection[int]:
        """The positions of the inputs that are categories."""
        return () if self.scaling.one_hot is None else self.scaling.one_hot.sizes

    @property
    def _num_inputs(self) -> int:
        return self.scaling.centre.shape[-1]

    @property
    def _num_outputs(self) -> int:
        return self.scaling.y_mean.shape[-1]

    def full_precision(self) -> AbstractContextManager[object]:
        """Return a context in which neither autocast nor TF32 lowers the core's precision."""
        return full_precision(self.dtype, self.scaling.centre.device)

    def training_inputs(self, X: Tensor) -> Tensor:
        """Convert training inputs, ``... x N x d``, to the core's ``... x 1 x 1 x N x width``."""
        X = X.to(self.scaling.centre)
        X = preprocess(self.input_transform, X, self._categories)
        return self.scaling.inputs(X, self.dtype)

    def queries(self, X: Tensor) -> Tensor:
        """Convert points to predict at, ``... x N x d``, to ``... x 1 x 1 x N x width``.

        Some transforms apply only to such points, and may repeat them or append columns.
        """
        if X.dtype != torch.float64:
            X = as_float64(X, "X")
        if self.input_transform is not None:
            if self.input_transform.training:  # It would learn from these points.
                self.input_transform.eval()
            X = with_categories(self.input_transform(X), X, self._categories)
            if X.shape[-1] != self._num_inputs:
                raise ValueError(
                    f"After input_transform, X has {X.shape[-1]} inputs and train_X had "
                    f"{self._num_inputs}. Leave out of X any that it appends."
                )
        return self.scaling.inputs(X, self.dtype)

    def scaled(self, data: Observations, gradients: Tensor | None = None) -> ScaledData:
        """Convert training data to the core's units and shapes.

        Args:
            data: The raw inputs, and the outputs after any outcome transform.
            gradients: Observed gradients at the first rows, before any transform,
                ``batch x rows x m x d``.

        Returns:
            The data as a ``Method`` takes it.
        """
        scaling = self.scaling
        X = self.training_inputs(data.X)
        y = self._by_output((data.Y - scaling.y_mean) / scaling.y_scale)
        noise = None
        if data.Yvar is not None:
            noise = self._by_output(data.Yvar / scaling.y_scale.square())
        if gradients is not None:
            gradients = self._scaled_gradients(data, gradients)
        return ScaledData(X, y, noise, sizes=scaling.layout.sizes, gradients=gradients)

    def _by_output(self, values: Tensor) -> Tensor:
        """Rearrange ``batch x n x m`` as the core's ``batch x m x 1 x n``."""
        return values.to(self.dtype).mT.unsqueeze(-2).contiguous()

    def _scaled_gradients(self, data: Observations, gradients: Tensor) -> Tensor:
        """Convert ``batch x rows x m x d`` to the core's ``batch x m x 1 x rows x width``."""
        scaling = self.scaling
        gradients = scaling.numeric(self._transformed_gradients(data, gradients))
        gradients = gradients / (scaling.y_scale.unsqueeze(-1) * scaling.gain.unsqueeze(-2))
        # NaN is "not observed": along an input that is constant, and along the one-hot columns.
        gradients = torch.where(gradients.isfinite(), gradients, torch.nan)
        one_hot_columns = scaling.layout.width - gradients.shape[-1]
        gradients = pad(gradients, (0, one_hot_columns), value=torch.nan)
        return gradients.to(self.dtype).movedim(-2, -3).unsqueeze(-3)

    def _transformed_gradients(self, data: Observations, gradients: Tensor) -> Tensor:
        """Take gradients, ``batch x rows x m x d``, through the transforms by the chain rule."""
        rows = gradients.shape[-3]
        X = data.X[..., :rows, :]
        Y = data.Y[..., :rows, :]

        if self.input_transform is not None:
            slopes = transform_derivative(
                lambda x: preprocess(self.input_transform, x, self._categories),
                X,
                "input_transform",
            )
            gradients = gradients / slopes.unsqueeze(-2)
        return gradients / output_slopes(self.outcome_transform, X, Y).unsqueeze(-1)

    def scaled_outputs(self, values: list[list[float]]) -> Tensor:
        """Convert thresholds on the outputs to the core's units.

        Args:
            values: A table of thresholds in the user's units, ``J x c``.

        Returns:
            That table for each of the ``G`` pairs of a batch entry and an output, ``G x J x c``.
        """
        scaling = self.scaling
        given = upload_like(values, scaling.y_mean)
        thresholds = given.reshape(-1, 1).expand(-1, self._num_outputs)
        if self.outcome_transform is not None:
            thresholds, _ = self.outcome_transform(thresholds)
            # A limit outside the transform's domain, such as a logarithm's, is no limit.
            thresholds = thresholds.nan_to_num(nan=-math.inf, posinf=math.inf, neginf=-math.inf)
        standardised = (thresholds - scaling.y_mean) / scaling.y_scale
        return standardised.mT.reshape(-1, *given.shape).to(self.dtype)

    def values(self, values: Tensor, X: Tensor) -> Tensor:
        """Convert values of the function from the core's units to the user's.

        Args:
            values: The core's values, ``... x m x N``.
            X: The user's points that they belong to, which an outcome transform may need.

        Returns:
            The user's values, ``... x N x m``.
        """
        unscaled, _ = self.scaling.outputs(values, values)
        Y = unscaled.mT
        if self.outcome_transform is not None:
            Y, _ = self.outcome_transform.untransform(Y, X=X)
        return Y

    @property
    def gain(self) -> Tensor:
        """The core's units per unit of the user's inputs, ``batch x 1 x 1 x kept``.

        It is 1 for a category. An input transform counts only if it is affine.
        """
        gain = self.scaling.gain
        if isinstance(self.input_transform, AffineInputTransform):
            slopes = _affine_slopes(self.input_transform, self._num_inputs)
            gain = gain * self.scaling.numeric(slopes).abs()
        return pad(gain, (0, len(self._categories)), value=1.0).unsqueeze(-2)

    def lengthscales(self, kernel: Kernel) -> Tensor:
        """Return a kernel's lengthscale for each of the core's inputs, ``... x kept``.

        They are in the core's units, in which the options of a category are 1 apart.
        """
        layout = self.scaling.layout
        by_column = kernel.lengthscales()
        if not layout.sizes:
            return by_column
        by_input = layout.mean(by_column**-2).rsqrt()
        return by_input / layout.unit_distance(kernel.power)

    def rates(self, lengthscales: Tensor, power: float) -> Tensor:
        """Convert the user's lengthscales to the core's rates, ``lengthscale ** -power``.

        Args:
            lengthscales: In the user's units, ``... x p x d``, or ``... x p x 1`` for all inputs.
            power: The power of the distance in the kernel.

        Returns:
            The rates, ``... x p x kept``, with 0 for an input that is constant.
        """
        gain = self.gain * self.scaling.layout.unit_distance(power)
        given = lengthscales.to(gain)
        lacks_output_dimension = self._num_outputs == 1 and 2 < given.dim() < gain.dim()
        if lacks_output_dimension:
            given = given.unsqueeze(-3)
        try:
            for_all_inputs = given.expand(*given.shape[:-1], self._num_inputs)
            scaled = self.scaling.kept(for_all_inputs) * gain
        except RuntimeError:
            raise ValueError(MISSHAPEN_LENGTHSCALES) from None
        return torch.where(scaled > 0, scaled**-power, 0).to(self.dtype)

    def per_output(self, values: Tensor) -> Tensor:
        """Copy ``batch x m x ...`` for the user, without the ``m`` if there is one output."""
        batch_dims = self.scaling.y_mean.dim() - 2
        return values.squeeze(batch_dims).clone()

    def per_input(self, values: Tensor, fill: float) -> Tensor:
        """Copy values for the core's inputs into the user's order of inputs.

        Args:
            values: ``batch x m x ... x kept``.
            fill: The value for the inputs that the core ignores.

        Returns:
            ``batch x m x ... x d``, without the ``m`` if there is one output.
        """
        return self.per_output(self.scaling.all_inputs(values, fill))


def _affine_slopes(transform: AffineInputTransform, d: int) -> Tensor:
    """Return the factor by which the transform multiplies each input, ``batch x 1 x d``."""
    coefficients = transform.coefficient
    if hasattr(transform, "indices"):  # It leaves the other inputs alone.
        ones = coefficients.new_ones(*coefficients.shape[:-1], d)
        coefficients = ones.index_copy(-1, transform.indices, coefficients)
    return coefficients if transform.reverse else 1 / coefficients
