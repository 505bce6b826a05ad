"""Climbing a criterion along the real inputs, inside the known constraints, by SciPy's SLSQP."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from torchkrig.space.coding import Region
from torchkrig.space.space import Space

_STEPS = 20
_FIRST_STEP = 0.05  # of the region's diagonal
_TOLERANCE = 1e-3  # in the criterion's units
_MARGIN = 1e-9  # in codes, so that rounding does not break a constraint that is active
_LEAST_DIFFERENCE = 1e-7  # in codes, for the constraints' finite differences
# SLSQP may end a little outside. These shares of the way back to the start are tried in turn.
_RETREATS = np.r_[0, 10.0 ** np.arange(-7, 0), 0.3, 0.6]

WithGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Maps a code to the criterion's value and gradient."""


@dataclass(frozen=True)
class _RealInputs:
    """The points that differ from the row ``x`` only in some real inputs, with codes ``z``."""

    space: Space
    x: np.ndarray
    is_free: np.ndarray  # a mask of their columns in the codes

    def codes(self, Z: np.ndarray) -> np.ndarray:
        """The whole codes of the points ``N x reals``."""
        codes = np.tile(self.space.encode(self.x), (len(Z), 1))
        codes[:, self.is_free] = Z
        return codes

    def constraints(self, Z: np.ndarray) -> np.ndarray:
        """The inequalities and then the equalities at each point, with SciPy's sign."""
        known = self.space.known
        assert known is not None
        reals = self.space.columns[self.is_free]
        X = np.tile(self.x, (len(Z), 1))
        within_bounds = self.space.unrounded(self.codes(Z)).clip(self.space.low, self.space.high)
        X[:, reals] = within_bounds[:, reals]
        return np.hstack([-known.inequalities(X), known.equalities(X)])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """That of the ``constraints``, by differences towards the middle of the box."""
        size = max(_LEAST_DIFFERENCE, 30 * self.space.notation.precision**0.75)
        steps = np.where(z < 0.5, size, -size)
        values = self.constraints(np.vstack([z, z + np.diag(steps)]))
        slopes = (values[1:] - values[0]) / steps[:, None]
        return slopes.clip(-1e100, 1e100).T


def _scaled_constraints(reals: _RealInputs, start: np.ndarray) -> list[dict[str, Any]]:
    """The known constraints as SLSQP takes them, each with a gradient of length 1 at the start."""
    space = reals.space
    assert space.known is not None
    lengths = np.linalg.norm(reals.jacobian(start), axis=1)
    can_move = lengths > 0
    scale = np.where(can_move, lengths, 1)
    is_equality = np.arange(len(lengths)) >= len(lengths) - len(space.known.A)
    margin = max(_MARGIN, 8 * space.notation.precision) * (can_move & ~is_equality)

    def block(kind: str, rows: np.ndarray) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: (reals.constraints(z[None])[0] / scale - margin)[rows],
            "jac": lambda z: (reals.jacobian(z) / scale[:, None])[rows],
        }

    kinds = {"ineq": ~is_equality, "eq": is_equality & can_move}
    return [block(kind, rows) for kind, rows in kinds.items() if rows.any()]


def climb_within(
    criterion: WithGradient, space: Space, region: Region, x: np.ndarray
) -> np.ndarray:
    """A valid row of the region that lies uphill of the valid row ``x``, or else ``x``."""
    is_real = space.continuous & space.active_columns(x)
    end = _climb(criterion, region, _RealInputs(space, x, is_real))
    is_on_face = is_real & space.on_faces(x)
    if is_on_face.any() and not space.is_new(end[None], x[None])[0]:
        # A feasible set that lies on a face leaves SLSQP no room across it.
        return _climb(criterion, region, _RealInputs(space, x, is_real & ~is_on_face))
    return end


def _climb(criterion: WithGradient, region: Region, reals: _RealInputs) -> np.ndarray:
    """Run SLSQP along some real inputs of a row, and return a valid row near its end."""
    space = reals.space
    x = reals.x
    is_real = reals.is_free
    if not is_real.any():
        return x
    code = space.encode(x)
    start = code[is_real]

    # SLSQP's first step is the gradient itself, so the criterion is scaled to suit.
    diagonal = np.linalg.norm((region.high - region.low)[is_real])
    steepness = np.linalg.norm(criterion(code)[1][is_real])
    gain = _FIRST_STEP * diagonal / max(steepness, 1e-12)

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = criterion(reals.codes(z[None])[0])
        return -gain * value, np.nan_to_num(-gain * gradient[is_real])

    solution = scipy.optimize.minimize(
        loss,
        start,
        jac=True,
        method="SLSQP",
        bounds=np.transpose(region)[is_real],
        constraints=_scaled_constraints(reals, start),
        options={"maxiter": _STEPS, "ftol": _TOLERANCE * gain},
    )
    end = np.nan_to_num(solution.x)
    retreats = end + _RETREATS[:, None] * (start - end)
    valid = space.valid(space.decode(reals.codes(retreats)))
    return valid[0] if len(valid) else x
