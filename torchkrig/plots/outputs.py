"""Finds the output that a picture is of, by position or by name, and the model that holds it."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from botorch.models.transforms.input import Log10
from torch import Tensor

from torchkrig.data.outputs import output_names
from torchkrig.data.tables import Names
from torchkrig.models.base import KrigingModel
from torchkrig.optimize.result import Result
from torchkrig.plots.drawing import as_array

Subject: TypeAlias = KrigingModel | Result
"""What a picture of a model is drawn from."""


@dataclass(frozen=True)
class Output:
    """One output of a model.

    Attributes:
        model: The model, which has no batch.
        index: The output's position in that model.
        position: Its position among all those of the subject, which may have a model for each.
        name: Its name, if it has one.
    """

    model: KrigingModel
    index: int
    position: int
    name: str | None

    @property
    def observed(self) -> np.ndarray:
        """The training values, ``n``."""
        return self.column(self.model.train_Y)

    def column(self, values: Any) -> np.ndarray:
        """Select this output from a table of the model's, ``N x m``."""
        return as_array(values)[:, self.index]

    def entry(self, values: Tensor) -> np.ndarray:
        """Select this output from a model's attribute, which has ``m`` only if ``m > 1``."""
        return as_array(values[self.index] if self.model.num_outputs > 1 else values)

    def titled(self, label: str) -> str:
        """Add the output's name, if it has one, to the label of an axis."""
        return label if self.name is None else f"{label} ({self.name})"

    def input_labels(self, names: Names | None = None) -> list[str]:
        """Return a label for each input: from ``names``, from the model, or else its position."""
        d = self.model.train_X.shape[-1]
        if names is None:
            names = self.model.input_names
        if names is None:
            return [f"x{i}" for i in range(d)]
        if len(names) != d:
            raise ValueError(
                f"names has {len(names)} entries. Give one for each of the {d} inputs."
            )
        return [str(name) for name in names]


def position_of(given: int | str, labels: Sequence[str], argument: str) -> int:
    """Return the position of an input or an output that is given by position or by name."""
    if isinstance(given, str) and given in labels:
        return labels.index(given)
    if isinstance(given, numbers.Integral) and 0 <= given < len(labels):
        return int(given)
    raise ValueError(
        f"{argument} must be a position below {len(labels)} or one of {labels}, not {given!r}."
    )


def find_output(subject: Subject, output: int | str) -> Output:
    """Find an output as ``find_predicted`` does, and require that one of our models holds it."""
    found = find_predicted(subject, output)
    if not isinstance(found.model, KrigingModel):
        kind = type(getattr(found.model, "inner", found.model)).__name__
        raise ValueError(
            f"This picture needs one of torchkrig's models in the user's units, not a {kind}. "
            "Fit one to the data, as in AdaptiveKriging(result.X, result.Y)."
        )
    return found


def find_predicted(subject: Subject, output: int | str) -> Output:
    """Find an output of a model or of a result's model, which need only have ``predict``.

    Args:
        subject: The model or the result.
        output: The output's position or name.

    Returns:
        The output, with the model that predicts it.
    """
    holders = _holders(subject.model if isinstance(subject, Result) else subject)
    names = subject.output_names if isinstance(subject, Result) else _given_names(holders)
    if names is None:
        position = _position_without_names(output, len(holders))
    else:
        position = position_of(output, names, "output")
    model, index = holders[position]
    return Output(model, index, position, name=None if names is None else names[position])


def _holders(model: Any) -> list[tuple[KrigingModel, int]]:
    """List each output's model, and its position there."""
    # A search keeps a list of models if its outputs were observed at different rows.
    inner = getattr(model, "inner", model)
    parts = getattr(inner, "models", [inner])
    if not all(_is_in_user_units(part) for part in parts):
        parts = [model]
    if any(part.batch_shape for part in parts):
        raise ValueError("A batched model cannot be drawn. Fit one entry of the batch.")
    return [(part, index) for part in parts for index in range(part.num_outputs)]


def _is_in_user_units(part: Any) -> bool:
    """Tell whether a part of a search's model was fitted to the user's data, as ours are.

    One with a transform of the user's was fitted to the search's working data.
    """
    if not isinstance(part, KrigingModel) or hasattr(part, "outcome_transform"):
        return False
    return not hasattr(part, "input_transform") or isinstance(part.input_transform, Log10)


def _given_names(holders: list[tuple[KrigingModel, int]]) -> list[str] | None:
    """Return the names that the outputs were trained under, if they all had one."""
    names = []
    for model, index in holders:
        if not isinstance(model, KrigingModel) or model.data.output_names is None:
            return None
        names.append(str(model.data.output_names[index]))
    return names


def _position_without_names(output: int | str, m: int) -> int:
    """Find an output of a model that has no names. A search's will do, if it has one meaning."""
    if not isinstance(output, str):
        if isinstance(output, numbers.Integral) and 0 <= output < m:
            return int(output)
        raise ValueError(f"output must lie in 0 to {m - 1}, not {output}.")
    namings = [output_names(num_objectives, m) for num_objectives in range(1, m + 1)]
    positions = {names.index(output) for names in namings if output in names}
    if len(positions) != 1:
        raise ValueError(
            f"output is {output!r}, but this model's outputs have no names. Give a position below "
            f"{m}, or pass the Result in place of its model."
        )
    return positions.pop()
