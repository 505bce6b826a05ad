"""Which rows a search may propose: the bounds, less what constraints or a table rule out.

``sampling`` and ``moves`` draw rows from a ``Domain``, and ``Space`` puts the three together.
"""

from collections.abc import Sequence

import numpy as np
import torch

from torchkrig.data.points import Notation
from torchkrig.space import equalities, feasible
from torchkrig.space.coding import TOLERANCE, Coding, Region
from torchkrig.space.inputs import Choice, Discrete, Input, Real
from torchkrig.space.known import Constraint, KnownConstraints
from torchkrig.space.when import read_conditions

_MOST_LISTED = 20_000  # A discrete space with no more points than this is enumerated.
_BLOCK_ROWS = 20_000  # A long table is checked in blocks, to save memory.

# Codes that are no further apart than this are the same: in a real input, and in any other.
_REAL_RESOLUTION = 1e-6
_FAR_AWAY = 1e300
_EXACT_RESOLUTION = 1e-14


class Domain(Coding):
    """The set of rows that the inputs, the known constraints and any candidates allow.

    Args:
        kinds: The description of each of the ``d`` inputs.
        notation: How the user writes a point.
        constraints: The user's ``known_constraints``.
        candidates: The only rows that may be proposed, ``N x d``.
        inferred: Whether the inputs were read off the candidates, and so are no limits that the
            user has set.

    Attributes:
        known: The constraints as functions of rows, or None if there are none.
        listing: All the allowed rows, if they come from a table or are few; otherwise None.
        population: Rows spread over the feasible set, if there are constraints and no listing;
            otherwise None.

    Raises:
        ValueError: If no row is allowed.
    """

    def __init__(
        self,
        kinds: Sequence[Input],
        notation: Notation,
        constraints: Constraint | Sequence[Constraint] | None = None,
        candidates: np.ndarray | None = None,
        inferred: bool = False,
    ):
        options = {i: spec.options for i, spec in enumerate(kinds) if isinstance(spec, Choice)}
        values = {i: spec.value for i, spec in enumerate(kinds) if not isinstance(spec, Real)}
        notation = notation.with_values(options, values, read_conditions(kinds, notation))
        super().__init__(kinds, notation, seen={}, only={})
        self.constraints = constraints
        self.candidates = candidates
        self.inferred = inferred

        self.known: KnownConstraints | None = None
        is_empty_list = isinstance(constraints, list | tuple) and not constraints
        if constraints is not None and not is_empty_list:
            sizes = np.maximum(abs(self.low), abs(self.high))
            self.known = KnownConstraints(constraints, notation, sizes)
        self.survey()

    def survey(self) -> None:
        """Find the ``listing`` or the ``population``. Refuse an empty set."""
        self.listing = self._list_allowed_rows()
        self.population: np.ndarray | None = None
        if self.known is not None and self.listing is None:
            self.population = feasible.population(self, self.known)

    def _list_allowed_rows(self) -> np.ndarray | None:
        """Return all the allowed rows, or None if there are too many. Refuse an empty set."""
        rows = self._grid() if self.candidates is None else self.candidates
        if rows is None:
            return None
        blocks = np.array_split(rows, 1 + len(rows) // _BLOCK_ROWS)
        allowed = np.concatenate([self.contains(block) for block in blocks])
        if not allowed.any():
            what = "point within bounds"
            if self.candidates is not None:
                what = "row of candidates is within bounds and"
            raise feasible.EmptySet(
                f"The feasible set is empty: no {what} meets known_constraints. Loosen them."
            )
        return rows if allowed.all() else rows[allowed]

    def _grid(self) -> np.ndarray | None:
        """Return every combination of the inputs' values, or None if there are too many."""
        rows = self.low[None]
        for i in self.conditions.parents_first(self.d):
            is_active = self.conditions.active(rows)[:, i]
            if not is_active.any():
                continue
            numbers = self._numbers_of(i)
            if numbers is None:
                return None
            copies = np.where(is_active, len(numbers), 1)
            if copies.sum() > _MOST_LISTED:
                return None
            rows = rows.repeat(copies, axis=0)
            rows[is_active.repeat(copies), i] = np.tile(numbers, is_active.sum())
        return self.conditions.canonical(rows)

    def _numbers_of(self, i: int) -> np.ndarray | None:
        """Return all the numbers that input ``i`` may have, or None if there are too many."""
        spec = self.inputs[i]
        if i in self.only:
            return self.only[i]
        if isinstance(spec, Discrete) and spec.count <= _MOST_LISTED:
            return spec.at(np.arange(spec.count))
        return self.low[[i]] if spec.low == spec.high else None

    @property
    def is_box(self) -> bool:
        """Whether every input is real, and every point within the bounds is allowed."""
        is_plain = not self.discrete and not self.conditions
        return is_plain and self.known is None and self.listing is None

    @property
    def is_nearly_box(self) -> bool:
        """Whether it is a box but for some integers or levels, which are fewer than the reals."""
        is_plain = not self.choices and not self.conditions and self.known is None
        return is_plain and self.listing is None and 2 * len(self.discrete) < self.width

    def contains(self, X: np.ndarray) -> np.ndarray:
        """Return a mask, ``n``, of the rows that the inputs and the known constraints allow."""
        # Inputs that were read off a table limit nothing, unless they have been narrowed.
        limiting = list(self.only) if self.inferred else slice(None)
        allowed = np.asarray(self.allows(X)[:, limiting].all(axis=1))
        if self.known is not None:
            allowed[allowed] = self.known.hold(X[allowed])
        return allowed

    def valid(self, X: np.ndarray) -> np.ndarray:
        """Move rows onto any equalities, and return those that then meet the known constraints."""
        X = self.settled(X)
        if self.known is None:
            return X
        X = equalities.restored(self, self.known, X)
        return X[self.known.hold(X)]

    def describe_off_grid(self, x: np.ndarray) -> str | None:
        """Describe an entry of the row ``x`` that lies between two values of a discrete input.

        Returns:
            A sentence for a warning, or None if there is no such entry.
        """
        if self.inferred:
            return None
        for j, spec in self.discrete.items():
            i = self.columns[j]
            if spec.low < x[i] < spec.high and not self.allows(x[None])[0, i]:
                label = self.label(i)
                nearest = self.snap(x[None])[0, i]
                return f"The input {label!r} has no value {x[i]:g}; the nearest is {nearest:g}."
        return None

    def is_candidate(self, X: np.ndarray) -> np.ndarray:
        """Return a mask, ``n``, of the rows that are in the table of candidates."""
        found = np.zeros(len(X), bool)
        if self.candidates is None:
            return found
        for place, x in enumerate(X):
            # Comparing one column first is far quicker on a long table.
            same_first_entry = self.candidates[self.candidates[:, 0] == x[0]]
            found[place] = (same_first_entry == x).all(axis=1).any()
        return found

    def is_new(self, X: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """Tell which rows repeat no earlier one.

        Args:
            X: Rows, ``... x n x d``.
            taken: The rows that have been evaluated or are pending, ``... x N x d``. A row of NaN
                is padding.

        Returns:
            A mask, ``... x n``. Real inputs that are a millionth of their range apart count as
            equal, unless the rows come from a table.
        """
        if not taken.shape[-2]:
            return np.ones(X.shape[:-1], bool)
        freely_chosen = self.continuous & (self.candidates is None)
        weights = np.where(freely_chosen, 1 / _REAL_RESOLUTION, 1 / _EXACT_RESOLUTION)
        codes = torch.from_numpy(self.encode(X) * weights)
        taken_codes = torch.from_numpy(self.encode(taken) * weights).nan_to_num_(nan=_FAR_AWAY)
        return torch.cdist(codes, taken_codes, p=torch.inf).amin(dim=-1).numpy() > 1

    def around(self, centre: np.ndarray, radii: np.ndarray) -> Region:
        """Build a region around a row, or around each of several.

        Args:
            centre: The rows, ``... x d``.
            radii: The half-widths in the codes, which broadcast to ``... x width``.

        Returns:
            The region, cut to the space. However small the radii, it holds every option of a
            ``Choice``, the next value on each side of any other discrete input, and the whole
            range of an input that is inactive at the centre.
        """
        centre = centre.clip(self.low, self.high)
        adjacent = np.array([centre, centre])
        strides = np.array([-1, 1]).reshape(2, *[1] * (centre.ndim - 1))
        for j, spec in self.discrete.items():
            i = self.columns[j]
            adjacent[..., i] = spec.moved(adjacent[..., i], strides)
        next_below, next_above = self.encode(adjacent)

        u = self.encode(centre)
        radii = np.where(self.ordered & self.active_columns(centre), radii, np.inf)
        low = np.minimum(u - radii, next_below)
        high = np.maximum(u + radii, next_above)
        return Region(low.clip(*self.everywhere), high.clip(*self.everywhere))

    def within(self, X: np.ndarray, region: Region) -> np.ndarray:
        """Return a mask, ``...``, of the rows, ``... x d``, whose active codes are in a region."""
        U = self.encode(X)
        is_between = (region.low - TOLERANCE <= U) & (region.high + TOLERANCE >= U)
        return (is_between | ~self.active_columns(X)).all(axis=-1)
