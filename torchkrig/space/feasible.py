"""Rows that meet the known constraints, however small a share of the box they are.

A population walks at random while the violation that it may commit is lowered to its median, until
none is left (subset simulation; Au and Beck 2001). Moves along differences of members follow thin
sets. A ``Domain`` finds its population once, and later samples start from the members.

A set with no interior, such as "at most two of these additives", lies on the faces of the box,
where no such walk ends. So if the first one fails, a second one also jumps to the bounds.
"""

import warnings

import numpy as np

from torchkrig.space import design, equalities
from torchkrig.space.coding import Coding
from torchkrig.space.known import KnownConstraints

POPULATION = 256
_DRAWS_PER_MEMBER = 4

_MOST_STAGES = 400
_LEAST_PROGRESS = 1e-3  # A stage that lowers the threshold by less than this share has stalled.
_MOST_STALLS = 12
_VANISHING_THRESHOLD = 1e-10  # A walk that gets so near, but not there, is closing in on a face.
_MOST_BLIND_STALLS = 100  # for a constraint that says only yes or no, and so hints at no direction

_SINGLE_INPUT_SHARE = 0.6  # of the moves; the others go along a difference of two members
_LOG10_STEP_SIZES = (-1.3, 0.3)  # from a twentieth of such a difference to twice it
_DEVIATIONS_PER_STEP = 3  # A move in one input is measured in the population's spread there.
_LEAST_STEP = 1e-9  # lets a population of copies of one row come apart
_STEPS_FROM_A_MEMBER = 3
_JUMPING_SHARE = 0.3  # of the moves of a walk that may jump to the bounds
_MOST_NAMED_OPTIONS = 5  # in a warning


class EmptySet(ValueError):
    """No row was found that the bounds and the known constraints allow."""


def population(coding: Coding, known: KnownConstraints) -> np.ndarray:
    """Find rows that spread over the feasible set, and have every option that it has.

    Args:
        coding: The inputs.
        known: The constraints.

    Returns:
        At least ``POPULATION / 2`` feasible rows, ``n x d``.

    Raises:
        EmptySet: If no feasible row is found.
    """
    members = _spread_over_set(coding, known)
    for j in coding.choices:
        # One option's part of the set may be far smaller than the others'.
        i = coding.columns[j]
        while len(missing := missing_options(coding, members, i)):
            only = coding.conditions.with_parents({**coding.only, i: missing})
            if not all(len(numbers) for numbers in only.values()):
                break
            try:
                part = _spread_over_set(Coding(coding.inputs, coding.notation, {}, only), known)
            except EmptySet:
                break
            members = np.vstack([members, part])
    return members


def missing_options(coding: Coding, X: np.ndarray, i: int) -> np.ndarray:
    """Return the indices of the options of the ``Choice`` at position ``i`` that no row has."""
    options = coding.only.get(i, np.arange(coding.inputs[i].high + 1))
    return np.setdiff1d(options, coding.conditions.filled(X, np.nan)[:, i])


def warn_of_missing_options(coding: Coding, members: np.ndarray) -> None:
    """Name the options for which no feasible row was found, since a search will not try them."""
    for j, choice in coding.choices.items():
        i = coding.columns[j]
        missing = [choice.value(index) for index in missing_options(coding, members, i)]
        if missing:
            named = ", ".join(map(repr, missing[:_MOST_NAMED_OPTIONS]))
            more = " and more" if len(missing) > _MOST_NAMED_OPTIONS else ""
            warnings.warn(
                f"No point that meets known_constraints was found with {named}{more} for "
                f"{coding.label(i)!r}, so the search is unlikely to try that. If that is meant, "
                "drop the option. If not, loosen the constraints.",
                stacklevel=5,
            )


