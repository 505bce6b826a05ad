"""What the models make of a history: warp it, fit it, see through noise, learn where it fails."""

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
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.models.kriging import Kriging
from torchkrig.search import noise, surrogate
from torchkrig.search.history import History
from torchkrig.search.regions import REGIONS, Landscape
from torchkrig.search.surrogate import Part, WorkingData
from torchkrig.search.warps import Warp, choose_offsets, warped
from torchkrig.space.coding import View
from torchkrig.space.space import Space

# A rough interpolator: between a success and a failure it expects the edge about halfway.
_FAILURE_MODEL = partial(Kriging, kernel="matern12", restarts=2, max_rows=None)
_FAILURE_REFITS = 8  # rows between its fits, while none fails
_WARP_GROWTH = 1.25  # The warp is chosen again when the data has grown by this much.


@dataclass(frozen=True)
class SearchOptions:
    """The arguments of ``minimize`` that decide the next point."""

    model: surrogate.ModelFactory
    acquisition: criteria.CriterionFactory | str
    region: str | None
    warp: str | None
    noisy: bool | None
    device: torch.device

    def check(self, space: Space | None) -> None:
        """Refuse what cannot work, in that space if it is known."""
        checks.one_of(self.region, "region", REGIONS)
        checks.one_of(self.warp, "warp", ("auto", None))
        surrogate.check_factory(self.model, None if space is None else self.view(space).width)
        if self.acquisition != "auto":
            criteria.wanted_arguments(self.acquisition)

    def tensor(self, values: np.ndarray) -> Tensor:
        """In float64, on the device."""
        return torch.tensor(values, dtype=torch.float64).to(self.device)

    def view(self, space: Space) -> View:
        """How the model takes codes."""
        return View(space, bool(space.choices) and surrogate.takes(self.model, "cat_dims"))


class Fits(NamedTuple):
    """The models of a history. Those of a longer one start from them."""

    history: History
    offsets: list[float]  # of each output's warp
    warped_at: int  # the rows when those were chosen
    parts: list[Part]
    failures: list[Part]

    def stored(self) -> dict[str, object] | None:
        """With the length of the history in its place; None if the models start afresh anyway."""
        if not isinstance(self.parts[0].model, surrogate.SelfScaling):
            return None
        # A pickle names only public classes.
        parts = surrogate.recast(self.parts, surrogate.SearchKriging, AdaptiveKriging)
        return {
            "parts": list(map(tuple, parts)),
            "failures": list(map(tuple, self.failures)),
            "rows": len(self.history),
            "offsets": self.offsets,
            "warped_at": self.warped_at,
        }

    @classmethod
    def restore(cls, stored: dict, history: History, options: SearchOptions) -> "Fits":
        """Undo ``stored``, for a ``history`` that starts with the fitted one."""
        parts, failures = ([Part(*own) for own in stored[name]] for name in ("parts", "failures"))
        if options.model is AdaptiveKriging:
            parts = surrogate.recast(parts, AdaptiveKriging, surrogate.SearchKriging)
        return cls(
            history.without_penalties().first(stored["rows"]),
            stored["offsets"],
            stored["warped_at"],
            parts,
            failures,
        )


class Belief(NamedTuple):
    """What follows from the fits."""

    history: History  # The model's estimates stand in for noisy values.
    model: Model
    order: np.ndarray  # the evaluations that may win, best first
    Y: np.ndarray  # their working values
    warps: list[Warp]
    landscape: Landscape
    noisy: bool
    suspects_noise: bool


def fit(
    space: Space, options: SearchOptions, history: History, earlier: Fits | None, seed: int
) -> Fits:
    """Model the values, and the failures if there are any."""
    if earlier is not None and not history.extends(earlier.history):
        earlier = None  # A value that was taken back would live on in a warm start.
    if earlier is not None and len(earlier.history) == len(history):
        return earlier
    if earlier is None or space.seeing(earlier.history.X).width != space.width:
        earlier = Fits(history, [], 0, [], [])
    view, m, codes = (
        options.view(space),
        history.num_objectives,
        options.tensor(space.encode(history.X)),
    )
    offsets, warped_at = _offsets(space, options, history, earlier)
    warps, working = warped(_with_margins(history), m, offsets)
    variances = _variances(history, warps)
    data = WorkingData(view(codes), view.cat_dims, working, variances, m, space.is_box)
    parts = surrogate.fit_parts(options.model, data, earlier.parts, seed)
    return Fits(history, offsets, warped_at, parts, _failures(history, data, earlier, seed))


