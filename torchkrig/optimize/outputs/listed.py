"""Outputs that are known by their order: the objectives, and then constraints."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchkrig.data import outputs
from torchkrig.data.tables import Names
from torchkrig.optimize.outputs.base import Limit, Outputs


@dataclass(frozen=True)
class Listed(Outputs):
    """What ``num_objectives`` and ``num_constraints`` describe.

    Attributes:
        directions: ``"minimize"`` or ``"maximize"``, for each objective.
        num_constraints: How many outputs follow the objectives. They hold at ``<= 0``.
        labels: The first labels that the user's values came with. They fix the order of later ones.
    """

    kind = "listed"
    directions: list[str]
    num_constraints: int
    labels: list[Hashable] | None = None

    @property
    def names(self) -> list[str]:
        m = len(self.directions)
        return outputs.output_names(m, m + self.num_constraints)

    @property
    def limits(self) -> list[Limit]:
        constraints = list(enumerate(self.names))[len(self.directions) :]
        return [Limit(name, range(j, j + 1), bound=0.0, sign=1) for j, name in constraints]

    @property
    def headings(self) -> list[str]:
        return [str(label) for label in self.labels or self.names]

    def adapted_to(self, Y: Any, n: int) -> Self:
        if self.labels or len(self.names) == 1:
            return self
        labels = list(self._labels_of(Y, n) or ())
        says_nothing = labels in (self.names, list(range(len(self.names))))
        if says_nothing or len(labels) != len(self.names):
            return self
        return replace(self, labels=labels)

    def _labels_of(self, Y: Any, n: int) -> Names | None:
        return outputs.output_labels(Y, n, self.names, self.labels)

    def read(self, Y: Any, n: int, name: str) -> np.ndarray:
        return outputs.read_outputs(Y, n, len(self.names), name, self._labels_of(Y, n))

    def read_variances(self, Yvar: Any, n: int) -> np.ndarray:
        return outputs.read_variances(Yvar, n, len(self.names), self._labels_of(Yvar, n))

    def header(self) -> dict[str, Any]:
        header = {
            "num_objectives": len(self.directions),
            "num_constraints": self.num_constraints,
            "directions": self.directions,
        }
        return header | {"labels": self.headings} if self.labels else header

    def resumed(self, header: dict[str, Any]) -> Self:
        labels = header.get("labels")
        if isinstance(labels, list) and len(labels) == len(self.names):
            return replace(self, labels=labels)
        return self

    def to_json(self, y: list[float | None]) -> Any:
        return y

    def from_json(self, stored: Any) -> np.ndarray:
        return outputs.read_stored(stored, len(self.directions) + self.num_constraints)
