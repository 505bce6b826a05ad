"""Damped Newton descent to the posterior modes of a batch of fits.

A method supplies a ``Likelihood``, a ``Prior`` and starting points, and gets ``Modes`` back. The
Hessian is approximated by the likelihood's average information plus the prior's curvature. The
``B`` members of a batch step together, but each has its damping and stops when it has converged.
"""

import math
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.likelihood import Evaluation, Likelihood
from torchkrig.core.linalg import add_diagonal_, blocks, without_autograd
from torchkrig.core.parameters import Prior
from torchkrig.core.transfer import upload_like

_MAX_MOVE = 2.0  # of any one parameter in a step
_MAX_REJECTIONS = 6  # in a row, after which a member stops

# The damping is added to the Hessian's diagonal, as in the Levenberg-Marquardt method.
_FIRST_DAMPING = 0.1
_MIN_DAMPING = 1e-4
_MIN_DAMPING_AFTER_REJECTION = 0.1
_DAMPING_DECREASE = 3
_DAMPING_INCREASE = 5

# The step size multiplies the Newton step. Its range bounds its change in one step as well.
_MIN_STEP_SIZE = 0.5
_MAX_STEP_SIZE = 2.0

# In logs the true Hessian has the gradient on its diagonal, which the information omits. This
# share of the gradient's magnitude stands in for it.
_GRADIENT_SHARE = 0.25

_MIN_PRIOR_CURVATURE = 1e-4  # gives a flat prior a proper Laplace approximation
_SAME_MODE = 1e-2  # restarts whose values are this close are taken to have tied
_HUGE_GAIN = 1e30  # stands for an infinite gain, from a start that could not be factorised
_TINY_GAIN = 1e-150  # keeps a division by the predicted gain finite


class Curvature:
    """The matrix ``H = SSᵀ + diag(D)``, factorised.

    It is scaled by ``D^-1/2`` on both sides, so the matrix that is factorised has no eigenvalue
    below 1, and float64 keeps that so. With more parameters than columns of ``S`` it works through
    Woodbury's identity, in O(n²P).

    Args:
        S: A root of the information, ``B x P x n``.
        D: A positive diagonal, ``B x P``.
    """

    def __init__(self, S: Tensor, D: Tensor):
        self._scale = D.double().rsqrt().unsqueeze(-1)
        self._S = S.double() * self._scale
        self._woodbury = S.shape[-2] > S.shape[-1]
        gram = self._S.mT.bmm(self._S) if self._woodbury else self._S.bmm(self._S.mT)
        add_diagonal_(gram, 1.0)
        self._L = torch.linalg.cholesky_ex(gram.mT).L

    def _cholesky_solve(self, b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._L, b, upper=False)
        return torch.linalg.solve_triangular(self._L.mT, half, upper=True)

    def _solve_scaled(self, scaled: Tensor) -> Tensor:
        """Return ``H⁻¹b``, given the columns ``D^-1/2 b``, ``B x P x r``."""
        if self._woodbury:
            solution = scaled - self._S @ self._cholesky_solve(self._S.mT @ scaled)
        else:
            solution = self._cholesky_solve(scaled)
        return self._scale * solution

    def solve(self, b: Tensor) -> Tensor:
        """Return ``H⁻¹b``. Both it and ``b`` are ``B x P``."""
        solution = self._solve_scaled(self._scale * b.unsqueeze(-1))
        return solution.squeeze(-1).to(b.dtype)

    def logdet(self) -> Tensor:
        """Return ``log det H``, of shape ``B``."""
        pivots = self._L.diagonal(dim1=-2, dim2=-1)
        log_pivots = pivots.log().sum(dim=-1)
        log_scales = self._scale.log().sum(dim=(-2, -1))
        return 2 * (log_pivots - log_scales)

    def covariance_root(self) -> Tensor:
        """Return ``R``, ``B x P x P``, with ``RᵀR = H⁻¹``. It costs O(P³)."""
        eye = torch.eye(self._S.shape[-2], dtype=self._S.dtype, device=self._S.device)
        covariance = self._solve_scaled(self._scale * eye)
        return torch.linalg.cholesky_ex(covariance).L.mT

    def sample(self, normals: Tensor) -> Tensor:
        """Draw from ``N(0, H⁻¹)``, by solving with a draw from ``N(0, H)``.

        Args:
            normals: Standard normal numbers for ``r`` draws, ``B x r x (P + n)``.

        Returns:
            The draws, ``B x r x P``.
        """
        P, n = self._S.shape[-2:]
        for_diagonal, for_root = normals.double().mT.split([P, n], dim=-2)
        draws = self._solve_scaled(for_diagonal + self._S @ for_root)
        return draws.mT.to(normals.dtype)