def _spread_over_set(coding: Coding, known: KnownConstraints) -> np.ndarray:
    """Find feasible rows inside the box, or else on its faces. Raise ``EmptySet`` if neither."""
    rng = np.random.default_rng(0)
    V = rng.random((_DRAWS_PER_MEMBER * POPULATION, coding.width))
    try:
        return _simulate(coding, known, design.from_unit_cube(coding, V), jumps=False)
    except EmptySet:
        if not coding.continuous.any():
            raise
    # Each row has its own odds of an input at a bound, and of which bound, to reach every face.
    is_at_bound = (rng.random(V.shape) < rng.random((len(V), 1))) & coding.continuous
    is_upper = rng.random(V.shape) < rng.choice([0, 0.5, 1], size=(len(V), 1))
    on_faces = design.from_unit_cube(coding, np.where(is_at_bound, is_upper, V))
    return _simulate(coding, known, on_faces, jumps=True)


def _simulate(coding: Coding, known: KnownConstraints, draw: np.ndarray, jumps: bool) -> np.ndarray:
    """Run the subset simulation from the rows ``draw``. With ``jumps`` it may jump to bounds."""
    X = equalities.restored(coding, known, draw)
    violations = known.violations(X)
    feasible = ~violations.any(axis=1)
    if not known.has_equalities and not jumps and feasible.sum() >= POPULATION / 2:
        return X[feasible]

    walkers = _Walkers(coding, known, X, _typical_violations(violations))
    steps_per_stage = 4 + coding.width // 4
    steps_to_spread_out = 20 + 6 * coding.width
    threshold = np.inf
    stalls = 0
    for _ in range(_MOST_STAGES):
        previous = threshold
        threshold = walkers.keep_best(previous)
        if threshold == 0:
            walkers.walk(threshold, steps_to_spread_out)
            return walkers.X
        if threshold < _VANISHING_THRESHOLD and not jumps and coding.continuous.any():
            break
        stalled = threshold >= (1 - _LEAST_PROGRESS) * previous
        stalls = stalls + 1 if stalled else 0
        # A constraint that is broken by the same amount everywhere has a scaled violation of 1.
        blind = threshold == 1 and np.ptp(walkers.totals) == 0
        if stalls >= (_MOST_BLIND_STALLS if blind else _MOST_STALLS):
            break
        walkers.walk(threshold, steps_per_stage, jumps)

    closest = walkers.X[[walkers.totals.argmin()]]
    raise EmptySet(
        "The feasible set of known_constraints seems to be empty: no point within bounds was found "
        f"that meets them all. The closest, {coding.notation.point(closest[0])}, is off by "
        f"{known.violations(closest).max():.3g}. Each must hold at <= 0; give an "
        "equality as a LinearConstraint with lb == ub."
    )


def _typical_violations(violations: np.ndarray) -> np.ndarray:
    """Return each constraint's median violation among the rows that break it, or 1 if none does."""
    return np.array(
        [np.median(column[column > 0]) if column.any() else 1 for column in violations.T]
    )


