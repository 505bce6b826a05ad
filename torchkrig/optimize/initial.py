"""Reads ``initial`` and ``x0``, and finds which initial evaluations a journal has already."""

import numbers
from collections import Counter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from torchkrig.data import checks, tables
from torchkrig.data.points import is_evaluated
from torchkrig.data.tables import Table
from torchkrig.optimize.outputs import Outputs
from torchkrig.optimize.telling import Told, read_rows, read_told
from torchkrig.optimize.trials import FINISHED, Evaluation, State, Trials
from torchkrig.search.search import Search
from torchkrig.space.baseline import design_around, read_baselines, with_baseline_first
from torchkrig.space.space import Space

Initial: TypeAlias = int | Table | tuple[Table, Table] | None


class InitialDesign(NamedTuple):
    """What the arguments ``initial`` and ``x0`` ask for."""

    size: int
    rows: np.ndarray | None  # size x d, or None if they are to be drawn
    Y: Table | None = None  # what the user has told of those rows, if anything
    is_evaluated: bool = False
    central: bool = False  # whether to draw them near the centre
    baseline: np.ndarray | None = None  # x0, d

    @property
    def is_given(self) -> bool:
        """Whether each row must be evaluated, whatever else is told."""
        return self.rows is not None or self.baseline is not None

    def count_given(self, settled: np.ndarray) -> int:
        """How many of the ``settled`` rows are the user's own. They come first."""
        return int(self.baseline is not None) if self.rows is None else len(settled)

    def settled(self, space: Space, seed: int) -> np.ndarray:
        """The rows to evaluate first, in order."""
        if self.baseline is None:
            return space.design(self.size, seed, self.central) if self.rows is None else self.rows
        if self.rows is None:
            radius = Search.settings.baseline_radius
            return design_around(space, self.baseline, self.size, radius, seed)
        return with_baseline_first(self.rows, self.baseline)

    def told(self, space: Space, outputs: Outputs) -> Told:
        """Read the evaluations that came with the rows."""
        if self.rows is None or not self.is_evaluated:
            return Told([], outputs)
        return read_told(space, outputs, self.rows, self.Y, "initial Y")


def read_initial(
    initial: Any, x0: Table | None, space: Space, outputs: Outputs, budget: int | None, jac: bool
) -> InitialDesign:
    """Read and check ``x0``, and ``initial``: None, a size, points, or points with their values."""
    baseline = None if x0 is None else read_baselines(space, x0, runs=1)[0]
    if initial is None and jac and space.is_nearly_box:  # One gradient shows the way.
        return InitialDesign(1, rows=None, central=True, baseline=baseline)
    if initial is None:
        size, central = Search.default_design(space, outputs.goal, budget, x0 is not None)
        return InitialDesign(size, rows=None, central=central, baseline=baseline)

    if isinstance(initial, numbers.Number):
        size = checks.whole_number(initial, "initial", 0)
        if budget is not None:
            size = min(size, budget)
        return InitialDesign(size, rows=None, baseline=baseline)

    if is_evaluated(initial):
        X, Y = initial
        rows = read_rows(space, X, "initial X")
        if len(rows) > 1:
            tables.require_same_rows({"X": X, "Y": Y})
        design = InitialDesign(len(rows), rows, Y, is_evaluated=True, baseline=baseline)
        design.told(space, outputs)  # Bad values are refused before a journal is made.
        return design

    rows = space.notation.rounded(read_rows(space, initial, "initial"))
    inside = space.contains(rows)
    if not inside.all():
        raise ValueError(
            f"Row {inside.argmin()} of initial is outside bounds, or breaks known_constraints. "
            "Widen them, or drop it."
        )
    return InitialDesign(len(rows), rows, baseline=baseline)


def compare_with_journal(
    told: list[Evaluation], replayed: Trials
) -> tuple[list[Evaluation], list[str]]:
    """Compare initial evaluations with a journal's trials, each of which accounts for one.

    Returns:
        The evaluations that the journal lacks, and a remark on each that it has with other values.
    """
    if not told:
        return [], []
    # Values are compared as text, in which NaN equals NaN.
    level = told[0].fidelity
    trials = [t for t in replayed.having(*FINISHED, State.RETRACTED) if t.fidelity == level]
    recorded = Counter((trial.x, repr(trial.y)) for trial in trials)
    unmatched = {}
    for row, evaluation in enumerate(told):
        if recorded[evaluation.x, repr(evaluation.y)] > 0:
            recorded[evaluation.x, repr(evaluation.y)] -= 1
        else:
            unmatched[row] = evaluation

    new = []
    remarks = []
    for row, evaluation in unmatched.items():
        at_point = [t for t in replayed.at(evaluation.x, *FINISHED) if t.fidelity == level]
        others = [trial for trial in at_point if recorded[trial.x, repr(trial.y)] > 0]
        if others:
            recorded[others[0].x, repr(others[0].y)] -= 1
            remarks.append(
                f"Row {row} of initial has the outputs {evaluation.y}, and the journal has "
                f"{others[0].y} there."
            )
        else:
            new.append(evaluation)
    return new, remarks