@dataclass(frozen=True)
class Modes:
    """The parameters of each member, with the likelihood's and the prior's derivatives there.

    Attributes:
        phi: The parameters, ``B x P``.
        misfit: The negative log-likelihood, ``B``.
        variance: The process variance ``σ²``, ``B``.
        gradient: The gradient of the misfit, ``B x P``.
        information_root: ``S``, ``B x P x (n + k)``, where the average information is ``SSᵀ``.
        value: The misfit plus the negative log prior, ``B``. This is what is minimised.
        prior_gradient: The gradient of the negative log prior, ``B x P``.
        prior_curvature: The diagonal of its Hessian, ``B x P``.
    """

    phi: Tensor
    misfit: Tensor
    variance: Tensor
    gradient: Tensor
    information_root: Tensor
    value: Tensor
    prior_gradient: Tensor
    prior_curvature: Tensor

    def curvature(self) -> Curvature:
        """Return the precision of the Laplace approximation."""
        diagonal = self.prior_curvature.clamp_min(_MIN_PRIOR_CURVATURE)
        return Curvature(self.information_root, diagonal)

    def log_evidence(self) -> Tensor:
        """Return the Laplace approximation of the log marginal likelihood, of shape ``B``."""
        P = self.phi.shape[-1]
        log_volume = 0.5 * (P * math.log(2 * math.pi) - self.curvature().logdet())
        evidence = log_volume.to(self.value.dtype) - self.value
        return evidence.nan_to_num(nan=-math.inf, neginf=-math.inf)

    def tensors(self) -> list[Tensor]:
        """Return the fields, in order."""
        return [getattr(self, field.name) for field in fields(self)]

    def updated(self, members: np.ndarray, rows: "Modes") -> "Modes":
        """Replace some members, and leave this batch as it is.

        Args:
            members: The indices of the members to replace, in ascending order.
            rows: Their replacements, one for each index.

        Returns:
            All ``B`` members, after the replacement.
        """
        if len(members) == len(self.phi):
            return rows
        index = BatchIndex(members, self.phi.device).on_device
        pairs = zip(self.tensors(), rows.tensors(), strict=True)
        merged = [old.index_copy(0, index, new) for old, new in pairs]
        return Modes(*merged)

    @staticmethod
    def cat(parts: "list[Modes]") -> "Modes":
        """Join several batches into one, in new tensors."""
        tensors = [part.tensors() for part in parts]
        joined = [torch.cat(field) for field in zip(*tensors, strict=True)]
        return Modes(*joined)


def find_modes(
    likelihood: Likelihood,
    prior: Prior,
    start: Tensor | Modes,
    *,
    steps: int = 100,
    tolerance: float = 1e-3,
) -> Modes:
    """Minimise the negative log posterior of each of ``B`` fits. No member's value ever rises.

    Args:
        likelihood: The likelihood of the fits.
        prior: The prior of their parameters, with its bounds.
        start: The first parameters, ``B x P``. The modes of the same likelihood under another
            prior are a start that costs no evaluation.
        steps: The most steps that a member tries.
        tolerance: A member stops when its next step is predicted to gain less than this.

    Returns:
        Where each member stopped.
    """
    phi = start.phi if isinstance(start, Modes) else start
    B, P = phi.shape
    n = likelihood.y.shape[-1]
    indices = np.arange(B)
    parts = []
    for block in blocks(B, n * max(n, P), phi.device):
        members = BatchIndex(indices[block], phi.device)
        block_likelihood = members.of(likelihood)
        block_prior = members.of(prior)
        block_start = members.of(start)
        with without_autograd(phi):
            first = _first_iterate(block_likelihood, block_prior, block_start)
            parts.append(_descend(block_likelihood, block_prior, first, steps, tolerance))
    return Modes.cat(parts)


