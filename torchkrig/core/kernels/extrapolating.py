"""A kernel with terms, whose mean levels off far from the data while its variance grows.

Inside a box around the data it equals ``WithTerms``. Outside, write ``x = z + e``, where ``z`` is
``x`` clipped to the box and ``e`` is the excess.

- The features are evaluated at ``z``, so that the polynomials stop growing.
- The stationary part is evaluated at ``z ± log(1 + |e|)``.
- Along an input that acts in a straight line, the linear term carries on, and a new random
  coefficient multiplies ``e_i``.
- Along any other, the new coefficient multiplies the damped excess ``u_i = e_i / sqrt(1 + |e_i|)``.

``methods/adaptive/extrapolation.py`` chooses the box and the rest.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchkrig.core import draws, smooth
from torchkrig.core.kernels.base import Path, Site, reshaped
from torchkrig.core.kernels.terms import WithTerms
from torchkrig.core.linalg import matmul


class BoxCoordinates(NamedTuple):
    """The ``z``, ``e`` and ``u`` of some points' numeric inputs, each ``... x N x numeric``."""

    clipped: Tensor
    excess: Tensor
    damped: Tensor


def _warped_site(a: Site) -> Site:
    """Return the site at which ``WithTerms`` is to be evaluated."""
    if a.warped is None:
        return a
    return Site(a.warped, a.norms, a.features)


