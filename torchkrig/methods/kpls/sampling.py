"""Adaptive importance sampling for a batch of ``G`` posteriors, of a few parameters each.

Each round draws from a mixture of Student laws that is fitted to the rounds before. Every draw is
weighed against the average of all the rounds' mixtures, so none is wasted. Nothing here knows of
Kriging: ``posterior`` applies it to Bayesian KPLS.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.linalg import add_diagonal_
from torchkrig.core.transfer import upload, upload_like

_MIN_ROUNDS = 5
_MAX_ROUNDS = 10
_TARGET_EFFECTIVE_SHARE = 0.35  # A group is done when its effective size is this share of draws.
_DEGREES_OF_FREEDOM = 8
_EM_STEPS = 2  # More would fit the very points that are weighed, and thin the tails.
_SCALE_PSEUDO_COUNT = 12.0  # how many draws a component's last scale counts for
_RELATIVE_JITTER = 1e-9
_MIN_LOG_WEIGHT = -1e300  # keeps a softmax defined when no point has any density


@dataclass(frozen=True)
class StudentMixture:
    """A mixture of ``k`` multivariate Student laws for each group."""

    shares: Tensor  # G x k
    centres: Tensor  # G x k x P
    scales: Tensor  # G x k x P x P

    def _scale_roots(self) -> Tensor:
        jitter = _RELATIVE_JITTER * self.scales.diagonal(dim1=-2, dim2=-1)
        return torch.linalg.cholesky_ex(add_diagonal_(self.scales.clone(), jitter)).L

    def draw(self, count: int, rng: np.random.Generator) -> Tensor:
        """Draw ``G x count x P`` points, from each component in proportion to its share."""
        normals = rng.normal(size=(count, self.centres.shape[-1]))
        chi_squares = rng.chisquare(_DEGREES_OF_FREEDOM, size=(count, 1))
        standard = upload_like(normals / np.sqrt(chi_squares / _DEGREES_OF_FREEDOM), self.centres)
        by_component = self.centres.unsqueeze(-2) + standard @ self._scale_roots().mT
        components = _systematic_indices(self.shares, count, rng)
        return by_component.take_along_dim(components[:, None, :, None], dim=1).squeeze(1)

    def log_terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate each component at the points ``x`` (``G x N x P``).

        Returns:
            The log of its share times its density, up to a constant, and the points' squared
            Mahalanobis distances from its centre. Both are ``G x k x N``.
        """
        roots = self._scale_roots()
        offsets = x.unsqueeze(1) - self.centres.unsqueeze(-2)
        whitened = torch.linalg.solve_triangular(roots, offsets.mT, upper=False)
        distances = whitened.square().sum(dim=-2)
        log_determinants = roots.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
        log_peaks = self.shares.log() - log_determinants
        P = x.shape[-1]
        decay = (distances / _DEGREES_OF_FREEDOM).log1p() * (_DEGREES_OF_FREEDOM + P) / 2
        return log_peaks.unsqueeze(-1) - decay, distances

    def em_step(self, x: Tensor, weights: Tensor) -> "StudentMixture":
        """The mixture after one step of expectation-maximisation on weighted points.

        ``x`` is ``G x N x P``. The ``weights`` (``G x N``) sum to the effective number of points,
        which sets how far the result moves from this mixture.
        """
        P = x.shape[-1]
        log_terms, distances = self.log_terms(x)
        responsibilities = log_terms.softmax(dim=1) * weights.unsqueeze(1)
        # A Student law gives less weight to the points that are far from its centre.
        robust = responsibilities * (_DEGREES_OF_FREEDOM + P) / (_DEGREES_OF_FREEDOM + distances)

        # The last centre counts for one point.
        centres = (robust @ x + self.centres) / (robust.sum(dim=-1, keepdim=True) + 1)
        offsets = x.unsqueeze(1) - centres.unsqueeze(-2)
        scatter = (robust.unsqueeze(-1) * offsets).mT @ offsets + _SCALE_PSEUDO_COUNT * self.scales
        counts = responsibilities.sum(dim=-1) + _SCALE_PSEUDO_COUNT
        shares = counts / counts.sum(dim=-1, keepdim=True)
        return StudentMixture(shares, centres, scales=scatter / counts[..., None, None])


