"""A kernel with terms, whose mean levels off far from the data while its doubt grows."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchkrig.core import draws
from torchkrig.core.kernels.base import Path, Site, reshaped
from torchkrig.core.kernels.terms import WithTerms
from torchkrig.core.linalg import matmul


def _inner(a: Site) -> Site:
    return a if a.warped is None else Site(a.warped, a.norms, a.features)


@dataclass(frozen=True, kw_only=True)
class Extrapolating(WithTerms):
    """``WithTerms`` between ``low`` and ``high``. Its first ``d`` features must be ``x`` itself.

    Write ``x = z + e`` with ``z`` clipped to that box. The features see ``z``, and the stationary
    part sees ``z ± log(1 + |e|)``. Along ``e_i`` the linear term carries on where ``straight`` is
    1, and a new slope of variance ``doubt`` is added: on ``e_i`` there, and elsewhere on the slower
    ``u_i = e_i / sqrt(1 + |e_i|)``. Both are ``... x d``.
    """

    low: Tensor  # shaped as one point
    high: Tensor
    straight: Tensor
    doubt: Tensor

    def parts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``z``, ``e`` and ``u``."""
        z, d = x.clamp(self.low, self.high), self.doubt.shape[-1]
        e = (x - z)[..., :d]
        return z[..., :d], e, e * (1 + e.abs()).rsqrt()

    def site(self, x: Tensor) -> Site:
        z = x.clamp(self.low, self.high)
        if x.is_cpu and torch.equal(z, x):  # Other devices get the same numbers without looking.
            return super().site(x)
        warped = z + (x - z).sign() * (x - z).abs().log1p()
        return Site(x, self.kernel.site(warped).norms, self.features(z), warped)

    def _weighted(self, z: Tensor, e: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What multiplies another point's ``z``, ``e`` and ``u`` in the covariance."""
        straight, doubt = self.straight.unsqueeze(-2), self.doubt.unsqueeze(-2)
        linear = self.terms[..., :1, None] * straight
        return linear * e, linear * (z + e) + straight * doubt * e, (1 - straight) * doubt * u

    def beyond(self, a: tuple[Tensor, ...], b: tuple[Tensor, ...]) -> Tensor:
        """What is added to the covariance of points with those ``parts``."""
        return matmul(torch.cat(self._weighted(*a), -1), torch.cat(b, -1).mT)

    def beyond_diagonal(self, parts: tuple[Tensor, ...]) -> Tensor:
        """Likewise to their variances."""
        pairs = zip(parts, self._weighted(*parts), strict=True)
        first, *rest = ((part * weighted).sum(-1) for part, weighted in pairs)
        return sum(rest, first)

    def _add_beyond_(self, K: Tensor, a: Site, b: Site) -> Tensor:
        if a.warped is None and b.warped is None:
            return K
        return K.add_(self.beyond(self.parts(a.x), self.parts(b.x)))

    def __call__(self, a: Site, b: Site) -> Tensor:
        inner = _inner(a)
        return self._add_beyond_(super().__call__(inner, inner if a is b else _inner(b)), a, b)

    def diagonal(self, a: Site) -> Tensor:
        if a.warped is None:
            return super().diagonal(a)
        return super().diagonal(a) + self.beyond_diagonal(self.parts(a.x))

    def prior_path(self, samples: torch.Size) -> Path:
        rest, beta = self.kernel.prior_path(samples), self.coefficients(samples)
        fresh = draws.normal((*samples, *self.doubt.shape)).to(beta) * self.doubt.sqrt()
        onward = self.straight * (beta[..., 0, : fresh.shape[-1]] + fresh)
        slopes = torch.cat([onward, (1 - self.straight) * fresh], -1)

        def path(x: Tensor) -> Tensor:
            site = self.site(x)
            terms = torch.einsum("...jnr,...jr->...n", site.features, beta)
            beyond = torch.einsum("...nd,...d->...n", torch.cat(self.parts(x)[1:], -1), slopes)
            return rest(_inner(site).x) + terms + beyond

        return path

    def flattened(self, shape: torch.Size, flat: tuple[int, ...]) -> Self:
        straight, doubt = (reshaped(own, shape, flat) for own in (self.straight, self.doubt))
        point = (*flat[:-1], *[1] * len(flat), -1)
        low, high = self.low.reshape(point), self.high.reshape(point)
        inner = super().flattened(shape, flat)
        return replace(inner, low=low, high=high, straight=straight, doubt=doubt)

    def cross(self, a: Site, b: Site) -> tuple[Tensor, Tensor]:
        K, slope = super().cross(_inner(a), _inner(b))
        return self._add_beyond_(K, a, b), slope

    def pullback(
        self, a: Site, b: Site, slope: Tensor, by_cross: Tensor, by_square: Tensor
    ) -> Tensor:
        if a.warped is None and b.warped is None:
            return super().pullback(a, b, slope, by_cross, by_square)
        excess = (a.x - a.x.clamp(self.low, self.high)).abs()
        gradient = self.kernel.pullback(_inner(a), _inner(b), slope, by_cross, by_square) / (
            1 + excess
        )
        gradient += self.terms_pullback(a, b, by_cross, by_square) * (excess == 0)
        pairs = zip(self.parts(a.x), self.parts(b.x), strict=True)
        sums = (matmul(by_cross, theirs) - by_square.unsqueeze(-1) * ours for ours, theirs in pairs)
        by_z, by_e, by_u = self._weighted(*sums)
        excess = excess[..., : (d := by_z.shape[-1])]
        beyond = by_z.where(excess == 0, by_e + by_u * (1 + excess / 2) / (1 + excess) ** 1.5)
        gradient[..., :d] += beyond.sum(-3).view(*a.x.shape[:-1], d)
        return gradient
