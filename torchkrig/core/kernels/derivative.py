"""The covariance of a process's values and its derivatives.

A *reading* ``(x, v, c)``, a row of ``2d + 1`` numbers, is ``c f(x) + v·∇f(x)``. With ``D = ΔᵀMΔ``,
``A = vᵀMΔ``, ``B = v'ᵀMΔ`` and ``S = vᵀMv'``, two readings of ``k(D)`` have the covariance

    c c' k + 2k' (c'A - cB - S) - 4k'' AB.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.correlations import correlate_
from torchkrig.core.kernels.active_subspace import ActiveSubspace
from torchkrig.core.kernels.base import Kernel, Path, Site
from torchkrig.core.kernels.extrapolating import Extrapolating
from torchkrig.core.kernels.terms import WithTerms
from torchkrig.core.linalg import add_diagonal_, join, matmul


def readings(x: Tensor, v: Tensor | None = None) -> Tensor:
    """The values at ``... x N x d``, or the slopes there along ``v``."""
    c = x.new_full((*x.shape[:-1], 1), float(v is None))
    return join([x, torch.zeros_like(x) if v is None else v, c], -1)


def split(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``x``, ``v`` and ``c``, which is ``... x N x 1``."""
    d = rows.shape[-1] // 2
    return rows[..., :d], rows[..., d:-1], rows[..., -1:]


class _Seen(NamedTuple):
    """Readings as the stationary part sees them. Plain points have no ``v``."""

    site: Site
    v: Tensor | None
    c: Tensor


