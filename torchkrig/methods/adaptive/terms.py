"""The features ``f_j`` whose inner products the adaptive covariance adds to its stationary kernel.

They are polynomials of the numeric inputs and main effects of the categories. ``WithTerms``, in
``core/kernels/terms.py``, turns them into a kernel.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkrig.core.columns import Columns

DEGREES = 4
"""The number of polynomial terms. The term of the main effects follows them."""

# With these, z³ - az and z⁴ - bz² are Legendre's polynomials on [-1/2, 1/2], up to constants.
_CUBIC_OFFSET = 3 / 20
_QUARTIC_OFFSET = 3 / 14


@dataclass(frozen=True)
class Polynomials:
    """Legendre polynomials of degree 1 to 4 in each centred input.

    All but the first are constant beyond one range from the centre, so that an outlier cannot blow
    up. With ``bowl``, the inputs' coefficients of an even degree have a correlation of a half.
    """

    bowl: bool = False

    def _pool_(self, features: Tensor) -> Tensor:
        """Multiply the even degrees by ``(I + 11ᵀ)^½``, which is symmetric, in place."""
        if self.bowl:
            even_degrees = features[..., 1::2, :, :]
            mean_over_inputs = even_degrees.mean(dim=-1, keepdim=True)
            even_degrees.add_(mean_over_inputs, alpha=math.sqrt(1 + features.shape[-1]) - 1)
        return features

    def __call__(self, x: Tensor) -> Tensor:
        """Return the features, ``... x 4 x N x d``, of the points ``... x N x d``."""
        z = x.clamp(-1, 1)
        square = z * z
        cubic = z * (square - _CUBIC_OFFSET)
        quartic = square * (square - _QUARTIC_OFFSET)
        return self._pool_(torch.stack([x, square, cubic, quartic], dim=-3))

    def pullback(self, x: Tensor, by_feature: Tensor) -> Tensor:
        """Turn a gradient in the features into one in the points, ``... x N x d``.

        ``by_feature`` is ``... x 4 x N x d``, and may be overwritten.
        """
        by_linear, by_square, by_cubic, by_quartic = self._pool_(by_feature).unbind(dim=-3)
        # The derivative of degrees 2 to 4 is a cubic in x, which Horner's scheme evaluates.
        leading = (3 * by_cubic).addcmul_(x, by_quartic, value=4)
        slope = (2 * by_square).sub_(by_quartic, alpha=2 * _QUARTIC_OFFSET)
        slope.addcmul_(x, leading)
        slope.mul_(x).sub_(by_cubic, alpha=_CUBIC_OFFSET)
        return by_linear.addcmul(slope, x.abs() <= 1)

    def along(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the features' derivatives at ``x`` along ``v``, ``... x 4 x N x d``."""
        v_inside = v * (x.abs() <= 1)
        square = x * x
        derivatives = [
            v,
            v_inside * (2 * x),
            v_inside * (3 * square - _CUBIC_OFFSET),
            v_inside * (x * (4 * square - 2 * _QUARTIC_OFFSET)),
        ]
        return self._pool_(torch.stack(derivatives, dim=-3))


@dataclass(frozen=True)
class Terms:
    """The ``Polynomials`` of any numeric inputs, then the main effects of any categories.

    The features of the main effects are the one-hot columns themselves. All ``J`` terms share one
    tensor, ``... x J x N x width``, in which the narrower kind is padded with zeros.
    """

    columns: Columns
    bowl: bool = False

    def _stacked(self, polynomials: Tensor, one_hot: Tensor) -> Tensor:
        """Put both kinds of feature in one padded tensor."""
        numeric = polynomials.shape[-1]
        *batch, rows, options = one_hot.shape
        features = one_hot.new_zeros(*batch, DEGREES + 1, rows, max(numeric, options))
        features[..., :DEGREES, :, :numeric] = polynomials
        features[..., DEGREES, :, :options] = one_hot
        return features

    def __call__(self, x: Tensor) -> Tensor:
        """Return the features, ``... x J x N x width``, of the points ``... x N x d``."""
        numeric = self.columns.numeric
        if not self.columns.sizes:
            return Polynomials(self.bowl)(x)
        if not numeric:
            return x.unsqueeze(-3)
        polynomials = Polynomials(self.bowl)(x[..., :numeric])
        return self._stacked(polynomials, x[..., numeric:])

    def along(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the features' derivatives at ``x`` along ``v``, shaped as the features."""
        numeric = self.columns.numeric
        if not self.columns.sizes:
            return Polynomials(self.bowl).along(x, v)
        if not numeric:
            return v.unsqueeze(-3)
        polynomials = Polynomials(self.bowl).along(x[..., :numeric], v[..., :numeric])
        return self._stacked(polynomials, v[..., numeric:])

    def pullback(self, x: Tensor, by_feature: Tensor) -> Tensor:
        """Turn a gradient in the features into one in the points, ``... x N x d``."""
        numeric = self.columns.numeric
        if not self.columns.sizes:
            return Polynomials(self.bowl).pullback(x, by_feature)
        if not numeric:
            return by_feature.squeeze(-3)
        by_polynomial = by_feature[..., :DEGREES, :, :numeric]
        by_numeric = Polynomials(self.bowl).pullback(x[..., :numeric], by_polynomial)
        by_one_hot = by_feature[..., DEGREES, :, : self.columns.width - numeric]
        return torch.cat([by_numeric, by_one_hot], dim=-1)
