"""Where a search may look, and every way of sampling that. All points here are valid rows."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from torchkrig.data.points import Notation
from torchkrig.space import design, feasible, inputs
from torchkrig.space.coding import Coding, Region
from torchkrig.space.inputs import Choice, Input, Real
from torchkrig.space.known import Constraint, KnownConstraints

_LISTED = 20_000  # A space with no more points than this is enumerated.
_POOL = 2_000
_MOVED_INPUTS, _LEAPING_INPUTS = 20, 3
_MOST_STEPS = 256
_TOO_CLOSE = 1e-6


class UsedUp(RuntimeError):
    """Every point has been evaluated or is pending."""


class Space(Coding):
    """The inputs, less what ``constraints`` rule out; with ``candidates``, only those rows.

    ``listing`` has all its rows, if they are a table or few. ``inferred`` says that the inputs
    were read off the table, and so are no limits of the user's.
    """

    def __init__(
        self,
        kinds: Sequence[Input],
        notation: Notation,
        constraints: Constraint | Sequence[Constraint] | None = None,
        candidates: np.ndarray | None = None,
        inferred: bool = False,
    ):
        options = {i: own.options for i, own in enumerate(kinds) if isinstance(own, Choice)}
        values = {i: own.value for i, own in enumerate(kinds) if not isinstance(own, Real)}
        super().__init__(kinds, notation.with_values(options, values), {})
        self.constraints, self.candidates, self.inferred = constraints, candidates, inferred
        self.known: KnownConstraints | None = None
        if constraints is not None and constraints != []:
            sizes = np.maximum(abs(self.low), abs(self.high))
            self.known = KnownConstraints(
                constraints, self.notation.point, sizes, notation.precision
            )
        self.listing, self._feasible = self._list(), None
        if self.listing is not None and not len(self.listing):
            what = (
                "point within bounds"
                if candidates is None
                else "row of candidates is within bounds and"
            )
            raise ValueError(
                f"The feasible set is empty: no {what} meets known_constraints. Loosen them."
            )
        if self.known is not None and self.listing is None:
            V = np.random.default_rng(0).random((4 * feasible.POPULATION, self.width))
            self._feasible = feasible.population(self, self.known, design.spread(self, V))

    def _list(self) -> np.ndarray | None:
        rows, counts = self.candidates, [own.count for own in self.discrete.values()]
        if rows is None and not self.continuous.any() and math.prod(counts) <= _LISTED:
            rows = np.tile(self.low, (math.prod(counts), 1))
            for (j, own), index in zip(self.discrete.items(), np.indices(counts), strict=True):
                rows[:, self.columns[j]] = own.at(index.ravel())
        if rows is None:
            return None
        blocks = np.array_split(rows, 1 + len(rows) // _LISTED)
        valid = np.concatenate([self.contains(block) for block in blocks])
        return rows if valid.all() else rows[valid]

    def stored(self, whole: bool) -> dict[str, Any]:
        """As plain data: the inputs and, if ``whole``, what else limits a search."""
        limits = {"constraints": self.constraints, "candidates": self.candidates} if whole else {}
        bounds = [inputs.stored(own) for own in self.inputs]
        seen = [(own.low, own.high) for own in self.seen.values()]
        return (
            {
                "bounds": bounds,
                "inferred": self.inferred,
                "seen": dict(zip(self.seen, seen, strict=True)),
            }
            | self.notation.stored()
            | limits
        )

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        """Undo ``stored``."""
        kinds = [inputs.restore(own) for own in stored["bounds"]]
        notation = Notation(len(kinds), stored["names"], stored["like"], stored.get("labels"))
        limits = stored.get("constraints"), stored.get("candidates")
        space = cls(kinds, notation, *limits, stored.get("inferred", False))
        return space._with({i: Real(*ends) for i, ends in stored.get("seen", {}).items()})

    def seeing(self, X: np.ndarray) -> Self:
        """With a column of the codes for each fixed input that has other values in ``X``."""
        fixed = np.flatnonzero(self.low == self.high)
        values = np.vstack([X[:, fixed], self.low[fixed]])
        varied = np.ptp(values, axis=0) > (1e-7 + self.notation.precision) * abs(values[-1])
        seen = {
            int(i): Real(own.min(), own.max())
            for i, own in zip(fixed[varied], values.T[varied], strict=True)
        }
        return self._with(seen)

    def _with(self, seen: dict[int, Real]) -> Self:
        if seen == self.seen:
            return self
        other = copy.copy(self)
        Coding.__init__(other, self.inputs, self.notation, seen)
        return other

    def contains(self, X: np.ndarray) -> np.ndarray:
        """Which rows the inputs and the known constraints allow."""
        valid = np.asarray(self.allows(X).all(1) | self.inferred)
        if self.known is not None:
            valid[valid] = self.known.hold(X[valid])
        return valid

    def between_levels(self, x: np.ndarray) -> str | None:
        """What to say of a row that has a number which its discrete input lacks, if it has."""
        for j, own in self.discrete.items() if not self.inferred else ():
            i = self.columns[j]
            if own.low < x[i] < own.high and not self.allows(x[None])[0, i]:
                label, nearest = (
                    self.label(i),
                    self.snap(x[None])[0, i],
                )
                return f"The input {label!r} has no value {x[i]:g}; the nearest is {nearest:g}."
        return None

    def lists(self, X: np.ndarray) -> np.ndarray:
        """Which rows are among the candidates."""
        if self.candidates is None:
            return np.zeros(len(X), bool)
        table = self.candidates
        return np.array([(table[table[:, 0] == x[0]] == x).all(1).any() for x in X], bool)

    def is_new(self, X: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """Which rows differ from all that are ``taken``: in a real input, by more than a hair."""
        if not len(taken):
            return np.ones(len(X), bool)
        weights = np.where(self.continuous & (self.candidates is None), 1 / _TOO_CLOSE, 1e14)
        return cdist(self.encode(X) * weights, self.encode(taken) * weights, "chebyshev").min(1) > 1

    def around(self, centre: np.ndarray, radii: np.ndarray) -> Region:
        """The codes within those distances of a row's, any option, and at least the next levels."""
        centre = centre.clip(self.low, self.high)
        near = np.array([centre, centre])
        for j, own in self.discrete.items():
            near[:, self.columns[j]] = own.moved(near[:, self.columns[j]], np.array([-1, 1]))
        u, (below, above) = self.encode(centre), self.encode(near)
        radii = np.where(self.ordered, radii, np.inf)
        ends = np.minimum(u - radii, below), np.maximum(u + radii, above)
        return Region(*(end.clip(*self.everywhere) for end in ends))

    def within(self, X: np.ndarray, region: Region) -> np.ndarray:
        """Which rows lie in the region."""
        U = self.encode(X)
        return ((region.low - 1e-7 <= U) & (region.high + 1e-7 >= U)).all(-1)

    def valid(self, X: np.ndarray) -> np.ndarray:
        """Those rows that meet the known constraints, once they are moved onto any equalities."""
        if self.known is None:
            return X
        X = feasible.restored(self, self.known, X)
        return X[self.known.hold(X)]

    @property
    def is_box(self) -> bool:
        """Whether every input is real, and every point within the bounds is allowed."""
        return not self.discrete and self.known is None and self.listing is None

    def design(self, count: int, seed: int, central: bool = False) -> np.ndarray:
        """Distinct rows that spread over the space and its options; fewer if it has no more.

        In a box, ``central`` ones keep to its middle.
        """
        if central and self.is_box:
            return design.central(self, count, seed)
        X, rng = np.empty((0, self.d)), np.random.default_rng(seed)
        if self.known is None and self.candidates is None:
            X = design.latin_hypercube(self, count, seed)
        if len(X) == count:
            return X
        pool = self.sample(max(_POOL, 2 * count), self.everywhere, rng)
        return design.completed(self, X, rng.permutation(pool), count)

    def sample(self, count: int, region: Region, rng: np.random.Generator) -> np.ndarray:
        """Up to ``count`` rows, drawn uniformly as far as that can be done quickly."""
        if self.listing is not None:
            X = self.listing[rng.choice(len(self.listing), min(count, len(self.listing)), False)]
            return X[self.within(X, region)]
        V = rng.random((count, self.width))
        U = region.low + (region.high - region.low) * V
        for j, own in self.choices.items():
            U[:, j] = own.share(V[:, j])
        if self.known is None or self._feasible is None:
            return self.decode(U)
        # Moved onto an equality, uniform rows would crowd the faces of the set.
        X = self.valid(self.decode(U[: 0 if len(self.known.A) else count]))
        walked = feasible.walked(self, self.known, self._feasible, count - len(X), rng)
        return np.vstack([X, walked[self.within(walked, region)]])

    def neighbours(
        self, X: np.ndarray, count: int, region: Region, rng: np.random.Generator
    ) -> np.ndarray:
        """Up to ``count`` rows that differ from one of ``X`` in some inputs, by any size."""
        shape = count, self.width
        moves = rng.normal(size=shape) * (rng.random(shape) < _MOVED_INPUTS / self.width)
        sizes = 10 ** rng.uniform(-3 if self.width < 5 else -2, -0.5, (count, 1))
        starts = self.encode(X.clip(self.low, self.high))[rng.integers(len(X), size=count)]
        moves *= sizes * (region.high - region.low) * self.ordered
        if self._feasible is not None:  # In a small set, only the ways to its members stay inside.
            members = self.encode(self._feasible[rng.integers(len(self._feasible), size=count)])
            moves[::2] = ((members - starts) * sizes * self.ordered)[::2]
        near = self.decode((starts + moves).clip(*region))
        if self.discrete:
            changes = rng.uniform(0, 3, (count, 1)) / len(self.discrete) > rng.random(shape)
            for j, own in self.discrete.items():
                i, strides = self.columns[j], own.strides() if j in self.choices else [-1, 1]
                near[:, i] = own.moved(near[:, i], changes[:, j] * rng.choice(strides, count))
            near = near[self.within(near, region)]
        return self.valid(near)

    def leaps(self, x: np.ndarray, count: int, size: float, rng: np.random.Generator) -> np.ndarray:
        """Up to ``count`` rows of a box whose codes lie about ``size`` from x's in a few inputs."""
        moved = rng.random((count, self.width)) < _LEAPING_INPUTS / self.width
        moved[np.arange(count), rng.integers(self.width, size=count)] = True
        moves, u = rng.normal(size=moved.shape) * moved, self.encode(x.clip(self.low, self.high))
        U = (u + size * moves / np.linalg.norm(moves, axis=1, keepdims=True)).clip(*self.everywhere)
        return self.decode(U[np.linalg.norm(U - u, axis=1) > 0.6 * size])

    def steps(
        self, X: np.ndarray, region: Region, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows that differ from one of ``X`` in one discrete input; which row, and which input."""
        strides = {j: own.strides() for j, own in self.discrete.items()}
        moved = np.concatenate([np.full(len(by), self.columns[j]) for j, by in strides.items()])
        numbers = np.hstack(
            [self.discrete[j].moved(X[:, [self.columns[j]]], by) for j, by in strides.items()]
        )
        tried = rng.permutation(len(moved))[:_MOST_STEPS]
        origin, which = np.nonzero(numbers[:, tried] != X[:, moved[tried]])
        near, moved = X[origin], moved[tried[which]]
        near[np.arange(len(near)), moved] = numbers[origin, tried[which]]
        if self.known is not None and len(self.known.A):
            near = feasible.restored(
                self, self.known, near, ~feasible.partners(self, self.known, moved, rng)
            )
        valid = self.within(near, region)
        if self.known is not None:
            valid[valid] = self.known.hold(near[valid])
        return near[valid], origin[valid], moved[valid]

    def farthest(
        self, taken: np.ndarray, rng: np.random.Generator, repeats: bool = False
    ) -> np.ndarray:
        """Of some random rows, the farthest from those ``taken``: a new one, or ``repeats``."""
        for count in 32, _POOL:
            X = self.sample(count, self.everywhere, rng)
            if len(new := X[self.is_new(X, taken)]):
                return new[self.distances(new, taken).min(1, initial=np.inf).argmax()]
        if self.listing is not None:
            for block in np.array_split(self.listing, 1 + len(self.listing) // _POOL):
                if len(new := block[self.is_new(block, taken)]):
                    return new[0]
        if repeats:
            return self.sample(_POOL, self.everywhere, rng)[0]
        what = "space" if self.candidates is None else "table of candidates"
        raise UsedUp(f"the {what} is used up: every point has been evaluated or is pending")

    def nudge(self, x: np.ndarray, distance: float) -> np.ndarray | None:
        """A row about that far from ``x`` in its code, if the space has any so close."""
        if self.listing is not None or not self.continuous.any():
            return None
        u, axes = self.encode(x.clip(self.low, self.high)), np.eye(self.width)[self.continuous]
        ways = np.vstack([axes * np.where(u < 0.5, 1, -1), -axes])
        if self._feasible is not None:
            ways = np.vstack([ways, (self.encode(self._feasible[:16]) - u) * self.continuous])
        lengths = np.linalg.norm(ways, axis=1, keepdims=True).clip(1e-300)
        X = self.valid(self.decode(u + distance * ways / lengths))
        gaps = self.distances(X, x[None])[:, 0]
        return next(iter(X[(gaps > 0) & (gaps < 1.9 * distance)]), None)
