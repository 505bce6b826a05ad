"""Adaptive importance sampling for a batch of posteriors, of a few parameters each.

Each round draws from a mixture of Student laws that is fitted to the rounds before. Every draw is
weighed against the average of all the rounds' mixtures, so none is wasted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.linalg import add_diagonal_

_ROUNDS = 5
_WORTH = 0.35  # of the draws: the effective size at which a group is done
_FREEDOM = 8
_FIT_STEPS = 2  # More would fit the very points that are weighed, and thin the tails.
_INERTIA = 12.0  # how many draws a component's last scale counts for


@dataclass(frozen=True)
class Students:
    """A mixture of ``k`` Student laws for each group."""

    shares: Tensor  # G x k
    centres: Tensor  # G x k x P
    scales: Tensor  # G x k x P x P

    @property
    def _roots(self) -> Tensor:
        diagonal = self.scales.diagonal(dim1=-2, dim2=-1)
        return torch.linalg.cholesky_ex(add_diagonal_(self.scales.clone(), 1e-9 * diagonal)).L

    def draw(self, count: int, rng: np.random.Generator) -> Tensor:
        """``G x count x P``, each component in proportion to its share."""
        normals = rng.normal(size=(count, self.centres.shape[-1]))
        steps = normals / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        each = self.centres.unsqueeze(-2) + self.centres.new_tensor(steps) @ self._roots.mT
        picks = _systematic(self.shares, count, rng)
        return each.take_along_dim(picks[:, None, :, None], 1).squeeze(1)

    def log_terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each share times its density, in logs and up to a constant, and the squared distances.

        Both are ``G x k x N``, at ``G x N x P`` points.
        """
        roots, offsets = self._roots, x.unsqueeze(1) - self.centres.unsqueeze(-2)
        squares = torch.linalg.solve_triangular(roots, offsets.mT, upper=False).square().sum(-2)
        heights = self.shares.log() - roots.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        tails = (squares / _FREEDOM).log1p() * (_FREEDOM + x.shape[-1]) / 2
        return heights.unsqueeze(-1) - tails, squares

    def fitted(self, x: Tensor, weights: Tensor) -> "Students":
        """One step of EM on points whose ``weights`` (``G x N``) sum to their effective number."""
        terms, squares = self.log_terms(x)
        owned = terms.softmax(1) * weights.unsqueeze(1)
        pulls = owned * (_FREEDOM + x.shape[-1]) / (_FREEDOM + squares)
        centres = (pulls @ x + self.centres) / (pulls.sum(-1, keepdim=True) + 1)
        offsets, counts = x.unsqueeze(1) - centres.unsqueeze(-2), owned.sum(-1) + _INERTIA
        scatter = (pulls.unsqueeze(-1) * offsets).mT @ offsets + _INERTIA * self.scales
        shares = counts / counts.sum(-1, keepdim=True)
        return Students(shares, centres, scatter / counts[..., None, None])


def _systematic(weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """``G x count`` ascending indices, each about as often as its share of ``G x N`` weights."""
    ticks = weights.new_tensor((np.arange(count) + rng.random()) / count).repeat(len(weights), 1)
    return torch.searchsorted(weights.cumsum(-1), ticks).clamp_max(weights.shape[-1] - 1)


def _effective_size(x: Tensor, weights: Tensor) -> Tensor:
    """For each group, of the weights or of the worst-known mean, whichever is less."""
    own = weights.unsqueeze(-2)
    squares = (x - own @ x).square()
    sizes = (own @ squares) / (own.square() @ squares)
    return sizes.amin((-2, -1)).minimum(1 / weights.square().sum(-1))


def _resampled(x: Tensor, weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    order = torch.from_numpy(rng.permutation(x.shape[1])).to(x.device)
    return x[:, order].take_along_dim(_systematic(weights[:, order], count, rng).unsqueeze(-1), 1)


def sample(
    energy: Callable[[Tensor], Tensor],
    proposal: Students,
    evaluations: int,
    draws: int,
    rng: np.random.Generator,
) -> Tensor:
    """``G x draws x P`` from ``exp(-energy)``, which maps ``G x N x P`` to ``G x N``.

    It takes that many ``evaluations``, and up to twice as many for a group whose points are worth
    too little. The copies of a weighty point are neighbours, as in a chain that sticks, so the
    diagnostics of chains apply.
    """
    count, used = math.ceil(evaluations / _ROUNDS), []
    x, energies = proposal.centres[:, :0], proposal.shares[:, :0]
    result, done = x.new_zeros(()), torch.zeros_like(proposal.shares[:, 0], dtype=torch.bool)
    for _ in range(2 * _ROUNDS):
        used.append(proposal)
        x = torch.cat([x, new := proposal.draw(count, rng)], 1)
        energies = torch.cat([energies, energy(new)], 1)
        density = torch.cat([mixture.log_terms(x)[0] for mixture in used], 1).logsumexp(1)
        logs = (-energies - density).clamp_min(-1e300)
        if len(used) >= _ROUNDS:
            weights = logs.softmax(-1)
            result = result.where(done.view(-1, 1, 1), _resampled(x, weights, draws, rng))
            done = done | (_effective_size(x, weights) > _WORTH * draws)
            if done.all():
                break
        # The heaviest few are levelled, or the next mixture would collapse onto them.
        cap = logs.topk(math.isqrt(logs.shape[-1]) // 2 + 1).values[:, -1:]
        weights = logs.minimum(cap).softmax(-1)
        for _ in range(_FIT_STEPS):
            proposal = proposal.fitted(x, weights / weights.square().sum(-1, keepdim=True))
    return result
