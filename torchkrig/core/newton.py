"""Damped Newton descent for a batch of fits, each with its own damping and its own stop."""

import math
from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import add_diagonal_, blocks
from torchkrig.core.parameters import Members, Prior

_MAX_MOVE = 2.0
_MIN_DAMPING = 1e-4
_RETRY_DAMPING = 0.1
_RETRIES = 6


class Curvature:
    """``SSᵀ + diag(D)`` for ``S`` of shape ``B x P x n`` and a positive ``D``, ``B x P``.

    With more parameters than points it works through Woodbury's identity, in O(n²P). The matrix
    that it factorises has no eigenvalue below 1, and float64 keeps that so.
    """

    def __init__(self, S: Tensor, D: Tensor):
        self._scale = D.double().rsqrt().unsqueeze(-1)
        self._S = S.double() * self._scale
        self._wide = S.shape[-2] > S.shape[-1]
        gram = self._S.mT @ self._S if self._wide else self._S @ self._S.mT
        self._L = torch.linalg.cholesky_ex(add_diagonal_(gram, 1.0)).L

    def _solve_scaled(self, b: Tensor) -> Tensor:
        def solve(b: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(self._L, b, upper=False)
            return torch.linalg.solve_triangular(self._L.mT, half, upper=True)

        return self._scale * (b - self._S @ solve(self._S.mT @ b) if self._wide else solve(b))

    def solve(self, b: Tensor) -> Tensor:
        """``H⁻¹b`` for ``B x P``."""
        return self._solve_scaled(self._scale * b.unsqueeze(-1)).squeeze(-1).to(b.dtype)

    def logdet(self) -> Tensor:
        """``log det H``, of shape ``B``."""
        pivots = self._L.diagonal(dim1=-2, dim2=-1)
        return 2 * (pivots.log().sum(-1) - self._scale.log().sum((-2, -1)))

    def sample(self, normals: Tensor) -> Tensor:
        """Turn standard ``normals``, ``B x r x (P + n)``, into draws of ``N(0, H⁻¹)``."""
        own, shared = normals.double().mT.split(list(self._S.shape[-2:]), -2)
        return self._solve_scaled(own + self._S @ shared).mT.to(normals.dtype)


@dataclass(frozen=True)
class Modes:
    """Where each member stopped. The curvature is that from which its last step was taken."""

    phi: Tensor  # B x P
    value: Tensor  # B, the negative log of likelihood times prior
    variance: Tensor  # B
    information_root: Tensor  # B x P x (n + k)
    prior_curvature: Tensor  # B x P

    def curvature(self) -> Curvature:
        """The precision of the Laplace approximation."""
        return Curvature(self.information_root, self.prior_curvature.clamp_min(_MIN_DAMPING))

    def log_evidence(self) -> Tensor:
        """The Laplace approximation of the log marginal likelihood, of shape ``B``."""
        volume = self.phi.shape[-1] * math.log(2 * math.pi) - self.curvature().logdet()
        evidence = 0.5 * volume.to(self.value.dtype) - self.value
        return evidence.nan_to_num(nan=-math.inf, neginf=-math.inf)

    @staticmethod
    def cat(parts: "list[Modes]") -> "Modes":
        """Several batches as one."""
        if len(parts) == 1:
            return parts[0]
        return Modes(*(torch.cat([getattr(m, f.name) for m in parts]) for f in fields(Modes)))


def find_modes(
    likelihood: Likelihood,
    prior: Prior,
    start: Tensor,
    *,
    steps: int = 100,
    tolerance: float = 1e-3,
    damping: float = 0.1,
) -> Modes:
    """Minimise the negative log posterior from each row of ``start`` (``B x P``).

    A member stops when a step gains less than ``tolerance``, and leaves the batch. Its value never
    rises. Each step reads back from the device once, to learn which members go on.
    """
    n, everyone = likelihood.y.shape[-1], np.arange(len(start))
    parts = []
    for block in blocks(len(start), n * max(n, start.shape[-1]), start.device):
        members = Members(everyone[block], start.device)
        problem = members.of(likelihood), members.of(prior), members.of(start)
        parts.append(_descend(*problem, steps, tolerance, damping))
    return Modes.cat(parts)


def _descend(
    likelihood: Likelihood, prior: Prior, start: Tensor, steps: int, tolerance: float, first: float
) -> Modes:
    phi = start.clamp(prior.lower, prior.upper)
    at = likelihood(phi)
    gradient, S = likelihood.derivatives(at)
    penalty, pull, bend = prior(phi)
    now = Modes(phi, at.value + penalty, at.variance, S.nan_to_num(0, 0, 0), bend.clone())
    gradient = (gradient + pull).nan_to_num(0, 0, 0)
    result = Modes(*(getattr(now, f.name).clone() for f in fields(Modes)))
    active, damping = np.arange(len(phi)), np.full(len(phi), first)
    failures, stretch = np.zeros(len(phi), int), torch.ones_like(now.value)

    for step in range(steps):
        move = stretch.unsqueeze(-1) * _direction(now, gradient, prior, phi.new_tensor(damping))
        trial = (now.phi + move.clamp(-_MAX_MOVE, _MAX_MOVE)).clamp(prior.lower, prior.upper)
        at = likelihood(trial)
        penalty, pull, bend = prior(trial)
        value = at.value + penalty
        gain, promised = now.value - value, (gradient * (now.phi - trial)).sum(-1)
        better = gain > 0
        # The average information can overstate the curvature. A parabola through the gain says
        # how much longer the step should have been, and the next one is stretched by that.
        shortfall = 0.5 / (1 - gain / promised).clamp(0.25, 1)
        stretch = (stretch * shortfall).clamp(1, 8).where(better, 1.0).nan_to_num(1)
        now = Modes(
            trial.where(better.unsqueeze(-1), now.phi),
            value.where(better, now.value),
            at.variance.where(better, now.variance),
            now.information_root,
            now.prior_curvature,
        )
        gains, promises = torch.stack([gain, promised]).cpu().numpy()
        accepted = gains > 0
        failures = np.where(accepted, 0, failures + 1)
        damping = np.where(
            accepted, np.maximum(damping / 3, _MIN_DAMPING), np.maximum(5 * damping, _RETRY_DAMPING)
        )
        goes_on = np.where(accepted, gains, np.abs(promises)) >= tolerance
        goes_on &= (failures < _RETRIES) & (step + 1 < steps)

        if (moved := np.flatnonzero(accepted & goes_on)).size:
            members = Members(moved, phi.device)
            slope, S = members.of(likelihood).derivatives(members.of(at))
            gradient[members.device] = (slope + members.of(pull)).nan_to_num(0, 0, 0)
            now.information_root[members.device] = S.nan_to_num(0, 0, 0)
            now.prior_curvature[members.device] = members.of(bend)
        if not goes_on.all():
            rows = Members(active, phi.device).device
            for field in fields(Modes):
                getattr(result, field.name)[rows] = getattr(now, field.name)
            if not goes_on.any():
                break
            rest = Members(np.flatnonzero(goes_on), phi.device)
            likelihood, prior, now = rest.of(likelihood), rest.of(prior), rest.of(now)
            gradient, stretch = rest.of(gradient), rest.of(stretch)
            active, damping, failures = active[goes_on], damping[goes_on], failures[goes_on]
    return result


def _direction(now: Modes, gradient: Tensor, prior: Prior, damping: Tensor) -> Tensor:
    """The damped Newton step, holding each parameter that presses against a bound."""
    free = torch.where(gradient > 0, now.phi > prior.lower, now.phi < prior.upper)
    S = now.information_root * free.unsqueeze(-1)
    return -Curvature(S, now.prior_curvature + damping.unsqueeze(-1)).solve(gradient * free)
