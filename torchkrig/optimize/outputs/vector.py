"""Outputs that are a vector, of which a known loss is the objective, and then constraints."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchkrig.data import outputs
from torchkrig.optimize.outputs.base import ChangedLength, Limit, Outputs
from torchkrig.search.goals import Goal, goal_for
from torchkrig.search.loss import Loss, LossFunction
from torchkrig.search.settings import Settings

TRIALS_TO_CHECK = 20
"""A loss is tried on so many evaluations. A longer campaign was told them on purpose."""

_STOP_WITHOUT_LOSS = range(6, TRIALS_TO_CHECK)


@dataclass(frozen=True)
class Vector(Outputs):
    """What ``loss`` describes. The values do not hold the loss, so it may change on a resume.

    Attributes:
        directions: That of the loss, in a list.
        num_constraints: How many outputs follow the vector. They hold at ``<= 0``.
        loss: ``"squares"``, or a function of the vector.
        length: That of the vector, once an evaluation has shown it.
    """

    kind = "vector"
    directions: list[str]
    num_constraints: int
    loss: str | LossFunction
    length: int | None = None

    def __post_init__(self) -> None:
        self._read_loss()

    def _read_loss(self) -> Loss:
        return Loss.read(self.loss, self.directions[0])

    @property
    def _entries(self) -> int:
        return self.length or 1

    @property
    def names(self) -> list[str]:
        constraints = outputs.output_names(1, 1 + self.num_constraints)[1:]
        return [f"response{i}" for i in range(self._entries)] + constraints

    @property
    def limits(self) -> list[Limit]:
        constraints = list(enumerate(self.names))[self._entries :]
        return [Limit(name, range(j, j + 1), bound=0.0, sign=1) for j, name in constraints]

    @property
    def goal(self) -> Goal:
        return goal_for(1, self.num_constraints, self._read_loss())

    def adapted_to(self, Y: Any, n: int) -> Self:
        if self.length is not None:
            return self
        lengths = [len(row) for row in outputs.read_rows(Y, n, "Y") if not _is_failure(row)]
        if not lengths:
            return self
        if lengths[0] <= self.num_constraints:
            raise ValueError(
                f"An evaluation has {lengths[0]} numbers, and num_constraints is "
                f"{self.num_constraints}. Give the vector, and then the constraints."
            )
        return replace(self, length=lengths[0] - self.num_constraints)

    def read(self, Y: Any, n: int, name: str) -> np.ndarray:
        values = np.full((n, self._entries + self.num_constraints), np.nan)
        for place, row in zip(values, outputs.read_rows(Y, n, name), strict=True):
            if len(row) == len(place) and self.length is not None:
                place[:] = row
            elif not _is_failure(row):
                raise ChangedLength(
                    f"{name} has {len(row)} numbers for a point, where others had {len(place)}. "
                    "Give the same entries each time: interpolate, or put NaN for a missing one.",
                    row.tolist(),
                )
        return values

    def read_variances(self, Yvar: Any, n: int) -> np.ndarray:
        if Yvar is not None:
            raise ValueError(NO_KNOWN_NOISE)
        return np.full((n, self._entries + self.num_constraints), np.nan)

    def header(self) -> dict[str, Any]:
        return {
            "num_objectives": 1,
            "num_constraints": self.num_constraints,
            "directions": self.directions,
            "has_loss": True,
            "length": self.length,
        }

    def resumed(self, header: dict[str, Any]) -> Self:
        length = header.get("length")
        return replace(self, length=length) if type(length) is int and length > 0 else self

    def to_json(self, y: list[float | None]) -> Any:
        return y

    def from_json(self, stored: Any) -> np.ndarray:
        return outputs.read_stored(stored, self._entries + self.num_constraints)

    def require_usable(self, values: np.ndarray) -> None:
        check_loss(self._read_loss(), values[None, :, : self._entries])

    def vectors(self, values: np.ndarray) -> np.ndarray:
        return values

    def to_search(self, values: np.ndarray) -> np.ndarray:
        (losses,) = self._read_loss().of_evaluations(values[None, :, : self._entries])
        return np.column_stack([losses, values[:, self._entries :]])


NO_KNOWN_NOISE = (
    "Yvar does not go with loss. Divide each residual by its deviation, and pass noisy=True if the "
    "simulator is itself random."
)


def _is_failure(row: np.ndarray) -> bool:
    """Whether one missing number, or one penalty such as 1e9, stands in the place of a vector."""
    return len(row) == 1 and not abs(row[0]) < Settings.large_penalty


def check_loss(loss: Loss, vectors: np.ndarray) -> None:
    """Try the loss on the fullest of ``runs x n x k`` vectors, and warn of gaps in the data."""
    is_missing = np.isnan(vectors)
    if is_missing.all():
        return
    rows = vectors.reshape(-1, vectors.shape[-1])
    loss.require_usable(rows[is_missing.sum(axis=-1).argmin()])
    tried = np.sum(~is_missing.all(axis=-1), axis=1).max()
    if tried in _STOP_WITHOUT_LOSS and np.isnan(loss.of_evaluations(vectors)).all():
        raise ValueError(
            f"None of {tried} evaluations has a finite loss. If entries are missing, resume with "
            "a loss that skips them, such as lambda y: y.square().nansum()."
        )
    is_gap = is_missing.all(axis=(0, 1))
    if loss.is_squares and is_gap.any():
        warnings.warn(
            f"No evaluation has {is_gap.sum()} of the residuals as a finite number, from number "
            f"{is_gap.argmax()} on. The sum of squares leaves them out until one has.",
            stacklevel=5,
        )
