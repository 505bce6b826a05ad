"""Draws from the posterior of Bayesian KPLS, by the importance sampler of ``sampling``.

The components stand in for one another, so the data fixes the sum of ``θ`` and leaves the ratios
loose. That makes the posterior curved in ``log θ``. It is nearly straight after a *shear*, which
shifts all the ``log θ`` alike so that their mean is ``log Σθ``. A shear keeps volumes, so the
sampler works in the sheared coordinates with no Jacobian in the density.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.linalg import blocks
from torchkrig.core.transfer import upload_like
from torchkrig.methods.estimation import Solution
from torchkrig.methods.kpls import sampling

_MIN_EVALUATIONS = 600  # however few draws are asked for
_FLAT_PRECISION = 0.5  # stands in for a flat prior's 0, when the proposal is widened
_POINTS_PER_BLOCK = 4  # A block of likelihoods holds a multiple of this many.


class _Widening(NamedTuple):
    """The variance that is added to the Laplace approximation, as shares of the prior's."""

    ratios: float  # in the ratios of θ alone
    overall: float  # in every parameter


# The first proposal has one component for each of these.
_WIDENINGS = (
    _Widening(ratios=0.0, overall=0.0),
    _Widening(ratios=0.1, overall=0.0),
    _Widening(ratios=0.4, overall=0.0),
    _Widening(ratios=1.0, overall=0.0),
    _Widening(ratios=0.4, overall=0.1),
    _Widening(ratios=0.4, overall=0.7),
)


def sample_posterior(solution: Solution, count: int, seed: int) -> Tensor:
    """Draw ``log θ``, ``log σ²`` and any log nugget from their joint posterior.

    Args:
        solution: The likelihood and the prior of ``G`` groups, and the mode of their posterior.
        count: How many draws.
        seed: The seed of the draws.

    Returns:
        The draws, ``G x count x P``, in the layout of the likelihood.
    """
    evaluations = max(count * 4 // 3, _MIN_EVALUATIONS)  # a third more than the draws
    energy = partial(_energy, solution)
    rng = np.random.default_rng(seed)
    sheared = sampling.sample(energy, _first_proposal(solution), evaluations, count, rng)
    draws = _unshear(sheared, solution.likelihood.layout["theta"])
    return draws.to(solution.modes.phi.dtype)


def _shear_offset(log_theta: Tensor) -> Tensor:
    """``log Σθ`` less the mean of ``log θ``, ``... x 1``. A common shift leaves it the same."""
    return log_theta.logsumexp(dim=-1, keepdim=True) - log_theta.mean(dim=-1, keepdim=True)


def _shear(phi: Tensor, theta: slice) -> Tensor:
    """The parameters ``... x P``, whose ``log θ`` are at ``theta``, in sheared coordinates."""
    sheared = phi.clone()
    sheared[..., theta] += _shear_offset(phi[..., theta])
    return sheared


def _unshear(sheared: Tensor, theta: slice) -> Tensor:
    """The inverse of ``_shear``."""
    phi = sheared.clone()
    phi[..., theta] -= _shear_offset(sheared[..., theta])
    return phi


def _energy(solution: Solution, sheared: Tensor) -> Tensor:
    """The negative log posterior (``G x N``) at ``sheared`` parameters (``G x N x P``).

    It is infinite outside the limits of the prior.
    """
    likelihood = solution.likelihood
    mode = solution.modes.phi
    G, n = likelihood.y.shape
    points = _unshear(sheared, likelihood.layout["theta"]).to(mode.dtype).transpose(0, 1)
    point_size = 2 * G * n * n  # a covariance matrix and its slopes, for each group
    energies = []
    for block in blocks(len(points), point_size, mode.device, cached=True, unit=_POINTS_PER_BLOCK):
        tiled = BatchIndex.tiled(G, len(points[block]), mode.device)
        prior = tiled.of(solution.prior)
        phi = points[block].flatten(0, 1)
        clamped = phi.clamp(prior.lower, prior.upper)
        negative_log_prior, _, _ = prior(clamped)
        energy = tiled.of(likelihood).values(clamped) + negative_log_prior
        outside = (phi != clamped).any(dim=-1)
        energies.append(energy.masked_fill(outside, math.inf))
    return torch.cat(energies).view(-1, G).mT.double()


def _first_proposal(solution: Solution) -> sampling.StudentMixture:
    """An equal mixture of the sheared Laplace approximation and of wider copies of it."""
    mode = solution.modes.phi.double()
    theta = solution.likelihood.layout["theta"]
    G, P = mode.shape
    h = theta.stop - theta.start
    k = len(_WIDENINGS)

    shear_jacobian = upload_like(np.eye(P), mode).repeat(G, 1, 1)
    shear_jacobian[:, theta, theta] += mode[:, None, theta].softmax(dim=-1) - 1 / h
    root = solution.modes.curvature().covariance_root() @ shear_jacobian.mT
    laplace_covariance = root.mT @ root

    precision = solution.prior.precision
    prior_variances = precision.where(precision > 0, _FLAT_PRECISION).double() ** -1
    prior_covariance = prior_variances.diag_embed()
    onto_ratios = torch.zeros_like(shear_jacobian)  # projects onto the log θ less their mean
    onto_ratios[:, theta, theta] = upload_like(np.eye(h) - 1 / h, mode)
    in_ratios = onto_ratios @ prior_covariance @ onto_ratios
    overall = prior_covariance.expand(G, P, P)
    widenings = torch.einsum(
        "kj,jgpq->gkpq", upload_like(_WIDENINGS, mode), torch.stack([in_ratios, overall])
    )

    return sampling.StudentMixture(
        shares=mode.new_full((G, k), 1 / k),
        centres=_shear(mode, theta).unsqueeze(1).expand(-1, k, -1),
        scales=laplace_covariance.unsqueeze(1) + widenings,
    )
