"""A result's evaluations as the user told them: the table, the model and the summary."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from botorch.models.model import Model

from torchkrig.data.points import Notation
from torchkrig.data.tables import unused_name
from torchkrig.extras import require
from torchkrig.optimize.final_model import final_model
from torchkrig.optimize.outputs import Extras, Limit, Listed, Outputs, restore_outputs
from torchkrig.optimize.truth_model import truth_model
from torchkrig.search.history import History
from torchkrig.search.loss import Loss
from torchkrig.search.surrogates import ModelFactory
from torchkrig.space.space import Space

# A limit is active within this share of its bound, or of its output's range if that is less.
_ACTIVE_SHARE = 0.01


@dataclass(frozen=True)
class Report:
    """What was told of ``n`` evaluations, in the order of ``Result.X``.

    Attributes:
        outputs: The campaign's outputs.
        values: The user's numbers, ``n x columns``.
        variances: Their known variances, if there are any.
        extras: What else came with each evaluation.
        gradients: With a loss, those of the minimised outputs, ``1 x n x columns x d``, if known.
    """

    outputs: Outputs
    values: np.ndarray
    variances: np.ndarray | None
    extras: list[Extras | None]
    gradients: np.ndarray | None = None

    @classmethod
    def of_history(cls, history: History, directions: list[str], loss: Loss | None = None) -> Self:
        """Return the report of one run whose outputs are just its objectives and constraints."""
        outputs = Listed(directions, history.Y.shape[-1] - len(directions))
        variances = None if history.Yvar is None else history.Yvar[0]
        gradients = None if loss is None else history.gradients_of_outputs(loss)
        return cls(outputs, history.Y[0] * outputs.signs, variances, [None] * history.n, gradients)

    def model(
        self,
        space: Space,
        searched: History,
        build: ModelFactory,
        seed: int,
        device: torch.device,
        depths: np.ndarray | None = None,
    ) -> Model:
        """Fit a model to the user's outputs, at the rows of the search's history.

        With fidelities, ``depths`` says how many levels below the truth each row was evaluated.
        """
        Yvar = None if self.variances is None else self.variances[None]
        history = replace(searched, Y=(self.values * self.outputs.signs)[None], Yvar=Yvar)
        if self.gradients is not None:
            history = replace(history, vectors=None, gradients=self.gradients)
        if depths is not None:
            return truth_model(space, history, depths, self.outputs, build, seed, device)
        return final_model(space, history, self.outputs, build, seed, device)

    def frame(self, notation: Notation, X: np.ndarray, more: dict[str, Any]) -> Any:
        """Tabulate the rows ``X``, ``n x d``, all that was told of them, and ``more`` columns."""
        pandas = require("pandas", "pandas")
        inputs = notation.columns(X)
        for column, options in notation.options.items():
            types = {type(option) for option in options}
            if len(types) > 1:  # pandas would make them all one type.
                inputs[column] = pandas.Series(inputs[column], dtype=object)
        columns = [*inputs, *self.values.T]
        input_names = notation.names or [f"x{i}" for i in range(notation.d)]
        names: list[Hashable] = [*input_names, *self.outputs.names]

        extras = [row or {} for row in self.extras]
        for key in dict.fromkeys(key for row in extras for key in row):
            names.append(unused_name(key, names))
            columns.append(pandas.Series([row.get(key) for row in extras]))
        for key, column in more.items():
            names.append(unused_name(key, names[notation.d :] if key == "error" else names))
            columns.append(column)

        # The columns are named afterwards, since an input may have the name of an output.
        frame = pandas.DataFrame(dict(enumerate(columns)))
        frame.columns = names
        return frame

    def objective_note(self) -> str:
        """Return the user's names of the objectives in brackets, or nothing if they have none."""
        names = self.outputs.given_names[: len(self.outputs.directions)]
        return f" ({', '.join(names)})" if names else ""

    def limits_at(self, row: int) -> list[str]:
        """Return a line for each limit, which says how one evaluation stands with it."""
        return [self._describe(limit, row) for limit in self.outputs.limits]

    def _describe(self, limit: Limit, row: int) -> str:
        """Show a limit with its output's worst entry, and whether it is broken or active."""
        excesses = limit.excess(self.values)
        worst = excesses[row].argmax()
        excess = excesses[row, worst]
        column = limit.columns[worst]
        side = "at most" if limit.sign > 0 else "at least"
        standing = f"{side} {limit.bound:g}"

        spread = np.nanmax(excesses) - np.nanmin(excesses)
        scale = min(spread, abs(limit.bound) or spread)
        if excess > 0:
            standing += ", broken"
        elif excess >= -_ACTIVE_SHARE * scale:
            standing += ", active"
        return f"{self.outputs.names[column]}: {self.values[row, column]:.6g} ({standing})"

    def stored(self) -> dict[str, Any]:
        """Return the report as plain data, for a pickle."""
        return vars(self) | {"outputs": self.outputs.stored()}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        """Rebuild a report from what ``stored`` returned."""
        return replace(cls(**stored), outputs=restore_outputs(stored["outputs"]))