def sample(
    energy: Callable[[Tensor], Tensor],
    proposal: StudentMixture,
    evaluations: int,
    draws: int,
    rng: np.random.Generator,
) -> Tensor:
    """Draw from the density ``∝ exp(-energy)`` of each group.

    Args:
        energy: Maps points ``G x N x P`` to their negative log densities, ``G x N``.
        proposal: The mixture that the first round draws from.
        evaluations: At how many points to evaluate the energy. It takes up to twice as many while
            some group's effective size is too small.
        draws: How many draws to return.
        rng: The source of the draws, which all groups share.

    Returns:
        Equally weighted draws, ``G x draws x P``. The copies of a heavy point are neighbours, as in
        a chain that sticks, so the diagnostics of chains apply.
    """
    per_round = math.ceil(evaluations / _MIN_ROUNDS)
    proposals = []
    x = proposal.centres[:, :0]  # G x N x P, with no points yet
    energies = proposal.shares[:, :0]  # G x N
    result = x.new_zeros(())
    done = torch.zeros_like(proposal.shares[:, 0], dtype=torch.bool)
    for _ in range(_MAX_ROUNDS):
        proposals.append(proposal)
        new = proposal.draw(per_round, rng)
        x = torch.cat([x, new], dim=1)
        energies = torch.cat([energies, energy(new)], dim=1)
        log_weights = (-energies - _log_density(proposals, x)).clamp_min(_MIN_LOG_WEIGHT)

        if len(proposals) >= _MIN_ROUNDS:
            weights = log_weights.softmax(dim=-1)
            # A group that is done keeps its draws, so that they do not depend on the other groups.
            result = torch.where(done.view(-1, 1, 1), result, _resample(x, weights, draws, rng))
            done = done | (_effective_size(x, weights) > _TARGET_EFFECTIVE_SHARE * draws)
            if done.all():
                break
        proposal = _adapt(proposal, x, log_weights)
    return result


def _log_density(proposals: list[StudentMixture], x: Tensor) -> Tensor:
    """The log of the ``proposals``' mean density at ``G x N x P``, up to a constant, ``G x N``."""
    terms = [proposal.log_terms(x)[0] for proposal in proposals]
    return torch.cat(terms, dim=1).logsumexp(dim=1)


def _adapt(proposal: StudentMixture, x: Tensor, log_weights: Tensor) -> StudentMixture:
    """The next proposal, fitted to points ``G x N x P`` with those ``log_weights`` (``G x N``)."""
    # The heaviest few weights are capped, or the mixture would collapse onto their points.
    num_capped = math.isqrt(log_weights.shape[-1]) // 2 + 1
    cap = log_weights.topk(num_capped).values[:, -1:]
    weights = log_weights.minimum(cap).softmax(dim=-1)
    effective_counts = weights / weights.square().sum(dim=-1, keepdim=True)
    for _ in range(_EM_STEPS):
        proposal = proposal.em_step(x, effective_counts)
    return proposal


def _systematic_indices(weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """``G x count`` ascending indices, each about as often as its share of ``G x N`` weights."""
    G, N = weights.shape
    evenly_spaced = (np.arange(count) + rng.random()) / count
    uniforms = upload_like(evenly_spaced, weights).repeat(G, 1)
    return torch.searchsorted(weights.cumsum(dim=-1), uniforms).clamp_max(N - 1)


def _resample(x: Tensor, weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """``G x count x P`` equally weighted points, from ``G x N x P`` with ``G x N`` weights."""
    shuffle = upload(rng.permutation(x.shape[1]), x.device)
    picks = _systematic_indices(weights[:, shuffle], count, rng)
    return x[:, shuffle].take_along_dim(picks.unsqueeze(-1), dim=1)


def _effective_size(x: Tensor, weights: Tensor) -> Tensor:
    """How many independent draws the points ``G x N x P`` with ``G x N`` weights are worth, ``G``.

    It is the least of the weights' effective size and of that of each parameter's mean.
    """
    row = weights.unsqueeze(-2)
    squared_offsets = (x - row @ x).square()
    variance = row @ squared_offsets
    variance_of_mean = row.square() @ squared_offsets
    size_of_means = (variance / variance_of_mean).amin(dim=(-2, -1))
    size_of_weights = 1 / weights.square().sum(dim=-1)
    return size_of_means.minimum(size_of_weights)