class _Walkers:
    """The population ``X`` of a subset simulation, and the ``totals`` of its scaled violations."""

    def __init__(self, coding: Coding, known: KnownConstraints, X: np.ndarray, scales: np.ndarray):
        self._coding = coding
        self._known = known
        self._scales = scales
        self._rng = np.random.default_rng(0)
        self.X = X
        self.totals = self._total_violations(X)

    def _total_violations(self, X: np.ndarray) -> np.ndarray:
        """Sum each row's violations, each in units of that constraint's typical one."""
        with np.errstate(over="ignore"):
            return (self._known.violations(X) / self._scales).sum(axis=1)

    def keep_best(self, threshold: float) -> float:
        """Refill the population with copies of its best members, and return their worst total."""
        best = np.argsort(self.totals, kind="stable")[: POPULATION // 2]
        median = self.totals[best[-1]]
        # Where most are tied at the last threshold, as on a plateau, go on from the better ones.
        below_median = best[self.totals[best] < median]
        if median >= threshold and len(below_median):
            best = below_median
        worst_total = self.totals[best[-1]]

        copies = np.resize(best, POPULATION)
        self.X = self.X[copies]
        self.totals = self.totals[copies]
        return worst_total

    def walk(self, threshold: float, steps: int, jumps: bool = False) -> None:
        """Take random steps, refusing each that would raise a total above the ``threshold``."""
        for _ in range(steps):
            proposed = _random_step(self._coding, self._known, self.X, self._rng)
            if jumps:
                is_jumping = self._rng.random((len(proposed), 1)) < _JUMPING_SHARE
                jumped = _jump_to_bound(self._coding, self._known, self.X, self._rng)
                proposed = np.where(is_jumping, jumped, proposed)
            totals = self._total_violations(proposed)
            accepted = totals <= threshold
            self.X[accepted] = proposed[accepted]
            self.totals[accepted] = totals[accepted]


def walked(
    coding: Coding,
    known: KnownConstraints,
    members: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw feasible rows, each by a short random walk from a member of the population.

    Args:
        coding: The inputs.
        known: The constraints.
        members: Feasible rows, as ``population`` returns them.
        count: The number of rows to draw.
        rng: The source of randomness.

    Returns:
        Feasible rows, ``count x d``.
    """
    X = members[rng.integers(len(members), size=count)]
    if not count:
        return X
    for _ in range(_STEPS_FROM_A_MEMBER):
        proposed = _random_step(coding, known, X, rng)
        X = np.where(known.hold(proposed)[:, None], proposed, X)
    return X


def _random_step(
    coding: Coding, known: KnownConstraints, X: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Propose a symmetric move of each row: in one input, or along a difference of two rows.

    A row that would leave the bounds stays where it is.
    """
    n = len(X)
    U = coding.encode(X)
    columns = rng.integers(coding.width, size=n)
    differences = (U[rng.permutation(n)] - U[rng.permutation(n)]) * coding.ordered
    in_one_input = rng.random(n) < _SINGLE_INPUT_SHARE
    sizes = 10 ** rng.uniform(*_LOG10_STEP_SIZES, size=n)

    shifts = np.where(in_one_input[:, None], 0, differences * sizes[:, None])
    deviations = U.std(axis=0)[columns] * _DEVIATIONS_PER_STEP * sizes + _LEAST_STEP
    in_one_real_input = in_one_input & coding.continuous[columns]
    shifts[np.arange(n), columns] += in_one_real_input * deviations * rng.normal(size=n)
    shifted = U + shifts
    inside = _between(shifted, *coding.everywhere)
    proposed = coding.decode(shifted)

    for j, spec in coding.discrete.items():
        i = coding.columns[j]
        rows = in_one_input & (columns == j)
        strides = rng.choice(spec.strides(), size=rows.sum())
        proposed[rows, i] = spec.moved(X[rows, i], strides)

    if known.has_equalities:
        moved_inputs = coding.columns[columns][:, None]
        compensating = equalities.compensating_inputs(coding, known, moved_inputs, rng)
        may_move = np.where(in_one_input[:, None], compensating, True)
        may_move &= equalities.adjustable_inputs(coding, known)
        proposed = known.project(proposed, may_move * (coding.high - coding.low))
        inside &= _between(proposed, coding.low, coding.high)
    return np.where(inside[:, None], coding.snap(proposed), X)


def _jump_to_bound(
    coding: Coding, known: KnownConstraints, X: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Move one real input of each row to a bound, and restore any equalities with those inside."""
    n = len(X)
    inputs = rng.choice(coding.columns[coding.continuous], size=n)
    jumped = X.copy()
    is_upper = rng.random(n) < 0.5
    jumped[np.arange(n), inputs] = np.where(is_upper, coding.high[inputs], coding.low[inputs])
    is_at_bound = (jumped <= coding.low) | (jumped >= coding.high)
    return equalities.restored(coding, known, coding.snap(jumped), held=is_at_bound)


def _between(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return a mask of the points that lie between the two corners in every column."""
    return np.asarray(((low <= points) & (points <= high)).all(axis=1))
