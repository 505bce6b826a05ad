"""What a search has found, in the user's kind of point and with the user's signs.

A campaign makes a ``Result`` from its history. The result is a snapshot, which later evaluations
do not change.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model

from torchkrig import legacy
from torchkrig.data import checks
from torchkrig.data.outputs import output_names
from torchkrig.extras import require
from torchkrig.optimize import portable
from torchkrig.optimize.final_model import InUserUnits, final_model  # noqa: F401  (old pickles)
from torchkrig.search.goals import goal_for
from torchkrig.search.history import History, signs
from torchkrig.search.surrogates import ModelFactory
from torchkrig.space.space import Space

FORMAT = 2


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
        errors: Sequence[str | None],
        estimates: History | None,
        factory: ModelFactory,
        seed: int,
        device: torch.device,
        directions: list[str],
    ):
        self._space = space
        self._history = history
        self._errors = tuple(errors)
        self._factory = factory
        self._seed = seed
        self._device = device

        notation = space.notation
        m = len(directions)
        self.directions = directions
        sign = signs(directions, history.Y.shape[-1])
        self.nfev = history.n
        self.noisy = estimates is not None
        self.message = "in progress"
        self.X = notation.table(history.X[0])
        self.Y = notation.table(history.Y[0] * sign, exact=True)
        self.errors = {row: error for row, error in enumerate(errors) if error is not None}

        # With noise, points are ranked by the model's estimates of their values.
        ranked = history if estimates is None else estimates
        (order,), (winners,) = goal_for(m, len(sign) - m).rank(ranked)
        X = ranked.X[0]
        objectives = ranked.Y[0, :, :m] * sign[:m]
        front = np.flatnonzero(winners)
        front = front[np.argsort(ranked.Y[0, front, 0], kind="stable")]
        self.pareto_X = notation.table(X[front])
        self.pareto_Y = notation.table(objectives[front], exact=True)
        self.feasible = len(front) > 0

        has_best = ranked.eligible.any()
        self.x = notation.point(X[order[0]]) if has_best else None
        best = objectives[order[0]] if has_best else np.full(m, np.nan)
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
        num_outputs = history.Y.shape[-1]

        inputs = notation.columns(history.X[0])
        for column, options in notation.options.items():
            types = {type(option) for option in options}
            if len(types) > 1:  # pandas would make them all one type.
                inputs[column] = pandas.Series(inputs[column], dtype=object)
        outputs = history.Y[0] * signs(self.directions, num_outputs)

        # The columns are named afterwards, since an input may have the name of an output.
        columns = [*inputs, *outputs.T]
        frame = pandas.DataFrame(dict(enumerate(columns)))
        input_names = notation.names or [f"x{i}" for i in range(notation.d)]
        frame.columns = input_names + output_names(len(self.directions), num_outputs)
        if self.errors:
            frame.insert(len(columns), "error", self._errors, allow_duplicates=True)
        return frame

    def __getstate__(self) -> dict[str, Any]:
        # These include the model, if it was fitted, and any attribute that the user added.
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        history = {"num_objectives": len(self.directions), "errors": self._errors}
        state = {
            "format": FORMAT,
            "space": self._space.stored(whole=False),
            "history": history | self._history.only_run(),
            "factory": self._factory,
            "seed": self._seed,
            "device": self._device,
            "attributes": public,
        }
        return portable.packed(state, self._device, self._space.notation.device)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "format" not in stored:
            stored = legacy.result(stored)
        checks.known_format(stored["format"], FORMAT, "Result")
        stored = portable.unpacked(stored)
        arrays = dict(stored["history"])
        errors = arrays.pop("errors")
        directions = ["minimize"] * arrays.pop("num_objectives")  # unless the attributes have them
        Result.__init__(
            self,
            space=Space.restore(stored["space"]),
            history=History.of_one_run(**arrays),
            errors=errors,
            estimates=None,
            factory=stored["factory"],
            seed=stored["seed"],
            device=stored["device"],
            directions=directions,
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
        if len(self.directions) > 1:
            lines.append(f"  Pareto set: {len(self.pareto_X)} points")
        return "\n".join(lines)
