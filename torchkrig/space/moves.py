"""Allowed rows near given ones, for local searches. The methods of ``Space`` document these."""

import numpy as np

from torchkrig.space import box, equalities
from torchkrig.space.coding import Region
from torchkrig.space.domain import Domain

_CHANGED_DISCRETE_INPUTS = 3  # of a neighbour: up to about this many
_MOST_STEPS = 256  # from one row
_NUDGES_TOWARDS_MEMBERS = 16
_LONGEST_NUDGE = 1.9  # times the distance that was asked for, after any equalities are restored
_TINY = 1e-300  # keeps a direction of length 0 from dividing by 0


def neighbours(
    domain: Domain, X: np.ndarray, count: int, region: Region, rng: np.random.Generator
) -> np.ndarray:
    """Return up to ``count`` random perturbations of the rows ``X``, of widely varying size."""
    starts = box.picked(domain.encode(X.clip(domain.low, domain.high)), count, rng)
    sizes = box.move_sizes(count, domain.width, rng)
    shifts = box.moves(region, sizes, rng) * domain.ordered
    if domain.population is not None:
        # In a small feasible set only moves towards its members stay inside, so make half such.
        members = domain.population[rng.integers(len(domain.population), size=count)]
        towards_members = (domain.encode(members) - starts) * sizes * domain.ordered
        shifts[::2] = towards_members[::2]
        # The set may lie on a face of the box, so keep half of the others on their faces.
        shifts[1::4] *= ~domain.on_faces(domain.decode(starts[1::4]))
    # An input that is inactive at the start keeps its shift, in case a discrete move wakes it.
    near = domain.rounded_to_inputs(domain.unrounded((starts + shifts).clip(*region)))

    if domain.discrete:
        _change_discrete_inputs(domain, near, rng)
        near = domain.settled(near)
        near = near[domain.within(near, region)]
    return domain.valid(near)


def _change_discrete_inputs(domain: Domain, X: np.ndarray, rng: np.random.Generator) -> None:
    """Move a few discrete inputs of each row, in place: to an adjacent value, or to any option."""
    count = len(X)
    expected_changes = rng.uniform(0, _CHANGED_DISCRETE_INPUTS, size=(count, 1))
    changed = rng.random((count, domain.width)) < expected_changes / len(domain.discrete)
    for j, spec in domain.discrete.items():
        i = domain.columns[j]
        strides = spec.strides() if j in domain.choices else [-1, 1]
        X[:, i] = spec.moved(X[:, i], changed[:, j] * rng.choice(strides, size=count))


def steps(
    domain: Domain, X: np.ndarray, region: Region, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows one discrete move from ``X``, the row each came from, and the input moved."""
    inputs, destinations = _discrete_moves(domain, X)
    tried = rng.permutation(len(inputs))[:_MOST_STEPS]
    inputs = inputs[tried]
    destinations = destinations[:, tried]

    is_active = domain.conditions.active(X)
    origins, moves = np.nonzero((destinations != X[:, inputs]) & is_active[:, inputs])
    moved_inputs = inputs[moves]
    near = X[origins]
    near[np.arange(len(near)), moved_inputs] = destinations[origins, moves]
    near = domain.settled(near)

    known = domain.known
    if known is not None and known.has_equalities:
        compensating = equalities.compensating_inputs(domain, known, moved_inputs[:, None], rng)
        near = equalities.restored(domain, known, near, held=~compensating)
    allowed = domain.within(near, region)
    if known is not None:
        allowed[allowed] = known.hold(near[allowed])
    return near[allowed], origins[allowed], moved_inputs[allowed]


def _discrete_moves(domain: Domain, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the ``k`` strides of all the discrete inputs.

    Returns:
        The input that each one moves, ``k``, and its new value in each row of ``X``, ``n x k``.
    """
    inputs = []
    destinations = []
    for j, spec in domain.discrete.items():
        i = domain.columns[j]
        strides = spec.strides()
        inputs.append(np.full(len(strides), i))
        destinations.append(spec.moved(X[:, [i]], strides))
    return np.concatenate(inputs), np.hstack(destinations)


def nudge(domain: Domain, x: np.ndarray, distance: float) -> np.ndarray | None:
    """Return an allowed row about ``distance`` from ``x`` in the codes, if one is found."""
    if domain.listing is not None or not domain.continuous.any():
        return None
    u = domain.encode(x.clip(domain.low, domain.high))
    axes = np.eye(domain.width)[domain.continuous]
    towards_centre = axes * np.where(u < 0.5, 1, -1)
    directions = np.vstack([towards_centre, -axes])
    if domain.population is not None:
        members = domain.encode(domain.population[:_NUDGES_TOWARDS_MEMBERS])
        directions = np.vstack([directions, (members - u) * domain.continuous])

    lengths = np.linalg.norm(directions, axis=1, keepdims=True).clip(min=_TINY)
    X = domain.valid(domain.decode(u + distance * directions / lengths))
    gaps = domain.distances(X, x[None])[:, 0]
    nudged = X[(gaps > 0) & (gaps < _LONGEST_NUDGE * distance)]
    return nudged[0] if len(nudged) else None
