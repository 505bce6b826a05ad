"""What a search has found, in the user's kind of point and with the user's signs.

A campaign makes a ``Result`` from its history. The result is a snapshot, which later evaluations
do not change.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model

from torchkrig import legacy
from torchkrig.data import checks
from torchkrig.data.outputs import output_names
from torchkrig.extras import require
from torchkrig.optimize.final_model import InUserUnits, final_model  # noqa: F401  (old pickles)
from torchkrig.search.history import History, signs
from torchkrig.search.surrogate import ModelFactory
from torchkrig.space.space import Space

FORMAT = 1


class Result:
    """The outcome of a search so far.

    Points are of the same kind as the bounds, and values have the user's sign.

    Attributes:
        x: The best feasible point; without one, the least infeasible; None if all failed. Among
            several objectives, the Pareto point that balances them best.
        fun: Its objective, or objectives. With noise, the model's estimate.
        feasible: Whether ``x`` meets the constraints.
        noisy: Whether the best was chosen by the model, not by the observed values.
        nfev: The number of evaluations, failures included.
        X: Their inputs as floats, ``nfev x d``. A ``Choice`` is its index.
        Y: Their objectives and constraints, ``nfev x outputs``; NaN where one is missing.
        errors: The message of each failure, by its row.
        pareto_X: The feasible points that no other beats in every objective.
        pareto_Y: Their objectives.
        directions: ``"minimize"`` or ``"maximize"``, for each objective.
        message: Why the search stopped.
    """

    def __init__(
        self,
        space: Space,
        history: History,
        estimates: History | None,
        factory: ModelFactory,
        seed: int,
        device: torch.device,
        directions: list[str] | None = None,
    ):
        self._space = space
        self._history = history
        self._factory = factory
        self._seed = seed
        self._device = device

        notation = space.notation
        m = history.num_objectives
        self.directions = directions or ["minimize"] * m
        sign = signs(self.directions, history.Y.shape[1])
        self.nfev = len(history)
        self.noisy = estimates is not None
        self.message = "in progress"
        self.X = notation.table(history.X)
        self.Y = notation.table(history.Y * sign, exact=True)
        self.errors = {row: error for row, error in enumerate(history.errors) if error is not None}

        # With noise, points are ranked by the model's estimates of their values.
        ranked = history if estimates is None else estimates
        objectives = ranked.Y[:, :m] * sign[:m]
        front = ranked.pareto()
        self.pareto_X = notation.table(ranked.X[front])
        self.pareto_Y = notation.table(objectives[front], exact=True)
        self.feasible = len(front) > 0

        order = ranked.ranking()
        self.x = notation.point(ranked.X[order[0]]) if len(order) else None
        best = objectives[order[0]] if len(order) else np.full(m, np.nan)
        self.fun = float(best[0]) if m == 1 else notation.table(best, exact=True)

    @cached_property
    def model(self) -> Model:
        """The search's kind of model, fitted to every evaluation, in the user's units and signs."""
        return final_model(
            self._space, self._history, self.directions, self._factory, self._seed, self._device
        )

    def to_dataframe(self) -> Any:
        """Tabulate the evaluations under the user's names.

        Returns:
            A pandas DataFrame with a row for each evaluation. Its columns are the inputs, the
            objectives, the constraints and, if any evaluation failed, ``error``.
        """
        pandas = require("pandas", "pandas")
        history = self._history
        notation = self._space.notation
        num_outputs = history.Y.shape[1]

        inputs = notation.columns(history.X)
        for column, options in notation.options.items():
            types = {type(option) for option in options}
            if len(types) > 1:  # pandas would make them all one type.
                inputs[column] = pandas.Series(inputs[column], dtype=object)
        outputs = history.Y * signs(self.directions, num_outputs)

        # The columns are named afterwards, since an input may have the name of an output.
        columns = [*inputs, *outputs.T]
        frame = pandas.DataFrame(dict(enumerate(columns)))
        input_names = notation.names or [f"x{i}" for i in range(notation.d)]
        frame.columns = input_names + output_names(history.num_objectives, num_outputs)
        if self.errors:
            frame.insert(len(columns), "error", history.errors, allow_duplicates=True)
        return frame

    def __getstate__(self) -> dict[str, Any]:
        # These include the model, if it was fitted, and any attribute that the user added.
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {
            "format": FORMAT,
            "space": self._space.stored(whole=False),
            "history": vars(self._history),
            "factory": self._factory,
            "seed": self._seed,
            "device": self._device,
            "attributes": public,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "format" not in stored:
            stored = legacy.result(stored)
        checks.known_format(stored["format"], FORMAT, "Result")
        Result.__init__(
            self,
            space=Space.restore(stored["space"]),
            history=History(**stored["history"]),
            estimates=None,
            factory=stored["factory"],
            seed=stored["seed"],
            device=stored["device"],
        )
        vars(self).update(stored["attributes"])

    def __repr__(self) -> str:
        failed = f", {len(self.errors)} failed" if self.errors else ""
        lines = [f"Result after {self.nfev} evaluations{failed} ({self.message})"]
        if self.x is not None:
            note = ""
            if self.noisy:
                note += " (the model's estimate)"
            if not self.feasible:
                note += " (infeasible)"
            with np.printoptions(precision=4, threshold=12):
                lines.append(f"  fun: {self.fun}{note}")
                lines.append(f"  x: {self.x}")
        if self._history.num_objectives > 1:
            lines.append(f"  Pareto set: {len(self.pareto_X)} points")
        return "\n".join(lines)