@dataclass(frozen=True, kw_only=True)
class Extrapolating(WithTerms):
    """``WithTerms``, continued outside a box as the module's docstring describes.

    The numeric inputs must come first, and the first term's features must be those inputs.

    Attributes:
        low: The box's lower corner, shaped as one point.
        high: Its upper corner.
        straight: 1 where the linear term carries on and 0 elsewhere, ``... x numeric``.
        doubt: The variance of the new coefficient along each input, ``... x numeric``.
    """

    low: Tensor
    high: Tensor
    straight: Tensor
    doubt: Tensor

    def box_coordinates(self, x: Tensor) -> BoxCoordinates:
        """Split the points ``... x N x d`` into their parts inside and outside the box."""
        numeric = self.doubt.shape[-1]
        clipped = x.clamp(self.low, self.high)
        excess = (x - clipped)[..., :numeric]
        damped = excess * (1 + excess.abs()).rsqrt()
        return BoxCoordinates(clipped[..., :numeric], excess, damped)

    def site(self, x: Tensor) -> Site:
        clipped = x.clamp(self.low, self.high)
        # Other devices skip this short cut, which would make them wait, and get the same numbers.
        if x.is_cpu and not smooth.is_transformed(x) and torch.equal(clipped, x):
            return super().site(x)
        excess = x - clipped
        warped = clipped + excess.sign() * excess.abs().log1p()
        norms = self.kernel.site(warped).norms
        return Site(x, norms, self.features(clipped), warped)

    def _multipliers(self, coordinates: BoxCoordinates) -> BoxCoordinates:
        """Return what multiplies each coordinate of another point in ``outside_covariance``."""
        clipped, excess, damped = coordinates
        straight = self.straight.unsqueeze(-2)
        new_variance = self.doubt.unsqueeze(-2)
        linear_variance = self.terms[..., :1, None] * straight
        return BoxCoordinates(
            clipped=linear_variance * excess,
            excess=linear_variance * (clipped + excess) + straight * new_variance * excess,
            damped=(1 - straight) * new_variance * damped,
        )

    def outside_covariance(self, a: BoxCoordinates, b: BoxCoordinates) -> Tensor:
        """Return what lying outside the box adds to the covariances, ``... x Na x Nb``."""
        multipliers = torch.cat(self._multipliers(a), dim=-1)
        return matmul(multipliers, torch.cat(b, dim=-1).mT)

    def outside_variance(self, a: BoxCoordinates) -> Tensor:
        """Return what lying outside the box adds to the variances, ``... x Na``."""
        multipliers = self._multipliers(a)
        from_clipped = (a.clipped * multipliers.clipped).sum(dim=-1)
        from_excess = (a.excess * multipliers.excess).sum(dim=-1)
        from_damped = (a.damped * multipliers.damped).sum(dim=-1)
        return from_clipped + from_excess + from_damped

    def _add_outside_(self, K: Tensor, a: Site, b: Site) -> Tensor:
        """Add ``outside_covariance`` to ``K`` in place, unless all the points are in the box."""
        if a.warped is None and b.warped is None:
            return K
        outside = self.outside_covariance(self.box_coordinates(a.x), self.box_coordinates(b.x))
        return K.add_(outside)

    def __call__(self, a: Site, b: Site) -> Tensor:
        warped_a = _warped_site(a)
        warped_b = warped_a if a is b else _warped_site(b)
        K = super().__call__(warped_a, warped_b)
        return self._add_outside_(K, a, b)

    def diagonal(self, a: Site) -> Tensor:
        variances = super().diagonal(a)
        if a.warped is None:
            return variances
        return variances + self.outside_variance(self.box_coordinates(a.x))

    def prior_path(self, samples: torch.Size) -> Path:
        stationary_path = self.kernel.prior_path(samples)
        coefficients = self.draw_coefficients(samples)
        normals = draws.normal((*samples, *self.doubt.shape)).to(coefficients)
        new_coefficients = normals * self.doubt.sqrt()
        linear_coefficients = coefficients[..., 0, : self.doubt.shape[-1]]
        on_excess = self.straight * (linear_coefficients + new_coefficients)
        on_damped = (1 - self.straight) * new_coefficients
        outside_coefficients = torch.cat([on_excess, on_damped], dim=-1)

        def path(x: Tensor) -> Tensor:
            site = self.site(x)
            trend = torch.einsum("...jnr,...jr->...n", site.features, coefficients)
            coordinates = self.box_coordinates(x)
            outside_features = torch.cat([coordinates.excess, coordinates.damped], dim=-1)
            outside = torch.einsum("...nd,...d->...n", outside_features, outside_coefficients)
            return stationary_path(_warped_site(site).x) + trend + outside

        return path

    def flattened(self, shape: torch.Size, flat: tuple[int, ...]) -> Self:
        singletons = (1,) * len(flat)
        corner_shape = (*flat[:-1], *singletons, -1)
        return replace(
            super().flattened(shape, flat),
            low=self.low.reshape(corner_shape),
            high=self.high.reshape(corner_shape),
            straight=reshaped(self.straight, shape, flat),
            doubt=reshaped(self.doubt, shape, flat),
        )

    def cross(self, a: Site, b: Site) -> tuple[Tensor, Tensor]:
        K, slope = super().cross(_warped_site(a), _warped_site(b))
        return self._add_outside_(K, a, b), slope

    def pullback(
        self, a: Site, b: Site, slope: Tensor, grad_cross: Tensor, grad_square: Tensor
    ) -> Tensor:
        if a.warped is None and b.warped is None:
            return super().pullback(a, b, slope, grad_cross, grad_square)
        overshoot = (a.x - a.x.clamp(self.low, self.high)).abs()

        # The warp has the derivative 1 / (1 + |e|), and the features are constant outside the box.
        grad_warped = self.kernel.pullback(
            _warped_site(a), _warped_site(b), slope, grad_cross, grad_square
        )
        gradient = grad_warped / (1 + overshoot)
        gradient += self.terms_pullback(a, b, grad_cross, grad_square) * (overshoot == 0)

        numeric = self.doubt.shape[-1]
        outside = self._outside_pullback(a, b, overshoot[..., :numeric], grad_cross, grad_square)
        gradient[..., :numeric] += outside
        return gradient

    def _outside_pullback(
        self, a: Site, b: Site, overshoot: Tensor, grad_cross: Tensor, grad_square: Tensor
    ) -> Tensor:
        """Return the part of ``pullback`` due to ``outside_covariance``, given ``|e|`` at ``a``."""
        # That covariance is a symmetric bilinear form, so the other points can be summed first.
        pairs = zip(self.box_coordinates(a.x), self.box_coordinates(b.x), strict=True)
        sums = [matmul(grad_cross, of_b) - grad_square.unsqueeze(-1) * of_a for of_a, of_b in pairs]
        grad = self._multipliers(BoxCoordinates(*sums))

        # Inside the box only z moves with x. Outside, e and u do.
        through_damped = grad.damped * (1 + overshoot / 2) / (1 + overshoot) ** 1.5
        gradient = torch.where(overshoot == 0, grad.clipped, grad.excess + through_damped)
        return gradient.sum(dim=-3).view(*a.x.shape[:-1], overshoot.shape[-1])
