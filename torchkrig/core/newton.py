"""Damped Newton descent for a batch of fits, each with its own damping and its own stop."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.likelihood import Evaluation, Likelihood
from torchkrig.core.linalg import add_diagonal_, blocks, without_autograd
from torchkrig.core.parameters import Prior

_MAX_MOVE = 2.0
_MAX_STRETCH = 2.0
_MIN_DAMPING = 1e-4
_FIRST_DAMPING = _RETRY_DAMPING = 0.1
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
        gram = self._S.mT.bmm(self._S) if self._wide else self._S.bmm(self._S.mT)
        self._L = torch.linalg.cholesky_ex(add_diagonal_(gram, 1.0).mT).L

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

    def covariance_root(self) -> Tensor:
        """``R`` (``B x P x P``) with ``RᵀR = H⁻¹``, for few parameters."""
        eye = torch.eye(self._S.shape[-2], dtype=self._S.dtype, device=self._S.device)
        return torch.linalg.cholesky_ex(self._solve_scaled(self._scale * eye)).L.mT

    def sample(self, normals: Tensor) -> Tensor:
        """Turn standard ``normals``, ``B x r x (P + n)``, into draws of ``N(0, H⁻¹)``."""
        own, shared = normals.double().mT.split(list(self._S.shape[-2:]), -2)
        return self._solve_scaled(own + self._S @ shared).mT.to(normals.dtype)


@dataclass(frozen=True)
class Modes:
    """Where each member stands, with the likelihood's and the prior's derivatives there."""

    phi: Tensor  # B x P
    misfit: Tensor  # B, the negative log-likelihood
    variance: Tensor  # B
    gradient: Tensor  # B x P, of the misfit
    information_root: Tensor  # B x P x (n + k)
    value: Tensor  # B, the misfit plus the negative log prior
    prior_gradient: Tensor  # B x P
    prior_curvature: Tensor  # B x P

    def curvature(self) -> Curvature:
        """The precision of the Laplace approximation."""
        return Curvature(self.information_root, self.prior_curvature.clamp_min(_MIN_DAMPING))

    def log_evidence(self) -> Tensor:
        """The Laplace approximation of the log marginal likelihood, of shape ``B``."""
        volume = self.phi.shape[-1] * math.log(2 * math.pi) - self.curvature().logdet()
        evidence = 0.5 * volume.to(self.value.dtype) - self.value
        return evidence.nan_to_num(nan=-math.inf, neginf=-math.inf)

    def tensors(self) -> list[Tensor]:
        """The fields, in order."""
        return [getattr(self, field.name) for field in fields(self)]

    def updated(self, members: np.ndarray, rows: "Modes") -> "Modes":
        """With ``rows`` in place of those members, whose indices ascend."""
        if len(members) == len(self.phi):
            return rows
        index = BatchIndex(members, self.phi.device).device
        pairs = zip(self.tensors(), rows.tensors(), strict=True)
        return Modes(*(old.index_copy(0, index, new) for old, new in pairs))

    @staticmethod
    def cat(parts: "list[Modes]") -> "Modes":
        """Several batches as one, in new tensors."""
        return Modes(*map(torch.cat, zip(*(part.tensors() for part in parts), strict=True)))


def find_modes(
    likelihood: Likelihood,
    prior: Prior,
    start: Tensor | Modes,
    *,
    steps: int = 100,
    tolerance: float = 1e-3,
) -> Modes:
    """Minimise the negative log posterior from each row of ``start`` (``B x P``).

    The modes of the same likelihood under another prior are a start that costs no evaluation.
    A member's value never rises. It leaves the batch when its next step promises less than
    ``tolerance``. Each step reads back twice: who goes on, and whose step was accepted.
    """
    phi = start.phi if isinstance(start, Modes) else start
    n, everyone = likelihood.y.shape[-1], np.arange(len(phi))
    parts = []
    for block in blocks(len(phi), n * max(n, phi.shape[-1]), phi.device):
        members = BatchIndex(everyone[block], phi.device)
        own, own_prior, first = members.of(likelihood), members.of(prior), members.of(start)
        with without_autograd(phi):
            if isinstance(first, Modes):
                penalty, pullback, curvature = own_prior(first.phi)
                value = first.misfit + penalty
                first = replace(
                    first, value=value, prior_gradient=pullback, prior_curvature=curvature
                )
            else:
                phi0 = first.clamp(own_prior.lower, own_prior.upper)
                first = _linearise(own, own(phi0), *own_prior(phi0))
            parts.append(_descend(own, own_prior, first, steps, tolerance))
    return Modes.cat(parts)


def best_modes(
    likelihood: Likelihood,
    prior: Prior,
    starts: Tensor,
    *,
    steps: int = 100,
    tolerance: float = 1e-3,
) -> Modes:
    """The best mode of each of ``G`` fits, from restarts ``c x G x P`` that advance together."""
    copies, G = starts.shape[:2]
    tiled = BatchIndex.tiled(G, copies, starts.device)
    problem = tiled.of(likelihood), tiled.of(prior)
    modes = find_modes(*problem, starts.flatten(0, 1), steps=steps, tolerance=tolerance)
    # Restarts that reach one mode differ by rounding, which must not decide between them.
    values = modes.value.view(copies, G).cpu().numpy()
    first = (values <= values.min(0) + 1e-2).argmax(0)
    return BatchIndex(first * G + np.arange(G), starts.device).of(modes)


def _linearise(likelihood: Likelihood, at: Evaluation, penalty: Tensor, *slopes: Tensor) -> Modes:
    gradient, S = (part.nan_to_num_(0, 0, 0) for part in likelihood.derivatives(at))
    return Modes(at.phi, at.value, at.variance, gradient, S, at.value + penalty, *slopes)


def _descend(
    likelihood: Likelihood, prior: Prior, now: Modes, steps: int, tolerance: float
) -> Modes:
    result, device = now, now.phi.device
    active, damping = np.arange(len(now.phi)), np.full(len(now.phi), _FIRST_DAMPING)
    failures, stretch = np.zeros(len(active), int), np.ones(len(active))
    for _ in range(steps):
        trial, slope = _propose(now, prior, *now.phi.new_tensor(np.array([damping, stretch])))
        promised = slope.cpu().numpy()
        goes_on = (abs(promised) / 2 >= tolerance) & (failures < _RETRIES)
        if not goes_on.any():
            break
        if not goes_on.all():
            result, rest = result.updated(active, now), BatchIndex(np.flatnonzero(goes_on), device)
            likelihood, prior = rest.of(likelihood), rest.of(prior)
            now, trial, promised = rest.of(now), rest.of(trial), promised[goes_on]
            active, failures = active[goes_on], failures[goes_on]
            damping, stretch = damping[goes_on], stretch[goes_on]

        at, penalties = likelihood(trial), prior(trial)
        gain = (now.value - at.value).sub_(penalties[0]).nan_to_num_(-1, 1e30, -1).cpu().numpy()
        accepted = gain > 0
        if accepted.all():
            now = _linearise(likelihood, at, *penalties)
        elif accepted.any():
            moved = BatchIndex(np.flatnonzero(accepted), device)
            rows = _linearise(moved.of(likelihood), moved.of(at), *map(moved.of, penalties))
            now = now.updated(moved.host, rows)
        del at  # The next evaluation can have its memory.
        failures = np.where(accepted, 0, failures + 1)
        eased = np.maximum(damping / 3, _MIN_DAMPING)
        damping = np.where(accepted, eased, np.maximum(5 * damping, _RETRY_DAMPING))
        # The information can misjudge the curvature. A parabola through the gain says how much
        # longer the step should have been, and the next one is stretched by that.
        shortfall = 0.5 / (1 - gain / np.maximum(promised, 1e-300)).clip(0.25, 2)
        stretch = np.where(accepted, (stretch * shortfall).clip(0.5, _MAX_STRETCH), 1)
    return result.updated(active, now)


def _propose(now: Modes, prior: Prior, damping: Tensor, stretch: Tensor) -> tuple[Tensor, Tensor]:
    """The next point, and the gain that the gradient promises for it.

    A parameter that presses against a bound is held there.
    """
    gradient = now.gradient + now.prior_gradient
    free = torch.where(gradient.signbit(), now.phi < prior.upper, now.phi > prior.lower)
    # In logs the true curvature has the gradient on its diagonal, which the information omits.
    diagonal = (now.prior_curvature + damping.unsqueeze(-1)).add_(gradient.abs(), alpha=0.25)
    free = free.to(gradient.dtype)
    step = Curvature(now.information_root * free.unsqueeze(-1), diagonal).solve(gradient * free)
    trial = now.phi - step.mul_(stretch.unsqueeze(-1)).clamp_(-_MAX_MOVE, _MAX_MOVE)
    trial.clamp_(prior.lower, prior.upper)
    return trial, torch.linalg.vecdot(gradient, now.phi - trial)
