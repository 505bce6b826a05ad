"""What a search has found."""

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
    """The outcome of a search so far. Points are of the same kind as the bounds, and values
    have the user's sign.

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
        self._space, self._history = space, history
        self._factory, self._seed, self._device = factory, seed, device
        judged, m = history if estimates is None else estimates, history.num_objectives
        self.directions = directions or ["minimize"] * m
        notation, sign = space.notation, signs(self.directions, history.Y.shape[1])
        self.nfev, self.noisy, self.message = len(history), estimates is not None, "in progress"
        self.X, self.Y = notation.table(history.X), notation.table(history.Y * sign, exact=True)
        self.errors = {i: error for i, error in enumerate(history.errors) if error is not None}
        front, order = judged.pareto(), judged.ranking()
        self.pareto_X = notation.table(judged.X[front])
        self.pareto_Y = notation.table(judged.Y[front, :m] * sign[:m], exact=True)
        self.feasible = bool(len(front))
        self.x = notation.point(judged.X[order[0]]) if len(order) else None
        best = judged.Y[order[0], :m] * sign[:m] if len(order) else np.full(m, np.nan)
        self.fun = float(best[0]) if m == 1 else notation.table(best, exact=True)

    @cached_property
    def model(self) -> Model:
        """The search's kind of model, fitted to every evaluation, in the user's units and signs."""
        return final_model(
            self._space, self._history, self.directions, self._factory, self._seed, self._device
        )

    def to_dataframe(self) -> Any:
        """One row for each evaluation: inputs, objectives, constraints, and any error."""
        history, notation, pandas = self._history, self._space.notation, require("pandas", "pandas")
        columns = notation.columns(history.X)
        for i, options in notation.options.items():
            if len(set(map(type, options))) > 1:  # pandas would make them all one type.
                columns[i] = pandas.Series(columns[i], dtype=object)
        outputs = history.Y * signs(self.directions, history.Y.shape[1])
        frame = pandas.DataFrame(dict(enumerate([*columns, *outputs.T])))
        inputs = notation.names or [f"x{i}" for i in range(notation.d)]
        frame.columns = inputs + output_names(history.num_objectives, outputs.shape[1])
        if self.errors:
            frame.insert(frame.shape[1], "error", history.errors, allow_duplicates=True)
        return frame

    def __getstate__(self) -> dict[str, Any]:
        """Plain data. ``attributes`` has the public ones, any model, and what the user added."""
        return {
            "format": FORMAT,
            "space": self._space.stored(whole=False),
            "history": vars(self._history),
            "factory": self._factory,
            "seed": self._seed,
            "device": self._device,
            "attributes": {name: value for name, value in vars(self).items() if name[0] != "_"},
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = stored if "format" in stored else legacy.result(stored)
        checks.known_format(stored["format"], FORMAT, "Result")
        space, history = Space.restore(stored["space"]), History(**stored["history"])
        Result.__init__(
            self, space, history, None, stored["factory"], stored["seed"], stored["device"]
        )
        vars(self).update(stored["attributes"])

    def __repr__(self) -> str:
        failed = f", {len(self.errors)} failed" if self.errors else ""
        lines = [f"Result after {self.nfev} evaluations{failed} ({self.message})"]
        if self.x is not None:
            note = " (the model's estimate)" * self.noisy + " (infeasible)" * (not self.feasible)
            with np.printoptions(precision=4, threshold=12):
                lines += [f"  fun: {self.fun}{note}", f"  x: {self.x}"]
        if self._history.num_objectives > 1:
            lines.append(f"  Pareto set: {len(self.pareto_X)} points")
        return "\n".join(lines)
