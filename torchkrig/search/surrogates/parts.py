"""Outputs that were observed at different rows need a model each. This splits and rejoins them."""

from typing import NamedTuple

import numpy as np
import torch
from botorch.models import ModelListGP
from botorch.models.model import Model

from torchkrig.data.observations import Observations
from torchkrig.search import arrays
from torchkrig.search.surrogates.base import Part


class Rows(NamedTuple):
    """What models are fitted to, on the host. NaN marks a missing value or an unknown variance."""

    X: np.ndarray  # runs x n x width
    Y: np.ndarray  # runs x n x outputs
    Yvar: np.ndarray | None

    def observations(self, outputs: list[int], device: torch.device) -> Observations:
        """The rows at which a group of outputs is known. Each run must have equally many."""
        X = self.X
        Y = self.Y[..., outputs]
        Yvar = None if self.Yvar is None else self.Yvar[..., outputs]
        is_known = ~np.isnan(Y[..., 0])
        if not is_known.all():
            rows = arrays.where_true(is_known)
            X = arrays.take_rows(X, rows)
            Y = arrays.take_rows(Y, rows)
            Yvar = None if Yvar is None else arrays.take_rows(Yvar, rows)
        if Yvar is None or np.isnan(Yvar).all():
            return Observations(arrays.as_batch(X, device), arrays.as_batch(Y, device), None)
        Yvar = np.where(np.isnan(Yvar), arrays.mean(Yvar), Yvar)
        return Observations(*(arrays.as_batch(values, device) for values in (X, Y, Yvar)))


class Group(NamedTuple):
    """Outputs that one model can hold."""

    outputs: tuple[int, ...]
    has_known_noise: bool


def groups(Y: np.ndarray, Yvar: np.ndarray | None) -> tuple[Group, ...]:
    """Sort one run's outputs (``n x outputs``) by their rows, and by whether noise is known."""
    is_missing = np.isnan(Y)
    found: dict[tuple[bytes, bool], list[int]] = {}
    for j in range(Y.shape[1]):
        has_known_noise = Yvar is not None and not (np.isnan(Yvar[:, j]) | is_missing[:, j]).all()
        found.setdefault((is_missing[:, j].tobytes(), has_known_noise), []).append(j)
    return tuple(Group(tuple(outputs), noise) for (_, noise), outputs in found.items())


def as_one(parts: list[Part]) -> Model:
    """One model of all the parts' outputs, in order."""
    if len(parts) == 1:
        return parts[0].model
    by_output = {}
    for outputs, model in parts:
        for place, output in enumerate(outputs):
            by_output[output] = model if len(outputs) == 1 else model.subset_output([place])
    return ModelListGP(*(by_output[output] for output in sorted(by_output)))
