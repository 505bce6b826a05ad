"""The joint covariance of a process's values and derivatives, for gradient-enhanced Kriging.

Both kinds of observation are linear *functionals* ``c f(x) + v·∇f(x)``, and each is stored as a
row ``(x, v, c)`` of ``2d + 1`` numbers. A value has ``c = 1`` and ``v = 0``. A derivative in the
direction ``v`` has ``c = 0``.

Take a kernel ``k(D)`` of the distance ``D = ΔᵀMΔ``, and write ``A = vᵀMΔ``, ``B = v'ᵀMΔ`` and
``S = vᵀMv'``. The functionals ``(x, v, c)`` and ``(x', v', c')`` then have the covariance

    c c' k + 2k' (c'A - cB - S) - 4k'' AB.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core import smooth
from torchkrig.core.correlations import correlate_
from torchkrig.core.kernels.active_subspace import ActiveSubspace
from torchkrig.core.kernels.base import Kernel, Path, Site
from torchkrig.core.kernels.extrapolating import BoxCoordinates, Extrapolating
from torchkrig.core.kernels.stationary import Stationary
from torchkrig.core.kernels.terms import WithTerms
from torchkrig.core.linalg import add_diagonal_, join, matmul
from torchkrig.core.transfer import upload


class Functionals(NamedTuple):
    """The three parts of the functionals ``c f(x) + v·∇f(x)``."""

    x: Tensor  # ... x N x d
    v: Tensor  # ... x N x d
    c: Tensor  # ... x N x 1


def value_rows(x: Tensor) -> Tensor:
    """Return the rows, ``... x N x (2d + 1)``, that stand for the values at ``... x N x d``."""
    c = x.new_ones(*x.shape[:-1], 1)
    return join([x, torch.zeros_like(x), c], dim=-1)


def derivative_rows(x: Tensor, v: Tensor) -> Tensor:
    """Return the rows that stand for the derivatives at ``x`` along ``v``, both ``... x N x d``."""
    c = x.new_zeros(*x.shape[:-1], 1)
    return join([x, v, c], dim=-1)


def split_rows(rows: Tensor) -> Functionals:
    """Split rows, ``... x N x (2d + 1)``, into their points, directions and weights of values."""
    d = rows.shape[-1] // 2
    return Functionals(x=rows[..., :d], v=rows[..., d:-1], c=rows[..., -1:])


class _StationarySite(NamedTuple):
    """Functionals whose points are prepared for the stationary part. Points have no ``v``."""

    site: Site
    v: Tensor | None
    c: Tensor


class _Profile(NamedTuple):
    """The correlation function ``k`` and its derivatives in ``D``, each ``... x Na x Nb``."""

    value: Tensor
    first: Tensor
    second: Tensor
    third_over_second: Tensor


@dataclass(frozen=True)
class WithDerivatives(Kernel):
    """A kernel that takes functionals, ``... x N x (2d + 1)``, as well as points.

    Attributes:
        kernel: The covariance of the values. Its families must be Gaussian or Matérn 5/2. If it is
            ``Extrapolating``, no derivative may be along an input that is outside its box.
        slope_noise: The error variance of an observed derivative along each input, ``... x d``.
    """

    kernel: WithTerms
    slope_noise: Tensor

    @property
    def _stationary(self) -> Stationary:
        return self.kernel.kernel

    def _are_points(self, x: Tensor) -> bool:
        """Whether the rows of ``x`` are points, and not functionals."""
        return x.shape[-1] == self.slope_noise.shape[-1]

    def mean_basis(self, x: Tensor) -> Tensor:
        """Return the basis of a constant mean, ``... x N x 1``: 1 at values, 0 at derivatives."""
        if self._are_points(x):
            return torch.ones_like(x[..., :1])
        return split_rows(x).c

    def noise(self, rows: Tensor) -> Tensor:
        """Return each functional's error variance, ``... x N``. It is 0 for a value."""
        squared_directions = split_rows(rows).v.square()
        return matmul(self.slope_noise.unsqueeze(-2), squared_directions.mT).squeeze(-2)

    def site(self, x: Tensor) -> Site:
        if self._are_points(x):
            return self.kernel.site(x)
        points, v, c = split_rows(x)
        site = self.kernel.site(points)
        assert site.features is not None
        features = c.unsqueeze(-3) * site.features + self.kernel.features.along(points, v)
        return site._replace(x=x, features=features)

    def _stationary_site(self, a: Site) -> _StationarySite:
        """Split a site's functionals, and put any warped points in place of the given ones."""
        if self._are_points(a.x):
            x = a.x
            v = None
            c = a.x.new_ones(1, 1)
        else:
            x, v, c = split_rows(a.x)
        if a.warped is not None:
            x = a.warped
        return _StationarySite(Site(x, a.norms), v, c)

    def _box_coordinates(self, a: Site) -> BoxCoordinates:
        """Apply the functionals to the coordinates of an ``Extrapolating`` kernel."""
        assert isinstance(self.kernel, Extrapolating)
        if self._are_points(a.x):
            return self.kernel.box_coordinates(a.x)
        x, v, c = split_rows(a.x)
        clipped, excess, damped = self.kernel.box_coordinates(x)
        numeric = clipped.shape[-1]
        # Derivatives are taken inside the box, where only the clipped point moves.
        return BoxCoordinates(c * clipped + v[..., :numeric], c * excess, c * damped)

    @cached_property
    def _is_gaussian(self) -> Tensor:
        """Whether each batch entry's family is the Gaussian, ``... x 1 x 1``."""
        kernel = self._stationary
        by_family = np.array([family.smoothness == math.inf for family in kernel.families])
        choice = 0 if kernel.choice is None else kernel.choice
        by_entry = np.asarray(by_family[choice])
        with torch.inference_mode(False):  # It is cached, and may meet autograd later.
            return upload(by_entry[..., None, None], self.slope_noise.device)

    def _profile(self, a: _StationarySite, b: _StationarySite) -> _Profile:
        """Evaluate ``k`` and its derivatives. Autograd can differentiate ``k`` and ``k'``.

        With ``s = √(5D)``, Matérn 5/2 has ``k''/k' = -2.5 / (1 + s)`` and ``k'''/k'' = -2.5 / s``.
        For the Gaussian both ratios are -1/2, which a denominator of 5 gives.
        """
        kernel = self._stationary
        D = kernel.distance(a.site, b.site).contiguous()
        s = D.detach().clamp_min(torch.finfo(D.dtype).eps).mul_(5).sqrt_()
        second_over_first = (1 + s).masked_fill_(self._is_gaussian, 5).reciprocal_().mul_(-2.5)
        third_over_second = s.masked_fill_(self._is_gaussian, 5).reciprocal_().mul_(-2.5)
        families = kernel.families
        if smooth.is_transformed(D):
            value = smooth.correlations(D, families, kernel.choice)
            first = smooth.slopes(D, families, kernel.choice)
        else:
            value, first = _ValueAndSlope.apply(D, second_over_first, families, kernel.choice)
        return _Profile(value, first, second_over_first * first, third_over_second)

    def _projected_gaps(self, a: _StationarySite, b: _StationarySite) -> tuple[Tensor, Tensor]:
        """Return ``A = vᵀMΔ``, ``... x Na x Nb``, and ``Mv``, for the directions of ``a``."""
        assert a.v is not None
        Mv = self._stationary.metric(a.v)
        at_a = (Mv * a.site.x).sum(dim=-1, keepdim=True)
        at_b = matmul(Mv, b.site.x.mT)
        return at_a - at_b, Mv

    def _stationary_covariance(
        self, a: _StationarySite, b: _StationarySite
    ) -> tuple[Tensor, Callable[[], Tensor] | None]:
        """Evaluate the module's formula, where ``b`` has functionals.

        Returns:
            The covariances, ``... x Na x Nb``. If ``a`` has functionals too, then also a function,
            to be called once, that stacks their partial derivatives in ``D``, ``A`` and ``S``.
        """
        assert b.v is not None
        k, first, second, third_over_second = self._profile(a, b)
        minus_B_transposed, _ = self._projected_gaps(b, a)
        B = -minus_B_transposed.mT
        if a.v is None:
            return (k * b.c.mT).addcmul(first, B, value=-2), None

        A, Mv = self._projected_gaps(a, b)
        both_values = a.c * b.c.mT
        AB = A * B
        linear = A * b.c.mT  # It becomes c'A - cB - S.
        linear.addcmul_(a.c, B, value=-1)
        linear.sub_(matmul(Mv, b.v.mT))
        K = k * both_values
        K.addcmul_(first, linear, value=2)
        K.addcmul_(second, AB, value=-4)

        def partials() -> Tensor:
            in_D = linear.addcmul_(third_over_second, AB, value=-2)
            in_D.mul_(second).mul_(2)
            in_D.addcmul_(both_values, first)
            in_A = first * (2 * b.c.mT)
            in_A.addcmul_(second, B, value=-4)
            in_S = -2 * first
            return torch.stack([in_D, in_A, in_S], dim=-3)

        return K, partials

    def __call__(self, a: Site, b: Site) -> Tensor:
        if self._are_points(b.x):
            if self._are_points(a.x):
                return self.kernel(a, b)
            return self(b, a).mT
        # Taking just the first result frees the intermediate matrices.
        K = self._stationary_covariance(self._stationary_site(a), self._stationary_site(b))[0]
        K = K + self.kernel.sum_of_terms(a, b)
        if a.warped is None and b.warped is None:
            return K
        assert isinstance(self.kernel, Extrapolating)
        outside = self.kernel.outside_covariance(self._box_coordinates(a), self._box_coordinates(b))
        return K + outside

    def diagonal(self, a: Site) -> Tensor:
        if self._are_points(a.x):
            return self.kernel.diagonal(a)
        # At Δ = 0 the formula is c² - 2k'(0) S, and -2k'(0) is 1 or, for Matérn 5/2, 5/3.
        _, v, c = split_rows(a.x)
        S = (self._stationary.metric(v) * v).sum(dim=-1, keepdim=True)
        stationary = c * c + torch.where(self._is_gaussian, S, 5 / 3 * S)
        terms = WithTerms.diagonal(self.kernel, a) - 1
        variances = terms + stationary.squeeze(-1)
        if a.warped is None:
            return variances
        assert isinstance(self.kernel, Extrapolating)
        return variances + self.kernel.outside_variance(self._box_coordinates(a))

    def lengthscales(self) -> Tensor:
        return self.kernel.lengthscales()

    def prior_path(self, samples: torch.Size) -> Path:
        value_path = self.kernel.prior_path(samples)

        def path(rows: Tensor) -> Tensor:
            if self._are_points(rows):
                return value_path(rows)
            # Central differences, since autograd would need a copy of the points for each path.
            x, v, c = split_rows(rows)
            step = torch.finfo(rows.dtype).eps ** (1 / 3)
            ahead = value_path(x + step * v)  # For a value v is 0, so this is at x.
            behind = value_path(x - step * v)
            return c.squeeze(-1) * ahead + (ahead - behind) / (2 * step)

        return path

    def parameters(self) -> dict[str, Tensor]:
        return self.kernel.parameters() | {"slope_noise": self.slope_noise}

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the matrix with the derivatives' noise, and its partials, ``B x 3 x n x n``."""
        x, v, c = split_rows(X)
        site = _StationarySite(self._stationary.site(x), v, c)
        K, partials = self._stationary_covariance(site, site)
        assert partials is not None
        self.kernel.add_grams_(K)
        add_diagonal_(K, self.noise(X))
        return K, partials()

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Differentiate in the parameters of ``kernel``, and in the ``slope_noise``.

        The metric ``M`` enters through ``D``, ``A``, ``B`` and ``S``. The kernel of the values
        handles ``D``, and the part through ``B`` is the transpose of that through ``A``. No
        ``n x n x d`` tensor is formed.
        """
        assert slope is not None
        kernel = self._stationary
        points, directions, _ = split_rows(X)
        x = points.mT  # B x d x n
        v = directions.mT
        in_D, in_A, in_S = slope.unbind(dim=-3)
        contract_A = _ScaledContraction(in_A, W * in_A, alpha)
        contract_S = _ScaledContraction(in_S, W * in_S, alpha)

        def through_A(v: Tensor, x: Tensor) -> Tensor:
            """Contract the change of ``v_j (x_j - x_l)`` in ``A_jl``, with its mirror in ``B``."""
            return contract_A(v * x, torch.ones_like(alpha)) - contract_A(v, x)

        def in_log_rates(rates: Tensor, v: Tensor, x: Tensor) -> Tensor:
            """Return the part through ``A``, ``B`` and ``S`` for the rates of these coordinates."""
            return rates.unsqueeze(-1) * (through_A(v, x) + contract_S(v, v) / 2)

        rows = self.kernel.derivatives(points, in_D, W, alpha)
        rows["rates"] += in_log_rates(kernel.rates, v, x)
        if isinstance(kernel, ActiveSubspace):
            rows["axis_rates"] += in_log_rates(kernel.axis_rates, kernel.axes @ v, kernel.axes @ x)
        if kernel.ridge is not None:
            ridge = kernel.ridge.unsqueeze(-2)
            ridge_x = ridge @ x
            ridge_v = ridge @ v
            rows["ridge"] += through_A(v, ridge_x) + through_A(ridge_v, x) + contract_S(v, ridge_v)

        # The noise along input i has ∂K = diag(v_i²).
        squares = v.square()
        traces = squares @ W.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        rows["slope_noise"] = torch.cat([traces, squares * alpha], dim=-1)
        return rows


class _ScaledContraction(NamedTuple):
    """Computes ``contract`` for ``T + Tᵀ``, where ``T = diag(f) matrix diag(g)``, without ``T``."""

    matrix: Tensor  # B x n x n
    weighted: Tensor  # W ∘ matrix
    alpha: Tensor  # B x 1 x n

    def __call__(self, f: Tensor, g: Tensor) -> Tensor:
        """Return ``B x J x (1 + n)``, for ``f`` and ``g`` that broadcast to ``B x J x n``."""
        # The product with the large matrix takes whichever has fewer rows.
        if f.shape[-2] < g.shape[-2]:
            trace_terms = (f @ self.weighted) * g
        else:
            trace_terms = f * (g @ self.weighted.mT)
        traces = 2 * trace_terms.sum(dim=-1, keepdim=True)
        product = f * ((g * self.alpha) @ self.matrix.mT)
        transposed_product = g * ((f * self.alpha) @ self.matrix)
        return torch.cat([traces, product + transposed_product], dim=-1)


class _ValueAndSlope(torch.autograd.Function):
    """Computes ``k(D)`` and ``k'(D)``, both differentiable. It may overwrite ``D``."""

    @staticmethod
    def forward(
        ctx: Any, D: Tensor, second_over_first: Tensor, families: Any, choice: Any
    ) -> tuple[Tensor, Tensor]:
        value = D.clone() if ctx.needs_input_grad[0] else D
        first = correlate_(value, families, choice)
        ctx.save_for_backward(D, first, second_over_first)
        ctx.families = families
        ctx.choice = choice
        return value, first

    @staticmethod
    def backward(
        ctx: Any, grad_value: Tensor, grad_first: Tensor
    ) -> tuple[Tensor, None, None, None]:
        D, first, second_over_first = ctx.saved_tensors
        if not torch.is_grad_enabled():
            return first * grad_value.addcmul(grad_first, second_over_first), None, None, None
        # This gradient will itself be differentiated, so it must depend on D.
        first = smooth.slopes(D, ctx.families, ctx.choice)
        (through_first,) = torch.autograd.grad(first, D, grad_first, create_graph=True)
        return first * grad_value + through_first, None, None, None
