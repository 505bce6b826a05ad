"""The space as a campaign and its search use it: a ``Domain`` that can be stored and sampled."""

import copy
import json
from typing import Any, Self

import numpy as np

from torchkrig.data.points import Notation
from torchkrig.space import design, inputs, moves, sampling
from torchkrig.space.coding import TOLERANCE, Coding, Region
from torchkrig.space.domain import Domain
from torchkrig.space.feasible import EmptySet
from torchkrig.space.inputs import Real
from torchkrig.space.when import number_of


class UsedUp(RuntimeError):
    """Every point has been evaluated or is pending."""


class Space(Domain):
    """Where a search may look, with every way of drawing rows from there.

    It takes the arguments of ``Domain``. Every row that it draws is allowed.
    """

    def stored(self, whole: bool) -> dict[str, Any]:
        """Describe the space for a pickle.

        Args:
            whole: Whether to include the constraints and candidates, which only a search needs.

        Returns:
            A dict that ``restore`` takes. Its keys are a stored format.
        """
        stored: dict[str, Any] = {
            "bounds": [inputs.stored(spec) for spec in self.inputs],
            "inferred": self.inferred,
            "seen": {i: (spec.low, spec.high) for i, spec in self.seen.items()},
            **self.notation.stored(),
        }
        if whole:
            stored["constraints"] = self.constraints
            stored["candidates"] = self.candidates
        return stored

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        """Build the space that the method ``stored`` described, in this or an earlier release."""
        specs = [inputs.restore(entry) for entry in stored["bounds"]]
        space = cls(
            specs,
            Notation(len(specs), stored["names"], stored["like"], stored.get("labels")),
            constraints=stored.get("constraints"),
            candidates=stored.get("candidates"),
            inferred=stored.get("inferred", False),
        )
        seen = {i: Real(low, high) for i, (low, high) in stored.get("seen", {}).items()}
        return space._recoded(seen)

    def including_observed(self, X: np.ndarray) -> Self:
        """Let a model see the fixed inputs that have other values in the data.

        Args:
            X: The rows that have been evaluated, ``n x d``.

        Returns:
            The same set of rows, with a column in its codes for each such input.
        """
        seen = {}
        for i, spec in enumerate(self.inputs):
            if spec.low < spec.high:
                continue
            fixed_value = spec.low
            least = X[:, i].min(initial=fixed_value)
            greatest = X[:, i].max(initial=fixed_value)
            if greatest - least > (TOLERANCE + self.notation.precision) * abs(fixed_value):
                seen[i] = Real(least, greatest)
        return self._recoded(seen)

    def _recoded(self, seen: dict[int, Real]) -> Self:
        """Return the space with another ``seen``. A copy shares the listing and the population."""
        if seen == self.seen:
            return self
        recoded = copy.copy(self)
        Coding.__init__(recoded, self.inputs, self.notation, seen, self.only)
        return recoded

    def described_conditions(self) -> dict[str, Any] | None:
        """Describe the conditions as a journal's header holds them, whatever their order.

        Returns:
            For each conditional input, the values of each of its parents, as JSON would give them
            back. None if there are no conditions.
        """
        described: dict[str, Any] = {}
        for child, parent, numbers in self.conditions.clauses:
            values = [self.inputs[parent].value(number) for number in numbers.tolist()]
            texts = sorted(json.dumps(value) for value in values)
            parents = described.setdefault(str(self.label(child)), {})
            parents[str(self.label(parent))] = [json.loads(text) for text in texts]
        return described or None

    def narrowed(self, fixed: Any) -> Self | None:
        """Return the part of the space in which some inputs have given values.

        Args:
            fixed: The user's values, by the inputs' names, or by position if they have none. A
                conditional input among them is active throughout that part.

        Returns:
            A space with the same codes, so that one model serves both. None if nothing is fixed.
        """
        if fixed is None:
            return None
        only = self.conditions.with_parents(self._read_fixed(fixed))
        for i, numbers in only.items():
            if not len(numbers):
                raise ValueError(
                    f"fixed is {fixed}, but no value of {self.label(i)!r} lets all of those be "
                    "active. Leave out the inputs that are inactive."
                )
        if not only:
            return None
        narrowed = copy.copy(self)
        Coding.__init__(narrowed, self.inputs, self.notation, self.seen, only)
        try:
            narrowed.survey()
        except EmptySet:
            limits = "known_constraints" if self.candidates is None else "the table of candidates"
            raise ValueError(
                f"fixed is {fixed}, and no point with those values was found within {limits}. "
                "Fix fewer inputs, or give other values."
            ) from None
        return narrowed

    def _read_fixed(self, fixed: Any) -> dict[int, np.ndarray]:
        """Return the number of each input that the user has fixed, as an array, by position."""
        if not hasattr(fixed, "items"):
            raise ValueError(f"fixed is {fixed!r}. Give a dict from inputs to their values.")
        labels = [self.label(i) for i in range(self.d)]
        only = {}
        for label, value in fixed.items():
            if label not in labels:
                raise ValueError(f"fixed names {label!r}, which is no input. Use one of {labels}.")
            i = labels.index(label)
            number = number_of(self.inputs[i], value, f"fixed[{label!r}]")
            only[i] = self.notation.rounded(np.array([number]))
        return only

    def design(self, count: int, seed: int, central: bool = False) -> np.ndarray:
        """Choose distinct rows that spread over the space and its options.

        Args:
            count: The number of rows.
            seed: The seed of the draws.
            central: Whether to keep to the middle of the space, if it is nearly a box.

        Returns:
            ``count x d`` rows, or fewer if the space has no more.
        """
        if central and self.is_nearly_box:
            return design.central(self, count, seed)
        return sampling.space_filling(self, count, seed)

    def sample(self, count: int, region: Region, rng: np.random.Generator) -> np.ndarray:
        """Draw rows of a region, uniformly as far as that can be done quickly.

        Args:
            count: The number of draws.
            region: Where the rows must lie.
            rng: The source of randomness.

        Returns:
            Up to ``count`` rows, ``n x d``.
        """
        return sampling.uniform(self, count, region, rng)

    def farthest(
        self, taken: np.ndarray, rng: np.random.Generator, repeats: bool = False
    ) -> np.ndarray:
        """Choose a new row without a model: of some random rows, the farthest from those taken.

        Args:
            taken: The rows that have been evaluated or are pending, ``n x d``.
            rng: The source of randomness.
            repeats: Whether a row that is taken will do when there is no other.

        Returns:
            One row, ``d``.

        Raises:
            UsedUp: If there is no new row, and repeats will not do.
        """
        x = sampling.farthest_new(self, taken, rng)
        if x is not None:
            return x
        if repeats:
            return sampling.any_row(self, rng)
        what = "space" if self.candidates is None else "table of candidates"
        raise UsedUp(f"the {what} is used up: every point has been evaluated or is pending")

    def neighbours(
        self, X: np.ndarray, count: int, region: Region, rng: np.random.Generator
    ) -> np.ndarray:
        """Perturb some inputs of given rows, by steps that range from tiny to large.

        Args:
            X: The rows to start from, ``N x d``.
            count: The number of draws.
            region: Where the rows must lie. It also sets the size of the steps.
            rng: The source of randomness.

        Returns:
            Up to ``count`` rows, ``n x d``.
        """
        return moves.neighbours(self, X, count, region, rng)

    def steps(
        self, X: np.ndarray, region: Region, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the rows that differ from a given one in one discrete input.

        Other inputs change too where that is needed to keep an equality.

        Args:
            X: The rows to start from, ``N x d``.
            region: Where the rows must lie.
            rng: Chooses among the moves, where there are too many to try.

        Returns:
            The rows, ``n x d``; the index in ``X`` that each came from, ``n``; and the position
            of the input that moved, ``n``.
        """
        return moves.steps(self, X, region, rng)

    def nudge(self, x: np.ndarray, distance: float) -> np.ndarray | None:
        """Move a row a short way in its real inputs.

        Args:
            x: The row, ``d``.
            distance: About how far to move it, in the codes.

        Returns:
            The moved row, ``d``, or None if the space has no row so close.
        """
        return moves.nudge(self, x, distance)
