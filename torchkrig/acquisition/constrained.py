"""Climbing a criterion along the real inputs, inside the known constraints."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from torchkrig.space.coding import Region
from torchkrig.space.space import Space

_STEPS = 20
_MARGIN = 1e-9  # in codes, so that rounding does not break a constraint that is active


def climb_within(
    slopes: Callable[[np.ndarray], tuple[float, np.ndarray]],
    space: Space,
    region: Region,
    x: np.ndarray,
) -> np.ndarray:
    """A valid row uphill of the valid ``x``, by SLSQP. ``slopes`` gives value and gradient."""
    known, u, free = space.known, space.encode(x), space.continuous
    assert known is not None
    delta = max(1e-7, 30 * space.notation.precision**0.75)

    def codes(Z: np.ndarray) -> np.ndarray:
        U = np.tile(u, (len(Z), 1))
        U[:, free] = Z
        return U

    def limits(Z: np.ndarray) -> np.ndarray:
        """The inequalities and then the equalities, with SciPy's sign."""
        X = np.tile(x, (len(Z), 1))
        X[:, space.columns[free]] = space.unrounded(codes(Z))[:, space.columns[free]]
        return np.hstack([-known.inequalities(X), X @ known.A.T - known.b])

    def jacobian(z: np.ndarray) -> np.ndarray:
        steps = np.where(z < 0.5, delta, -delta)
        values = limits(np.vstack([z, z + np.diag(steps)]))
        return ((values[1:] - values[0]) / steps[:, None]).clip(-1e100, 1e100).T

    # SLSQP expects numbers of about 1, and its first step is the gradient itself.
    sizes = np.linalg.norm(jacobian(u[free]), axis=1)
    equal = np.arange(len(sizes)) >= len(sizes) - len(known.A)
    reach = np.linalg.norm((region.high - region.low)[free])
    gain = 0.05 * reach / max(np.linalg.norm(slopes(u)[1][free]), 1e-12)
    margin = max(_MARGIN, 8 * space.notation.precision)

    def constraint(kind: str, rows: np.ndarray, margin: float) -> dict[str, object]:
        scale = np.where(sizes > 0, sizes, 1)[rows]
        return {
            "type": kind,
            "fun": lambda z: limits(z[None])[0, rows] / scale - margin * (sizes[rows] > 0),
            "jac": lambda z: jacobian(z)[rows] / scale[:, None],
        }

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = slopes(codes(z[None])[0])
        return -gain * value, np.nan_to_num(-gain * gradient[free])

    kinds = ("ineq", ~equal, margin), ("eq", equal & (sizes > 0), 0.0)
    found = scipy.optimize.minimize(
        loss,
        u[free],
        jac=True,
        method="SLSQP",
        bounds=np.transpose(region)[free],
        constraints=[constraint(*kind) for kind in kinds if kind[1].any()],
        options={"maxiter": _STEPS, "ftol": 1e-3 * gain},
    ).x
    # It may end a little outside, so go back towards the start until it is not.
    back = np.r_[0, 10.0 ** np.arange(-7, 0), 0.3, 0.6][:, None]
    ways = np.nan_to_num(found) + back * (u[free] - np.nan_to_num(found))
    return next(iter(space.valid(space.decode(codes(ways)))), x)