def best_modes(
    likelihood: Likelihood,
    prior: Prior,
    starts: Tensor,
    *,
    steps: int = 100,
    tolerance: float = 1e-3,
) -> Modes:
    """Find the best mode of each of ``B`` fits, from restarts that advance together.

    Args:
        likelihood: The likelihood of the fits.
        prior: The prior of their parameters, with its bounds.
        starts: The first parameters, ``restarts x B x P``.
        steps: The most steps that a restart tries.
        tolerance: A restart stops when its next step is predicted to gain less than this.

    Returns:
        The best mode of each fit. Of restarts that tie, the first is taken.
    """
    restarts, B = starts.shape[:2]
    tiled = BatchIndex.tiled(B, restarts, starts.device)
    modes = find_modes(
        tiled.of(likelihood),
        tiled.of(prior),
        starts.flatten(0, 1),
        steps=steps,
        tolerance=tolerance,
    )
    # Restarts that reach one mode differ by rounding, which must not decide between them.
    values = modes.value.view(restarts, B).cpu().numpy()
    is_best = values <= values.min(axis=0) + _SAME_MODE
    first_best = is_best.argmax(axis=0)
    return BatchIndex(first_best * B + np.arange(B), starts.device).of(modes)


def _first_iterate(likelihood: Likelihood, prior: Prior, start: Tensor | Modes) -> Modes:
    """Evaluate what is not yet known at ``start``: only the prior, if it is a set of modes."""
    if isinstance(start, Modes):
        penalty, gradient, curvature = prior(start.phi)
        value = start.misfit + penalty
        return replace(start, value=value, prior_gradient=gradient, prior_curvature=curvature)
    phi = start.clamp(prior.lower, prior.upper)
    return _differentiate(likelihood, likelihood(phi), *prior(phi))


def _differentiate(
    likelihood: Likelihood,
    evaluation: Evaluation,
    penalty: Tensor,
    prior_gradient: Tensor,
    prior_curvature: Tensor,
) -> Modes:
    """Complete an evaluation with its derivatives. ``penalty`` is the negative log prior."""
    gradient, information_root = likelihood.derivatives(evaluation)
    return Modes(
        phi=evaluation.phi,
        misfit=evaluation.value,
        variance=evaluation.variance,
        gradient=gradient.nan_to_num_(nan=0, posinf=0, neginf=0),
        information_root=information_root.nan_to_num_(nan=0, posinf=0, neginf=0),
        value=evaluation.value + penalty,
        prior_gradient=prior_gradient,
        prior_curvature=prior_curvature,
    )


@dataclass(frozen=True)
class _StepControl:
    """How far each member steps next. The arrays are on the host, and of shape ``B``."""

    damping: np.ndarray
    step_size: np.ndarray
    rejections: np.ndarray  # since the last accepted step

    @classmethod
    def initial(cls, members: int) -> "_StepControl":
        return cls(
            damping=np.full(members, _FIRST_DAMPING),
            step_size=np.ones(members),
            rejections=np.zeros(members, dtype=int),
        )

    def after(self, gain: np.ndarray, linear_gain: np.ndarray) -> "_StepControl":
        """Adapt to a step that gained ``gain`` where the gradient predicted ``linear_gain``."""
        accepted = gain > 0
        less_damping = np.maximum(self.damping / _DAMPING_DECREASE, _MIN_DAMPING)
        more_damping = np.maximum(self.damping * _DAMPING_INCREASE, _MIN_DAMPING_AFTER_REJECTION)

        # The information can misjudge the curvature. The parabola that fits both gains has its
        # minimum at 1 / (2 shortfall) times the step, and the next step is scaled by that.
        shortfall = 1 - gain / np.maximum(linear_gain, _TINY_GAIN)
        correction = 0.5 / np.maximum(shortfall, 0.5 / _MAX_STEP_SIZE)
        step_size = (self.step_size * correction).clip(_MIN_STEP_SIZE, _MAX_STEP_SIZE)
        return _StepControl(
            damping=np.where(accepted, less_damping, more_damping),
            step_size=np.where(accepted, step_size, 1),
            rejections=np.where(accepted, 0, self.rejections + 1),
        )