def _failures(history: History, data: WorkingData, earlier: Fits, seed: int) -> list[Part]:
    """A model of where evaluations fail, if any did. A few more successes are only appended."""
    labels = np.where(np.isnan(history.Y).any(1, keepdims=True), 1.0, -1.0)
    if labels.max() < 0:
        return []
    seen = len(earlier.history)
    recent = seen // _FAILURE_REFITS == len(history) // _FAILURE_REFITS
    if earlier.failures and recent and labels[seen:].max() < 0:
        ((own, model),), new = earlier.failures, data.X.new_tensor(labels[seen:])
        return [Part(own, model.condition_on_observations(data.X[seen:], new))]
    data = data._replace(Y=labels, Yvar=None, num_objectives=1)
    return surrogate.fit_parts(_FAILURE_MODEL, data, earlier.failures, seed)


def _with_margins(history: History) -> np.ndarray:
    """The values, with a margin for constraints that are the same wherever they hold.

    At a flat 0, a model would give even odds that a pass is a pass.
    """
    Y, two_valued = history.Y.copy(), noise.is_pass_or_fail(history)
    for j in range(history.num_objectives, Y.shape[1]):
        y = Y[:, j]
        passed, broken = y <= 0, y > 0
        if two_valued[j]:
            y[passed], y[broken] = -1, 1
        elif passed.any() and not y[passed].any():
            y[passed] = -np.median(y[broken])
    return Y


def _variances(history: History, warps: list[Warp]) -> np.ndarray | None:
    """Known noise in working units."""
    if history.Yvar is None:
        return None
    slopes = np.stack(
        [warp.slope(y) for warp, y in zip(warps, _with_margins(history).T, strict=True)], -1
    )
    return np.where(noise.is_pass_or_fail(history), np.nan, history.Yvar * slopes**2)


def _offsets(
    space: Space, options: SearchOptions, history: History, earlier: Fits
) -> tuple[list[float], int]:
    rows, kinds = history.succeeded, [getattr(options.model, "func", options.model)]
    relaxes = any(
        isinstance(k, surrogate.GoalOriented) for k in kinds + [p.model for p in earlier.parts]
    )
    if not options.warp or len(rows) < 5 or relaxes:
        return [math.inf] * history.Y.shape[1], 0
    offsets, warped_at = earlier.offsets, earlier.warped_at
    if len(rows) >= max(_WARP_GROWTH * warped_at, warped_at + 3):
        U = View(space, takes_indices=False)(options.tensor(space.encode(history.X[rows])))
        offsets = choose_offsets(U, _with_margins(history)[rows], history.num_objectives)
        warped_at = len(rows)
    if history.Yvar is not None:  # Noise that is normal in the user's units is so in no others.
        offsets = np.where((history.Yvar > 0).any(0), math.inf, offsets).tolist()
    return offsets, warped_at


def believe(space: Space, options: SearchOptions, fits: Fits) -> Belief:
    """Rank the evaluations by what they are believed to be worth."""
    history, model, view = fits.history, surrogate.as_one(fits.parts), options.view(space)
    m, X = history.num_objectives, view(options.tensor(space.encode(history.X)))
    warps, working = warped(_with_margins(history), m, fits.offsets)
    noisy, missing = noise.noisy_outputs(history, options.noisy), np.isnan(working)
    inferred = surrogate.noise_deviation(fits.parts, X)
    suspects = options.noisy is None and history.Yvar is None and not noisy.any()
    suspects = suspects and (inferred > noise.SUSPECT)[~noise.is_pass_or_fail(history)].any()
    if noisy.any():
        seen = noisy & ~missing
        working = np.where(seen, criteria.posterior_mean(model, X).cpu().numpy(), working)
        estimates = np.stack([w.inverse(y) for w, y in zip(warps, working.T, strict=True)], -1)
        history = replace(history, Y=np.where(seen, estimates, history.Y))
    order = order if len(order := history.ranking()) else history.succeeded
    lengthscales = surrogate.lengthscales_of(fits.parts[0].model, view.width)
    if missing.any():
        # Left unexplored, the places that fail would look ever more promising.
        ceiling = np.where(np.arange(len(warps)) < m, np.nanmax(working, 0), np.inf)
        model = surrogate.as_one(
            [_doubting(part, X, missing, options.tensor(ceiling)) for part in fits.parts]
        )
    lengthscales = None if lengthscales is None else view.of_codes(lengthscales)
    landscape = Landscape(lengthscales, float(inferred[0]))
    return Belief(
        history, model, order, working[order], warps, landscape, bool(noisy.any()), bool(suspects)
    )


def _doubting(part: Part, X: Tensor, missing: np.ndarray, ceiling: Tensor) -> Part:
    """The part, conditioned on its own means where its outputs are missing."""
    rows = np.flatnonzero(missing[:, part.outputs[0]]).tolist()
    if not rows:
        return part
    return part._replace(model=criteria.believe(part.model, X[rows], ceiling[part.outputs])[0])
