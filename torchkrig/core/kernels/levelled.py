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
class Levelled(WithTerms):
    """``WithTerms`` between ``low`` and ``high``. Its first ``d`` features must be ``x`` itself.

    Write ``x = z + e`` with ``z`` clipped to that box. The features see ``z``, and the stationary
    part sees ``z ± log(1 + |e|)``. Along ``e_i`` the linear term carries on where ``straight`` is
    1, and a new slope of variance ``doubt`` is added. Both are ``... x d``.
    """

    low: Tensor  # shaped as one point
    high: Tensor
    straight: Tensor
    doubt: Tensor

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z, d = x.clamp(self.low, self.high), self.doubt.shape[-1]
        return z[..., :d], (x - z)[..., :d]

    def site(self, x: Tensor) -> Site:
        z = x.clamp(self.low, self.high)
        if x.is_cpu and torch.equal(z, x):  # Other devices get the same numbers without looking.
            return super().site(x)
        warped = z + (x - z).sign() * (x - z).abs().log1p()
        return Site(x, self.kernel.site(warped).norms, self.features(z), warped)

    def _weights(self) -> tuple[Tensor, Tensor]:
        """Those of ``z e'`` and of ``e e'`` in the covariance, ``... x 1 x d``."""
        shared = self.terms[..., :1] * self.straight
        return shared.unsqueeze(-2), (shared + self.doubt).unsqueeze(-2)

    def _add_beyond_(self, K: Tensor, a: Site, b: Site) -> Tensor:
        if a.warped is None and b.warped is None:
            return K
        (z, e), (shared, own) = self._split(a.x), self._weights()
        weighted = torch.cat([shared * e, shared * z + own * e], -1)
        return K.add_(matmul(weighted, torch.cat(self._split(b.x), -1).mT))

    def __call__(self, a: Site, b: Site) -> Tensor:
        inner = _inner(a)
        return self._add_beyond_(super().__call__(inner, inner if a is b else _inner(b)), a, b)

    def diagonal(self, a: Site) -> Tensor:
        if a.warped is None:
            return super().diagonal(a)
        (z, e), (shared, own) = self._split(a.x), self._weights()
        return super().diagonal(a) + (e * (2 * shared * z + own * e)).sum(-1)

    def prior_path(self, samples: torch.Size) -> Path:
        rest, beta = self.kernel.prior_path(samples), self.coefficients(samples)
        fresh = draws.normal((*samples, *self.doubt.shape)).to(beta) * self.doubt.sqrt()
        slopes = self.straight * beta[..., 0, : fresh.shape[-1]] + fresh

        def path(x: Tensor) -> Tensor:
            site = self.site(x)
            terms = torch.einsum("...jnr,...jr->...n", site.features, beta)
            beyond = torch.einsum("...nd,...d->...n", self._split(x)[1], slopes)
            return rest(_inner(site).x) + terms + beyond

        return path

    def flattened(self, shape: torch.Size, flat: tuple[int, ...]) -> Self:
        straight, doubt = (reshaped(own, shape, flat) for own in (self.straight, self.doubt))
        point = (*flat[:-1], *[1] * len(flat), -1)
        box = {"low": self.low.reshape(point), "high": self.high.reshape(point)}
        return replace(super().flattened(shape, flat), straight=straight, doubt=doubt, **box)

    def cross(self, a: Site, b: Site) -> tuple[Tensor, Tensor]:
        K, slope = super().cross(_inner(a), _inner(b))
        return self._add_beyond_(K, a, b), slope

    def pull(self, a: Site, b: Site, slope: Tensor, by_cross: Tensor, by_square: Tensor) -> Tensor:
        if a.warped is None and b.warped is None:
            return super().pull(a, b, slope, by_cross, by_square)
        excess = (a.x - a.x.clamp(self.low, self.high)).abs()
        gradient = self.kernel.pull(_inner(a), _inner(b), slope, by_cross, by_square) / (1 + excess)
        gradient += self.pull_terms(a, b, by_cross, by_square) * (excess == 0)
        shared, own = self._weights()
        pairs = zip(self._split(a.x), self._split(b.x), strict=True)
        z, e = (matmul(by_cross, theirs) - by_square.unsqueeze(-1) * ours for ours, theirs in pairs)
        d = z.shape[-1]
        beyond = torch.where(excess[..., :d] == 0, shared * e, shared * z + own * e)
        gradient[..., :d] += beyond.sum(-3).view(*a.x.shape[:-1], d)
        return gradient