def _descend(
    likelihood: Likelihood, prior: Prior, current: Modes, steps: int, tolerance: float
) -> Modes:
    """Step from ``current`` until every member has stopped. One that stops leaves the batch.

    Each step reads from the device twice: to see who goes on, and whose step was accepted.
    """
    result = current
    active = np.arange(len(current.phi))
    control = _StepControl.initial(len(active))
    for _ in range(steps):
        proposal, predicted = _propose(current, prior, control)
        linear_gain = predicted.cpu().numpy()
        # On a quadratic, a Newton step gains half of what the gradient predicts.
        worthwhile = abs(linear_gain) / 2 >= tolerance
        goes_on = worthwhile & (control.rejections < _MAX_REJECTIONS)
        if not goes_on.any():
            break
        if not goes_on.all():
            result = result.updated(active, current)
            remaining = BatchIndex(np.flatnonzero(goes_on), current.phi.device)
            likelihood = remaining.of(likelihood)
            prior = remaining.of(prior)
            current = remaining.of(current)
            control = remaining.of(control)
            proposal = remaining.of(proposal)
            linear_gain = linear_gain[goes_on]
            active = active[goes_on]

        current, gain = _move_if_better(likelihood, prior, current, proposal)
        control = control.after(gain, linear_gain)
    return result.updated(active, current)


def _propose(current: Modes, prior: Prior, control: _StepControl) -> tuple[Tensor, Tensor]:
    """Return the next parameters, ``B x P``, and the gain that the gradient predicts, ``B``."""
    # One array makes one transfer to the device.
    damping, step_size = upload_like(np.array([control.damping, control.step_size]), current.phi)
    gradient = current.gradient + current.prior_gradient

    # A parameter that presses against a bound is held there.
    can_rise = current.phi < prior.upper
    can_fall = current.phi > prior.lower
    free = torch.where(gradient.signbit(), can_rise, can_fall).to(gradient.dtype)

    diagonal = current.prior_curvature + damping.unsqueeze(-1)
    diagonal.add_(gradient.abs(), alpha=_GRADIENT_SHARE)
    hessian = Curvature(current.information_root * free.unsqueeze(-1), diagonal)
    step = hessian.solve(gradient * free)
    step.mul_(step_size.unsqueeze(-1)).clamp_(-_MAX_MOVE, _MAX_MOVE)

    proposal = (current.phi - step).clamp_(prior.lower, prior.upper)
    return proposal, torch.linalg.vecdot(gradient, current.phi - proposal)


def _move_if_better(
    likelihood: Likelihood, prior: Prior, current: Modes, proposal: Tensor
) -> tuple[Modes, np.ndarray]:
    """Move the members whose ``proposal`` has a lower value. Also return each one's gain, ``B``.

    Derivatives are computed only for the members that move.
    """
    evaluation = likelihood(proposal)
    penalty, prior_gradient, prior_curvature = prior(proposal)
    decrease = (current.value - evaluation.value).sub_(penalty)
    # A proposal that could not be evaluated counts as a loss.
    gain = decrease.nan_to_num_(nan=-1, posinf=_HUGE_GAIN, neginf=-1).cpu().numpy()
    accepted = gain > 0
    if accepted.all():
        moved = _differentiate(likelihood, evaluation, penalty, prior_gradient, prior_curvature)
        return moved, gain
    if not accepted.any():
        return current, gain
    movers = BatchIndex(np.flatnonzero(accepted), proposal.device)
    moved = _differentiate(
        movers.of(likelihood),
        movers.of(evaluation),
        movers.of(penalty),
        movers.of(prior_gradient),
        movers.of(prior_curvature),
    )
    return current.updated(movers.on_host, moved), gain
