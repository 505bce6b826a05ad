"""How the next point is chosen from the evaluations so far."""

import contextlib
import math
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchkrig.acquisition import criteria
from torchkrig.acquisition.maximise import maximise
from torchkrig.data.checks import OptionError
from torchkrig.search import noise
from torchkrig.search.belief import Belief, Fits, SearchOptions, believe, fit
from torchkrig.search.history import History
from torchkrig.search.regions import REGIONS, Everywhere
from torchkrig.search.surrogate import own_randomness
from torchkrig.space.space import Space

_STEPS_BEFORE_TWIN = 6
_RESOLUTION = 3e-5  # of the outputs' deviation: a few times the root of the smallest nugget


class Outlook(NamedTuple):
    """What was expected of a proposal."""

    improvement: float  # in the user's units
    stalled: bool  # It was below the model's resolution, so the next one looks for a real gain.


def design_size(space: Space, budget: int | None) -> int:
    """How many points to evaluate before there is a model."""
    size = 2 * space.width + 2
    return min(size, 50) if budget is None else min(size, budget, max(budget // 3, 3))


class Search:
    """Proposes points after a design of ``start`` evaluations.

    It keeps only caches: the last ``fits``, the belief that follows from them, and the region.
    """

    def __init__(self, space: Space, options: SearchOptions, start: int):
        self.space, self.options, self.start = space, options, start
        self.fits: Fits | None = None
        self._belief: Belief | None = None
        self._replayed: tuple[History, Everywhere] | None = None

    def propose(
        self, history: History, pending: np.ndarray, last: Outlook | None, seed: int
    ) -> tuple[np.ndarray, Outlook | None]:
        """The next row, given the ``pending`` ones and the outlook of the ``last`` proposal."""
        seed = int(np.random.SeedSequence([seed, len(history), len(pending)]).generate_state(1)[0])
        rng, values = np.random.default_rng(seed), history.Y[history.succeeded]
        taken, u, outlook = self.space.encode(np.vstack([history.X, pending])), None, None
        try:
            if len(values) > 1 and np.ptp(values, axis=0).any():  # There is something to learn.
                with own_randomness(seed, self.options.device), torch.enable_grad():
                    u, outlook = self._by_model(history, taken, bool(last and last.stalled), rng)
        except OptionError:
            raise
        except Exception as error:
            message = f"The model's proposal failed ({type(error).__name__}: {error})."
            warnings.warn(f"{message} Taking a space-filling point.", RuntimeWarning, stacklevel=4)
        u = self.space.farthest(taken, rng) if u is None else u
        return self.space.decode(u[None])[0], outlook

    def estimates(self, history: History, seed: int) -> History | None:
        """The history with the model's values, if it is noisy. This leaves the caches alone."""
        rows, noisy = history.succeeded, self.options.noisy
        U, Y = self.space.encode(history.X[rows]), history.Y[rows]
        if len(rows) < 3 or not (noise.could_be_noisy(U, Y) if noisy is None else noisy):
            return None
        # If the model cannot be fitted, the observed values stand.
        with (
            contextlib.suppress(Exception),
            own_randomness(seed, self.options.device),
            torch.enable_grad(),
        ):
            belief = believe(
                self.space, self.options, fit(self.space, self.options, history, self.fits)
            )
            return belief.history if belief.noisy else None
        return None

    def _believe(self, history: History) -> tuple[Fits, Belief]:
        earlier, belief = self.fits, self._belief
        self.fits = self._belief = None  # After a failure, start afresh.
        fits = fit(self.space, self.options, history, earlier)
        if belief is None or fits is not earlier:
            belief = believe(self.space, self.options, fits)
        self.fits, self._belief = fits, belief
        return fits, belief

    def _region(self, history: History) -> Everywhere:
        """The region after the progress of each evaluation that followed the design."""
        if self._replayed is not None and history.extends(self._replayed[0]):
            seen, region = self._replayed
        else:
            # A box around one point would starve the rest of a Pareto front.
            wide = self.options.region == "auto" and history.num_objectives > 1
            seen, region = (
                history.first(0),
                REGIONS[None if wide else self.options.region](self.space),
            )
        self._replayed = None
        for n in range(max(len(seen), self.start), len(history)):
            region.update(history.first(n + 1).progress())
        self._replayed = history, region
        return region

    def _by_model(
        self, history: History, taken: np.ndarray, stalled: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, Outlook | None]:
        (fits, belief), space, options = self._believe(history), self.space, self.options
        pending, m = taken[len(history) :], history.num_objectives
        front = len(belief.history.pareto()) if m > 1 else 0
        best = belief.X[: max(3, front)].cpu().numpy()
        settled = len(history) >= self.start + _STEPS_BEFORE_TWIN
        if belief.suspects_noise and settled and not len(noise.twins(taken)):
            return space.nudge(best[0], noise.HAIR), None

        sample = partial(space.sample, region=space.everywhere, rng=rng)
        seen = belief.model, belief.X, belief.Y, options.tensor(pending)
        now = criteria.CriterionInputs(*seen, m, belief.noisy, sample, 10 * _RESOLUTION * stalled)
        factory = options.acquisition if callable(options.acquisition) else None
        plain = criteria.build(factory or criteria.default_criterion(now), now)
        criterion = criteria.AvoidingFailures(plain, *fits.failures) if fits.failures else plain
        centre = best[rng.integers(max(front, 1))]
        region = self._region(history).region(centre, belief.lengthscales, len(pending))
        avoided = pending if belief.noisy else taken
        u, value = maximise(criterion, space, region, best, avoided, belief.X, rng)
        if factory or m > 1 or not len(now.feasible):
            return u, None
        if fits.failures:
            value = float(plain(options.tensor(u[None])).detach())
        ends = float(now.feasible.max()) + np.array([0, math.exp(min(value, 5))])
        before, after = belief.warps[0].inverse(ends)
        return u, Outlook(float(before - after), not stalled and value < math.log(_RESOLUTION))
