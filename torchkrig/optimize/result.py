"""What a search has found, in the user's kind of point and with the user's signs.

A campaign makes a ``Result`` from its history. The result is a snapshot, which later evaluations
do not change.
"""

import sys
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model

from torchkrig import legacy
from torchkrig.data import checks
from torchkrig.data.tables import Array
from torchkrig.optimize import covariance, portable
from torchkrig.optimize.fidelities import Spending
from torchkrig.optimize.final_model import InUserUnits  # noqa: F401  (old pickles)
from torchkrig.optimize.report import Report
from torchkrig.search.history import History
from torchkrig.search.surrogates import ModelFactory
from torchkrig.space.space import Space

FORMAT = 3
NO_LOSS = "the loss is not finite"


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
        X: Their inputs as floats, ``nfev x d``. A ``Choice`` is its index, and an inactive input
            is NaN.
        Y: Their outputs as they were told, objectives first, ``nfev x outputs``; NaN where one is
            missing. An array has a column for each entry.
        responses: With a ``loss``, the vector of each evaluation, ``nfev x k``; else None.
        fidelities: With ``fidelities``, the name of each evaluation's level; else None. Only those
            at the truth can be ``x`` or a Pareto point.
        costs: What each evaluation cost, in runs of the truth, ``nfev``.
        output_names: The name of each column of ``Y``.
        output_limits: The least and the greatest feasible value of each, ``outputs x 2``.
        within_limits: Whether each evaluation is known to meet every limit or constraint, ``nfev``.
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
        report: Report | None = None,
        is_least_squares: bool = False,
        spending: Spending | None = None,
    ):
        self._spending = spending
        self._report = report or Report.of_history(history, directions)
        self._is_least_squares = is_least_squares
        self._space = space
        self._history = history
        self._errors = tuple(errors)
        self._factory = factory
        self._seed = seed
        self._device = device

        notation = space.notation
        m = len(directions)
        self.directions = directions
        outputs = self._report.outputs
        self.nfev = history.n
        self.noisy = estimates is not None
        self.message = "in progress"
        self.X = notation.input_table(history.X[0])
        self.Y = notation.table(self._report.values, exact=True)
        self.responses = None
        if history.vectors is not None:
            self.responses = notation.table(history.vectors[0, :, : history.entries], exact=True)
        self.fidelities = None if spending is None else spending.names
        self.costs = np.ones(history.n) if spending is None else spending.costs
        self.output_names = list(outputs.names)
        self.output_limits = outputs.feasible_ranges()
        self.within_limits = (history.Y[0, :, m:] <= 0).all(axis=1)
        self.errors = {row: error for row, error in enumerate(errors) if error is not None}

        # With noise, points are ranked by the model's estimates of their values.
        truth = history
        if spending is not None:
            truth = replace(history, inside=history.inside & spending.is_truth)
        ranked = truth if estimates is None else estimates
        (order,), (winners,) = outputs.goal.rank(ranked)
        X = ranked.X[0]
        objectives = ranked.Y[0, :, :m] * outputs.signs[:m]
        front = np.flatnonzero(winners)
        front = front[np.argsort(ranked.Y[0, front, 0], kind="stable")]
        self.pareto_X = notation.input_table(X[front])
        self.pareto_Y = notation.table(objectives[front], exact=True)
        self.feasible = len(front) > 0

        has_best = ranked.eligible.any()
        self.x = notation.point(X[order[0]]) if has_best else None
        self._best_row = _row_at(truth, X[order[0]], ranked.Y[0, order[0]]) if has_best else None
        best = objectives[order[0]] if has_best else np.full(m, np.nan)
        self.fun = float(best[0]) if m == 1 else notation.table(best, exact=True)

    @cached_property
    def model(self) -> Model:
        """The search's kind of model, fitted to every evaluation, in the user's units and signs.

        With ``fidelities`` it predicts the truth.
        """
        levels = None if self._spending is None else self._spending.depths
        return self._report.model(
            self._space, self._history, self._factory, self._seed, self._device, levels
        )

    @cached_property
    def _covariance_of_codes(self) -> np.ndarray | None:
        if not self._is_least_squares or self._best_row is None:
            return None
        history = self._history
        best = self._best_row
        if self._spending is not None and self._spending.corrected is not None:
            history = self._spending.corrected
            best = _row_at(history, self._history.X[0, best], self._history.Y[0, best])
        return covariance.covariance_of_codes(self._space, history, best, self.noisy)

    @property
    def covariance(self) -> Array | None:
        """That of the fitted inputs, ``d x d``, for ``loss="squares"``; otherwise None.

        It is what SciPy's ``curve_fit`` gives, with the Jacobian that ``fun`` returned, or else
        that of a model of the residuals. It is NaN for an input that is discrete, fixed or
        inactive, and takes no account of bounds.
        """
        of_codes = self._covariance_of_codes
        if of_codes is None:
            return None
        x = self._history.X[0, self._best_row]
        in_units = covariance.in_user_units(self._space, of_codes, x)
        return self._space.notation.table(in_units, exact=True)

    @property
    def undetermined(self) -> list[Hashable] | None:
        """The inputs that the data cannot pin down, by name or position; None with no covariance.

        The standard error of each is over a quarter of its range.
        """
        of_codes = self._covariance_of_codes
        if of_codes is None:
            return None
        is_loose = np.diag(of_codes) > covariance.UNDETERMINED**2
        names = self._space.notation.names or range(self._space.d)
        return [names[column] for column in self._space.columns[is_loose]]

    def to_dataframe(self) -> Any:
        """Tabulate the evaluations under the user's names.

        Returns:
            A pandas DataFrame with a row for each evaluation. Its columns are the inputs, the
            outputs, whatever else came with them, any ``fidelity`` and ``cost`` and, if any
            evaluation failed, ``error``.
        """
        more: dict[str, Any] = {}
        if self.fidelities is not None:
            more = {"fidelity": self.fidelities, "cost": self.costs}
        if self.errors:
            more["error"] = self._errors
        return self._report.frame(self._space.notation, self._history.X[0], more)

    def __getstate__(self) -> dict[str, Any]:
        # These include the model, if it was fitted, and any attribute that the user added.
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        history = {"num_objectives": len(self.directions), "errors": self._errors}
        state = {
            "format": FORMAT,
            "space": self._space.stored(whole=False),
            "history": history | self._history.only_run(),
            "report": self._report.stored(),
            "best_row": self._best_row,
            "is_least_squares": self._is_least_squares,
            "spending": self._spending and self._spending.stored(),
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
        minimised = ["minimize"] * arrays.pop("num_objectives")
        Result.__init__(
            self,
            space=Space.restore(stored["space"]),
            history=History.of_one_run(**arrays),
            errors=errors,
            estimates=None,
            factory=stored["factory"],
            seed=stored["seed"],
            device=stored["device"],
            directions=stored["attributes"].get("directions", minimised),
            report=Report.restore(stored["report"]) if "report" in stored else None,
            is_least_squares=stored.get("is_least_squares", False),
            spending=Spending.restore(stored["spending"]) if stored.get("spending") else None,
        )
        # An earlier format does not say which row the model's estimates chose.
        known_row = None if stored["attributes"].get("noisy") else self._best_row
        self._best_row = stored.get("best_row", known_row)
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
            with np.printoptions(precision=4, threshold=sys.maxsize):
                lines.append(f"  fun: {self.fun}{self._report.objective_note()}{note}")
                lines.append(f"  x: {self._shown_x()}")
        if self._best_row is not None:
            observed = ", as observed" if self.noisy else ""
            lines += [f"  {line}{observed}" for line in self._report.limits_at(self._best_row)]
        if self._spending is not None:
            lines.append(f"  cost: {self.costs.sum():.4g} ({self._spending.counts()})")
        if self.undetermined:
            lines.append(f"  not pinned down by the data: {self.undetermined}")
        if len(self.directions) > 1:
            lines.append(f"  Pareto set: {len(self.pareto_X)} points")
        return "\n".join(lines)

    def _shown_x(self) -> object:
        """Return ``x`` in a form that prints every entry, which a long tensor does not."""
        return self.x.cpu().double().numpy() if isinstance(self.x, torch.Tensor) else self.x


def _row_at(history: History, x: np.ndarray, y: np.ndarray) -> int:
    """Return the row that may win at ``x``: of several, that whose outputs are nearest ``y``."""
    rows = np.flatnonzero((history.X[0] == x).all(axis=1) & history.inside[0])
    gaps = abs(history.Y[0, rows] - y).max(axis=1)
    return int(rows[np.nan_to_num(gaps, nan=np.inf).argmin()])
