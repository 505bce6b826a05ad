"""How the next point is chosen from the evaluations so far."""

import contextlib
import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchkrig.acquisition import criteria
from torchkrig.acquisition.maximise import Maximiser
from torchkrig.data.checks import OptionError
from torchkrig.search import noise, surrogate
from torchkrig.search.belief import Belief, Fits, SearchOptions, believe, fit
from torchkrig.search.history import History
from torchkrig.search.isolation import isolated
from torchkrig.search.regions import REGIONS, Everywhere
from torchkrig.space.space import Space, UsedUp

_CENTRAL_POINTS = 10
_STEPS_BEFORE_TWIN = 6
_RESOLUTION = 3e-5  # of the outputs' deviation: a few times the root of the smallest nugget
_LEAST_MARGIN = 10 * _RESOLUTION
_MISTAKES = (TypeError, NameError, AttributeError, ImportError)
_FIRST_FAILURES, _LATER_FAILURES = 3, 10  # of proposals in a row, that end a search


class Outlook(NamedTuple):
    """What was expected of a proposal."""

    improvement: float  # in the user's units
    stalled: bool  # It was below the model's resolution, so the next one looks for a real gain.


def default_design(space: Space, num_objectives: int, budget: int | None) -> tuple[int, bool]:
    """How many points to evaluate before there is a model, and whether to keep to the middle.

    No design fills a box of many inputs, so a search learns more by starting sooner, from points
    that are near enough to inform each other. A front, or a set of options, needs the spread.
    """
    size = 2 * space.width + 2
    central = space.is_box and num_objectives == 1 and size > _CENTRAL_POINTS
    most = 50 if budget is None else min(budget, max(budget // 3, 3))
    return min(_CENTRAL_POINTS if central else size, most), central


def can_guide(history: History) -> bool:
    """Whether the values say anything of where to go: towards feasibility first, then downhill."""
    if not len(history.succeeded) or (~np.isnan(history.Y)).sum(0).min() < 2:
        return False
    least, m = np.nanmin(history.Y, 0), history.num_objectives
    varies = np.nanmax(history.Y, 0) > least
    if (history.Y[history.succeeded, m:] <= 0).all(1).any():
        return bool(varies[:m].any())
    return bool((varies[m:] | (least[m:] <= 0)).all())


class Search:
    """Proposes points after a design of ``start`` evaluations.

    It keeps only caches (the last ``fits``, the belief that follows from them, and the region)
    and a count of the proposals that failed. Unless it ``foresees``, it gives an outlook only
    where the next proposal depends on it.
    """

    foresees = False

    def __init__(self, space: Space, options: SearchOptions, start: int):
        self.space, self.options, self.start = space, options, start
        self.fits: Fits | None = None
        self._belief: Belief | None = None
        self._replayed: tuple[History, Everywhere] | None = None
        self._failures, self._worked = 0, False

    def propose(
        self, history: History, pending: np.ndarray, last: Outlook | None, seed: int
    ) -> tuple[np.ndarray, Outlook | None]:
        """The next row, given the ``pending`` ones and the outlook of the ``last`` proposal."""
        seed = int(np.random.SeedSequence([seed, len(history), len(pending)]).generate_state(1)[0])
        rng, history = np.random.default_rng(seed), history.without_penalties()
        if can_guide(history):
            try:
                with self._isolated(history, seed):
                    proposal = self._by_model(
                        history, pending, bool(last and last.stalled), seed, rng
                    )
                self._failures, self._worked = 0, True
                return proposal
            except (OptionError, UsedUp):
                raise
            except Exception as error:
                self._fall_back(error)
        return self.explore(history, pending, rng), None

    def explore(
        self, history: History, pending: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A row far from all the others."""
        repeats = self.options.noisy or noise.noisy_outputs(history, self.options.noisy).any()
        return self.space.farthest(history.taken(pending), rng, bool(repeats))

    def estimates(self, history: History, seed: int) -> History | None:
        """The history with the model's values, if it is noisy. This leaves the caches alone."""
        plain, space = history.without_penalties(), self.space.seeing(history.X)
        if len(plain.succeeded) < 3 or not noise.noisy_outputs(plain, self.options.noisy).any():
            return None
        # If the model cannot be fitted, the observed values stand.
        with contextlib.suppress(Exception), self._isolated(history, seed):
            Y = believe(
                space, self.options, fit(space, self.options, plain, self.fits, seed)
            ).history.Y
            return replace(history, Y=np.where(np.isnan(Y), history.Y, Y))
        return None

    def _isolated(self, history: History, seed: int) -> contextlib.AbstractContextManager[None]:
        factory = self.options.model
        kind = self.fits.parts[0].model if self.fits else getattr(factory, "func", factory)
        foreign = callable(self.options.acquisition) or not isinstance(kind, surrogate.SelfScaling)
        return isolated(len(history), seed, foreign)

    def _fall_back(self, error: Exception) -> None:
        """Warn of a failed proposal, or stop if it seems that none will work."""
        self._failures += 1
        cause = f"The model's proposal failed ({type(error).__name__}: {error})."
        mistake = isinstance(error, _MISTAKES) and not self._worked
        if mistake or self._failures >= (_LATER_FAILURES if self._worked else _FIRST_FAILURES):
            raise OptionError(
                f"{cause} No later one would work: check model and acquisition."
            ) from error
        warnings.warn(f"{cause} Taking a space-filling point.", RuntimeWarning, stacklevel=5)

    def _believe(self, space: Space, history: History, seed: int) -> tuple[Fits, Belief]:
        earlier, belief = self.fits, self._belief
        self.fits = self._belief = None  # After a failure, start afresh.
        fits = fit(space, self.options, history, earlier, seed)
        if belief is None or fits is not earlier:
            belief = believe(space, self.options, fits)
        self.fits, self._belief = fits, belief
        return fits, belief

    def _schedule(self, history: History) -> Everywhere:
        """The region's state after the progress of each evaluation that followed the design."""
        if self._replayed is not None and history.extends(self._replayed[0]):
            seen, schedule = self._replayed
        else:
            # A box around one point would starve the rest of a Pareto front.
            wide = history.num_objectives > 1 or self.space.listing is not None
            kind = None if wide and self.options.region == "auto" else self.options.region
            seen, schedule = history.first(0), REGIONS[kind](self.space.width)
        self._replayed = None
        for n in range(max(len(seen), self.start), len(history)):
            schedule.update(history.first(n + 1).progress())
        self._replayed = history, schedule
        return schedule

    def _by_model(
        self,
        history: History,
        pending: np.ndarray,
        stalled: bool,
        seed: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, Outlook | None]:
        space, options, m = self.space.seeing(history.X), self.options, history.num_objectives
        (fits, belief), view = self._believe(space, history, seed), options.view(space)
        front = len(belief.history.pareto()) if m > 1 else 0
        best = history.X[belief.order[: max(3, front)]]
        due = belief.suspects_noise and len(history) >= self.start + _STEPS_BEFORE_TWIN
        if due and (twin := noise.check(space, history, pending, best[0])) is not None:
            return twin, None

        def seen(X: np.ndarray) -> Tensor:
            return view(options.tensor(space.encode(X)))

        now = criteria.CriterionInputs(
            belief.model,
            *(seen(history.X[belief.order]), options.tensor(belief.Y), seen(pending), m),
            sample=lambda count: seen(space.sample(count, space.everywhere, rng)),
            margin=_LEAST_MARGIN * (stalled or len(pending) > 0),
        )
        own = options.acquisition if callable(options.acquisition) else None
        schedule = self._schedule(history)
        # Along an output constraint, small gains are the only ones.
        bold = not now.limits and (extra := schedule.margin(belief.landscape)) > _LEAST_MARGIN
        if own is None:
            plain = criteria.default(replace(now, margin=now.margin + extra) if bold else now)
        else:
            plain = criteria.build(own, now)
        criterion = (
            criteria.AvoidingFailures(plain, fits.failures[0].model) if fits.failures else plain
        )
        radii = schedule.radii(belief.landscape, len(pending))
        centre = best[rng.integers(max(front, 1))]
        taken = pending if belief.noisy else history.taken(pending)
        maximiser = Maximiser(criterion, space, view, taken, options.tensor, rng)
        may_leap = space.is_box and not (own or belief.noisy)
        size = schedule.leap(belief.landscape, len(pending)) if may_leap else None
        if size and (leap := maximiser.leap(centre, size)):
            return leap[0], None
        found = None if radii is None else maximiser.run(space.around(centre, radii), best)
        if (found := found or maximiser.run(space.everywhere, best)) is None:
            return self.explore(history, pending, rng), None
        x, value = found
        if own or m > 1 or not len(now.feasible) or (bold and not self.foresees):
            return x, None
        if fits.failures or bold:  # The outlook is of any gain at all.
            value = float(criteria.default(now)(seen(x[None])[None]).detach())
        ends = belief.Y[0, 0] + np.array([0, math.exp(min(value, 5))])
        before, after = belief.warps[0].inverse(ends)
        stalls = not (stalled or bold) and value < math.log(_RESOLUTION)
        return x, Outlook(float(before - after), stalls)