@dataclass(frozen=True)
class WithDerivatives(Kernel):
    """``kernel``, whose families are Gaussian or Matérn 5/2, at plain points or at readings.

    A slope along input ``i`` has an error of variance ``slope_noise_i`` (``... x d``). A
    ``Extrapolating`` kernel has no slope along an input that is outside its box.
    """

    kernel: WithTerms
    slope_noise: Tensor

    def plain(self, x: Tensor) -> bool:
        """Whether these are points, and not readings."""
        return x.shape[-1] == self.slope_noise.shape[-1]

    def mean_basis(self, x: Tensor) -> Tensor:
        """The readings of a constant."""
        return torch.ones_like(x[..., :1]) if self.plain(x) else x[..., -1:]

    def noise(self, rows: Tensor) -> Tensor:
        """The error variance of the slopes among the readings, ``... x N``."""
        return matmul(self.slope_noise.unsqueeze(-2), split(rows)[1].square().mT).squeeze(-2)

    def site(self, x: Tensor) -> Site:
        if self.plain(x):
            return self.kernel.site(x)
        points, v, c = split(x)
        site = self.kernel.site(points)
        assert site.features is not None
        features = c.unsqueeze(-3) * site.features + self.kernel.features.along(points, v)
        return site._replace(x=x, features=features)

    def _seen(self, a: Site) -> _Seen:
        x, v, c = (a.x, None, a.x.new_ones(1, 1)) if self.plain(a.x) else split(a.x)
        return _Seen(Site(x if a.warped is None else a.warped, a.norms), v, c)

    def _beyond(self, a: Site) -> tuple[Tensor, ...]:
        """The readings of a ``Extrapolating`` kernel's ``parts``."""
        assert isinstance(self.kernel, Extrapolating)
        if self.plain(a.x):
            return self.kernel.parts(a.x)
        x, v, c = split(a.x)
        z, e, u = self.kernel.parts(x)
        return c * z + v[..., : z.shape[-1]], c * e, c * u

    @cached_property
    def _gaussian(self) -> Tensor:
        """Where the family is, ``... x 1 x 1``."""
        own = self.kernel.kernel
        each = np.array([family.smoothness == math.inf for family in own.families])
        chosen = np.asarray(each[0 if own.choice is None else own.choice])
        with torch.inference_mode(False):  # It is cached, and may meet autograd later.
            return torch.from_numpy(chosen[..., None, None]).to(self.slope_noise.device)

    def _profile(self, a: _Seen, b: _Seen) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """``k``, ``k'``, ``k''`` and ``k'''/k''``. The first two can be differentiated."""
        own = self.kernel.kernel
        D = own.distance(a.site, b.site).contiguous()
        s = D.detach().clamp_min(torch.finfo(D.dtype).eps).mul_(5).sqrt_()
        second = (1 + s).masked_fill_(self._gaussian, 5).reciprocal_().mul_(-2.5)
        k, first = _Profile.apply(D, second, own.families, own.choice)
        third = s.masked_fill_(self._gaussian, 5).reciprocal_().mul_(-2.5)
        return k, first, second * first, third

    def _towards(self, a: _Seen, b: _Seen) -> tuple[Tensor, Tensor]:
        """``A``, and ``Mv``."""
        assert a.v is not None
        pulled = self.kernel.kernel.metric(a.v)
        return (pulled * a.site.x).sum(-1, keepdim=True) - matmul(pulled, b.site.x.mT), pulled

    def _stationary(self, a: _Seen, b: _Seen) -> tuple[Tensor, Any]:
        """The covariances with the readings ``b``, and what makes their derivatives."""
        assert b.v is not None
        k, first, second, third = self._profile(a, b)
        B = -self._towards(b, a)[0].mT
        if a.v is None:
            return (k * b.c.mT).addcmul_(first, B, value=-2), None
        A, pulled = self._towards(a, b)
        both, product = a.c * b.c.mT, A * B
        linear = (A * b.c.mT).addcmul_(a.c, B, value=-1).sub_(matmul(pulled, b.v.mT))
        K = (k * both).addcmul_(first, linear, value=2).addcmul_(second, product, value=-4)

        def partials() -> Tensor:
            """In ``D``, ``A`` and ``S``."""
            in_D = linear.addcmul_(third, product, value=-2).mul_(second).mul_(2)
            in_A = (first * (2 * b.c.mT)).addcmul_(second, B, value=-4)
            return torch.stack([in_D.addcmul_(both, first), in_A, -2 * first], -3)

        return K, partials

    def __call__(self, a: Site, b: Site) -> Tensor:
        if self.plain(b.x):
            return self.kernel(a, b) if self.plain(a.x) else self(b, a).mT
        K = self._stationary(self._seen(a), self._seen(b))[0] + self.kernel.sum_of_terms(a, b)
        if a.warped is None and b.warped is None:
            return K
        assert isinstance(self.kernel, Extrapolating)
        return K + self.kernel.beyond(self._beyond(a), self._beyond(b))

    def diagonal(self, a: Site) -> Tensor:
        if self.plain(a.x):
            return self.kernel.diagonal(a)
        _, v, c = self._seen(a)
        assert v is not None
        steepness = (self.kernel.kernel.metric(v) * v).sum(-1, keepdim=True)
        stationary = c * c + steepness.where(self._gaussian, 5 / 3 * steepness)
        total = WithTerms.diagonal(self.kernel, a) - 1 + stationary.squeeze(-1)
        if a.warped is None:
            return total
        assert isinstance(self.kernel, Extrapolating)
        return total + self.kernel.beyond_diagonal(self._beyond(a))

    def lengthscales(self) -> Tensor:
        return self.kernel.lengthscales()

    def prior_path(self, samples: torch.Size) -> Path:
        inner = self.kernel.prior_path(samples)

        def path(rows: Tensor) -> Tensor:
            if self.plain(rows):
                return inner(rows)
            # By differences, since autograd would need its own copy of the points for each path.
            (x, v, c), step = split(rows), torch.finfo(rows.dtype).eps ** (1 / 3)
            ahead, behind = inner(x + step * v), inner(x - step * v)
            return c.squeeze(-1) * ahead + (ahead - behind) / (2 * step)

        return path

    def parameters(self) -> dict[str, Tensor]:
        return self.kernel.parameters() | {"slope_noise": self.slope_noise}

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """With the slopes' noise on the diagonal."""
        x, v, c = split(X)
        seen = _Seen(self.kernel.kernel.site(x), v, c)
        K, partials = self._stationary(seen, seen)
        return add_diagonal_(self.kernel.add_grams_(K), self.noise(X)), partials()

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Those of the inner kernel, and in the ``slope_noise``. No ``N x N x d`` tensor exists."""
        assert slope is not None
        own, (points, directions, _) = self.kernel.kernel, split(X)
        x, v, (in_D, in_A, in_S) = points.mT, directions.mT, slope.unbind(-3)
        by_A, by_S = (_Sandwich(part, W * part, alpha) for part in (in_A, in_S))

        def through_A(v: Tensor, x: Tensor) -> Tensor:
            return by_A(v * x, torch.ones_like(alpha)) - by_A(v, x)

        def in_log(rates: Tensor, v: Tensor, x: Tensor) -> Tensor:
            return rates.unsqueeze(-1) * (through_A(v, x) + by_S(v, v) / 2)

        rows = self.kernel.derivatives(points, in_D, W, alpha)
        rows["rates"] += in_log(own.rates, v, x)
        if isinstance(own, ActiveSubspace):
            rows["axis_rates"] += in_log(own.axis_rates, own.axes @ v, own.axes @ x)
        if own.ridge is not None:
            w = own.ridge.unsqueeze(-2)
            rows["ridge"] += through_A(v, w @ x) + through_A(w @ v, x) + by_S(v, w @ v)
        traces = v.square() @ W.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        return rows | {"slope_noise": torch.cat([traces, v.square() * alpha], -1)}


class _Sandwich(NamedTuple):
    """What ``contract`` gives for ``T + Tᵀ``, with ``T = diag(f) matrix diag(g)``, row by row."""

    matrix: Tensor
    weighted: Tensor  # W ∘ matrix
    alpha: Tensor

    def __call__(self, f: Tensor, g: Tensor) -> Tensor:
        fewer_f = f.shape[-2] < g.shape[-2]
        traces = (f @ self.weighted) * g if fewer_f else f * (g @ self.weighted.mT)
        products = f * ((g * self.alpha) @ self.matrix.mT) + g * ((f * self.alpha) @ self.matrix)
        return torch.cat([2 * traces.sum(-1, keepdim=True), products], -1)


class _Profile(torch.autograd.Function):
    """``k`` and ``k'`` at ``D``, which may be consumed, given the ``ratio`` ``k''/k'``."""

    @staticmethod
    def forward(
        ctx: Any, D: Tensor, ratio: Tensor, families: Any, choice: Any
    ) -> tuple[Tensor, Tensor]:
        k = D.clone() if ctx.needs_input_grad[0] else D
        first = correlate_(k, families, choice)
        ctx.save_for_backward(first, ratio)
        return k, first

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_k: Tensor, by_first: Tensor) -> tuple[Tensor, None, None, None]:
        first, ratio = ctx.saved_tensors
        return first * by_k.addcmul(by_first, ratio), None, None, None
