"""The books of many runs that move in step: each has as many evaluations and pending points.

``Replicates`` reads what the user passes, and hands it on as arrays, as ``Optimizer`` does to a
``Campaign``.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from torchkrig.optimize.outputs import Outputs, restore_outputs
from torchkrig.optimize.outputs.vector import check_loss
from torchkrig.optimize.result import Result
from torchkrig.optimize.trials import describe_missing
from torchkrig.search.history import History, signs
from torchkrig.search.options import SearchOptions
from torchkrig.search.search import Search
from torchkrig.space import rounding
from torchkrig.space.baseline import design_around, with_baseline_first
from torchkrig.space.space import Space

_NO_SLOT = -1  # of a pending point that the search proposed


def run_seeds(seed: int, runs: int) -> list[int]:
    """The seed of each run. The first has ``seed`` itself, and so repeats a single search."""
    sequences = [np.random.SeedSequence([seed, run]) for run in range(1, runs)]
    return [seed, *(int(sequence.generate_state(1, np.uint64)[0]) >> 1 for sequence in sequences)]


class Lockstep:
    """The state of ``runs`` searches of one space.

    Attributes:
        history: The finished evaluations, with every objective minimised.
        pending: The rows that were asked for and not told, ``runs x k x d``.
        design: The rows to evaluate first, ``runs x size x d``; None until it is settled.
        baselines: Each run's ``x0``, ``runs x d``, or None.
        design_is_given: If so, each of its rows is evaluated, whatever else is told.
    """

    def __init__(
        self,
        space: Space,
        described: Outputs,
        options: SearchOptions,
        seed: int,
        runs: int,
    ):
        self.space = space
        self.described = described
        self.directions = described.directions
        self.options = options
        self.seeds = run_seeds(seed, runs)
        self.goal = described.goal
        outputs = len(self.goal.is_objective)
        self.signs = signs(self.directions, outputs)
        self.search = Search(space, self.goal, options, design_size=0, seed=seed, runs=runs)

        self.pending = np.empty((runs, 0, space.d))
        self.history = History(
            self.pending, np.empty((runs, 0, outputs)), np.empty((runs, 0), bool)
        )
        self.design: np.ndarray | None = None
        self.design_is_given = False
        self.baselines: np.ndarray | None = None
        self._free_slots: list[int] = []  # of the design
        self._pending_slots = np.empty((runs, 0), int)
        self._stalled = np.zeros(runs, bool)

    def _start_from(self, design: np.ndarray, is_given: bool) -> None:
        """Settle the design, ``runs x size x d``."""
        self.design = design
        self.design_is_given = is_given
        self._free_slots = list(range(design.shape[1]))
        self.search.design_size = design.shape[1]

    def draw_design(self, size: int, central: bool) -> None:
        """Give each run a design of its own. A small space may allow fewer rows."""
        if self.baselines is None:
            designs = [self.space.design(size, seed, central) for seed in self.seeds]
        else:
            radius = self.search.settings.baseline_radius
            starts = zip(self.baselines, self.seeds, strict=True)
            designs = [design_around(self.space, x0, size, radius, seed) for x0, seed in starts]
        size = min(len(design) for design in designs)
        is_given = self.baselines is not None
        self._start_from(np.array([design[:size] for design in designs]), is_given)

    def give_design(self, X: np.ndarray, is_evaluated: bool) -> None:
        """Start from the user's rows, ``runs x k x d``, and from any baselines that they lack."""
        design = X
        if self.baselines is not None:
            starts = zip(X, self.baselines, strict=True)
            designs = [with_baseline_first(rows, x0) for rows, x0 in starts]
            if len({len(design) for design in designs}) > 1:
                raise ValueError("initial has x0 in some runs only. Put it in all, or in none.")
            design = np.array(designs)
        self._start_from(design, is_given=True)
        if is_evaluated:
            self._free_slots = self._free_slots[: design.shape[1] - X.shape[1]]

    def ask(self) -> None:
        """Add a pending row to each run: the next of the design, or the search's proposal.

        Raises:
            UsedUp: If a finite space has no point left.
        """
        assert self.design is not None
        if self.goal.loss is not None and self.history.vectors is not None:
            check_loss(self.goal.loss, self._without_constraints(self.history.vectors))
        taken = self.history.n + self.pending.shape[1]
        if self._free_slots and (self.design_is_given or taken < self.design.shape[1]):
            slot = self._free_slots.pop(0)
            X = self.design[:, slot]
        else:
            slot = _NO_SLOT
            X, improvement, stalled = self.search.propose(
                self.history, self.pending, self._stalled, self.seeds
            )
            self._stalled = np.where(np.isnan(improvement), self._stalled, stalled)
        slots = np.pad(self._pending_slots, [(0, 0), (0, 1)], constant_values=slot)
        self.pending = np.concatenate([self.pending, X[:, None]], axis=1)
        self._pending_slots = slots

    def _without_constraints(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[..., : vectors.shape[-1] - self.goal.num_constraints]

    def tell_vectors(self, X: np.ndarray, vectors: np.ndarray) -> None:
        """``tell`` the vectors that a loss is of, and then any constraints: ``runs x q x k``."""
        loss = self.goal.loss
        assert loss is not None
        earlier = self.history.vectors
        # Where every run failed, the number of NaNs says nothing of the vector's length.
        if earlier is not None and np.isnan(vectors).all():
            vectors = np.full((*X.shape[:2], earlier.shape[-1]), np.nan)
        elif earlier is not None and np.isnan(earlier).all():
            earlier = np.full((*earlier.shape[:2], vectors.shape[-1]), np.nan)
            self.history = replace(self.history, vectors=earlier)
        count = vectors.shape[-1]
        has_changed = earlier is not None and count != earlier.shape[-1]
        if has_changed or count <= self.goal.num_constraints:
            raise ValueError(
                f"Each point has {count} numbers. Give a vector that is as long each time, with "
                f"NaN for a missing entry, and then {self.goal.num_constraints} constraints."
            )
        responses = self._without_constraints(vectors)
        losses = loss.sign * loss.of_evaluations(responses)
        Y = np.concatenate([losses[..., None], vectors[..., responses.shape[-1] :]], axis=-1)
        self.tell(X, Y, None, vectors)
        if loss.is_squares:  # Which entries are gaps depends on all the evaluations.
            assert self.history.vectors is not None
            everything = self._without_constraints(self.history.vectors)
            self.history.Y[..., 0] = loss.of_evaluations(everything)

    def tell(
        self,
        X: np.ndarray,
        Y: np.ndarray,
        Yvar: np.ndarray | None,
        vectors: np.ndarray | None = None,
    ) -> None:
        """Record ``q`` evaluations of each run, in the user's signs. They end pending rows."""
        runs, q, d = X.shape
        answers = self._match_pending(X)
        asked = X.copy()
        run, row = np.nonzero(answers >= 0)
        asked[run, row] = self.pending[run, answers[run, row]]
        # A point may win even if rounding took it out of the space.
        inside = self.space.contains(X.reshape(-1, d))
        was_rounded = (asked != X).any()
        if was_rounded:
            inside |= self.space.contains(asked.reshape(-1, d))

        told = History(X, Y * self.signs, inside.reshape(runs, q), Yvar, vectors=vectors)
        self.history = self.history.followed_by(replace(told, asked=asked) if was_rounded else told)
        remains = np.ones(self.pending.shape[:2], bool)
        remains[run, answers[run, row]] = False
        self.pending = self.pending[remains].reshape(runs, -1, d)
        self._pending_slots = self._pending_slots[remains].reshape(runs, -1)

    def _match_pending(self, X: np.ndarray) -> np.ndarray:
        """The pending row that each told one is, perhaps rounded, ``runs x q``; -1 for none."""
        runs, q, _ = X.shape
        if np.array_equal(X, self.pending[:, :q]):
            return np.tile(np.arange(q), (runs, 1))
        answers = np.full((runs, q), -1)
        for run in range(runs):
            pairs = rounding.pair_up(self.space, X[run], self.pending[run])
            answers[run, list(pairs)] = list(pairs.values())
        counts = (answers >= 0).sum(axis=1)
        if counts.min() != counts.max():
            raise ValueError(
                f"X has {counts.max()} of the pending points of run {counts.argmax()}, but "
                f"{counts.min()} of those of run {counts.argmin()}. Tell the points as they were "
                "asked for, or call forget() and then tell any. Nothing was recorded."
            )
        return answers

    def forget(self, keep: int = 0) -> None:
        """Give up on the pending rows after the first ``keep``. Those of the design come again."""
        slots = self._pending_slots[0, keep:]
        self._free_slots = sorted([*self._free_slots, *slots[slots != _NO_SLOT].tolist()])
        self.pending = self.pending[:, :keep]
        self._pending_slots = self._pending_slots[:, :keep]

    def result(self, run: int) -> Result:
        """What one run has found."""
        history = self.history.of_runs(np.array([run]))
        values = history.Y[0] * self.signs
        errors = [None if np.isfinite(y).all() else describe_missing(y) for y in values]
        return Result(
            space=self.space,
            history=history,
            errors=errors,
            estimates=self.search.estimates(self.history, run),
            factory=self.options.model,
            seed=self.seeds[run],
            device=self.options.device,
            directions=self.directions,
            is_least_squares=self.goal.is_least_squares,
        )

    def stored(self) -> dict[str, Any]:
        """As plain data, from which a copy goes on exactly as this one would."""
        return {
            "space": self.space.stored(whole=True),
            "outputs": self.described.stored(),
            "options": vars(self.options),
            "seed": self.seeds[0],
            "history": vars(self.history),
            "pending": self.pending,
            "pending_slots": self._pending_slots,
            "design": self.design,
            "baselines": self.baselines,
            "design_is_given": self.design_is_given,
            "free_slots": self._free_slots,
            "stalled": self._stalled,
            "fits": self.search.stored(self.history),
        }

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Lockstep":
        """Undo ``stored``."""
        books = cls(
            space=Space.restore(stored["space"]),
            described=restore_outputs(stored["outputs"]),
            options=SearchOptions(**stored["options"]),
            seed=stored["seed"],
            runs=len(stored["pending"]),
        )
        books.baselines = stored["baselines"]
        if stored["design"] is not None:
            books._start_from(stored["design"], stored["design_is_given"])
        books.history = History(**stored["history"])
        books.pending = stored["pending"]
        books._pending_slots = stored["pending_slots"]
        books._free_slots = list(stored["free_slots"])
        books._stalled = stored["stalled"]
        books.search.restore(stored["fits"], books.history)
        return books
