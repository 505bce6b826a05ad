"""What the models make of a history: warp, fit, judge the noise, and learn where it fails."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from torchkrig.acquisition import criteria
from torchkrig.data import checks
from torchkrig.models.kriging import Kriging
from torchkrig.search import noise, surrogate
from torchkrig.search.history import History
from torchkrig.search.regions import REGIONS
from torchkrig.search.warps import Warp, choose_offsets, warped
from torchkrig.space.space import Space

# A rough interpolator: between a success and a failure it expects the edge about halfway.
_FAILURE_MODEL = partial(Kriging, kernel="matern12", restarts=2, max_rows=None)
_WARP_GROWTH = 1.1  # The warp is chosen again when the data has grown by this much.


@dataclass(frozen=True)
class SearchOptions:
    """The arguments of ``minimize`` that decide the next point."""

    model: surrogate.ModelFactory
    acquisition: criteria.CriterionFactory | str
    region: str | None
    warp: str | None
    noisy: bool | None
    device: torch.device

    def check(self, space: Space) -> None:
        """Refuse what cannot work."""
        checks.one_of(self.region, "region", REGIONS)
        checks.one_of(self.warp, "warp", ("auto", None))
        surrogate.check_factory(self.model, space.width)
        if self.acquisition != "auto":
            criteria.wanted_arguments(self.acquisition)

    def tensor(self, values: np.ndarray) -> Tensor:
        """In float64, on the device."""
        return torch.tensor(values, dtype=torch.float64).to(self.device)


class Fits(NamedTuple):
    """The models of a history. Those of a longer one start from them."""

    history: History
    offsets: list[float]  # of each output's warp
    warped_at: int  # the rows when those were chosen
    parts: list[Model]
    failures: list[Model]

    def stored(self) -> dict[str, object] | None:
        """With the length of the history in its place; None if the models start afresh anyway."""
        if not isinstance(self.parts[0], surrogate.SelfScaling):
            return None
        return {"rows": len(self.history)} | {
            name: getattr(self, name) for name in self._fields[1:]
        }


class Belief(NamedTuple):
    """What follows from the fits. Tensors are codes and working values."""

    history: History  # with noise, the model's estimates stand in for the values
    model: Model
    X: Tensor  # the evaluations that may win, best first
    Y: Tensor
    warps: list[Warp]
    lengthscales: np.ndarray | None
    noisy: bool
    suspects_noise: bool


def fit(space: Space, options: SearchOptions, history: History, earlier: Fits | None) -> Fits:
    """Model the values, and the failures if there are any."""
    if earlier is not None and not history.extends(earlier.history):
        earlier = None
    if earlier is not None and len(earlier.history) == len(history):
        return earlier
    earlier = earlier or Fits(history, [], 0, [], [])
    rows, m, codes = (
        history.succeeded,
        history.num_objectives,
        options.tensor(space.encode(history.X)),
    )
    U, Y = options.tensor(space.encode(history.X[rows])), history.Y[rows]
    offsets, warped_at = _offsets(options, U, Y, m, earlier)
    working = options.tensor(warped(Y, m, offsets)[1])
    parts, failures = surrogate.fit_parts(options.model, U, working, m, earlier.parts), []
    if len(rows) < len(history):
        labels = options.tensor(np.where(np.isnan(history.Y[:, :1]), 1.0, -1.0))
        failures = surrogate.fit_parts(_FAILURE_MODEL, codes, labels, 1, earlier.failures)
    return Fits(history, offsets, warped_at, parts, failures)


def _offsets(
    options: SearchOptions, U: Tensor, Y: np.ndarray, m: int, earlier: Fits
) -> tuple[list[float], int]:
    kinds = getattr(options.model, "func", options.model), *earlier.parts
    if not options.warp or len(Y) < 5 or any(isinstance(k, surrogate.GoalOriented) for k in kinds):
        return [math.inf] * Y.shape[1], 0
    if len(Y) >= max(_WARP_GROWTH * earlier.warped_at, earlier.warped_at + 3):
        return choose_offsets(U, Y, m), len(Y)
    return earlier.offsets, earlier.warped_at


def believe(space: Space, options: SearchOptions, fits: Fits) -> Belief:
    """Judge the noise, and rank the evaluations by what they are believed to be worth."""
    history, model = fits.history, surrogate.as_one(fits.parts)
    rows, m, codes = history.succeeded, history.num_objectives, space.encode(history.X)
    U, (warps, working) = options.tensor(codes[rows]), warped(history.Y[rows], m, fits.offsets)
    noisy, suspects = bool(options.noisy), False
    if options.noisy is None:
        inferred = surrogate.noise_deviation(model, U)
        noisy = noise.is_noisy(codes[rows], history.Y[rows], working, inferred)
        suspects = bool((inferred > noise.SUSPECT).any())
    if noisy:
        working, Y = criteria.posterior_mean(model, U).cpu().numpy(), history.Y.copy()
        Y[rows] = np.stack([w.inverse(y) for w, y in zip(warps, working.T, strict=True)], -1)
        history = replace(history, Y=Y)
    order = order if len(order := history.ranking()) else rows
    ranked = options.tensor(codes[order]), options.tensor(working[np.searchsorted(rows, order)])
    lengthscales = surrogate.lengthscales_of(model, space.width)
    if fits.failures:
        # Left unexplored, the places that fail would look ever more promising.
        ceiling = options.tensor(np.where(np.arange(len(warps)) < m, working.max(0), np.inf))
        model, _ = criteria.believe(model, options.tensor(np.delete(codes, rows, 0)), ceiling)
    return Belief(history, model, *ranked, warps, lengthscales, noisy, suspects)
