"""A campaign is a space and a list of trials. Points here are rows, and were checked before."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchkrig.optimize import trials as listing
from torchkrig.optimize.result import Result
from torchkrig.optimize.trials import State, Trial, Trials
from torchkrig.search.belief import Fits, SearchOptions
from torchkrig.search.history import History
from torchkrig.search.search import Search
from torchkrig.space.space import Space

_SAME_POINT = 0.01  # of each range: users round the points that they were given


@dataclass
class Campaign:
    """``design`` has the rows to evaluate first, which were ``given`` by the user or drawn."""

    space: Space
    num_objectives: int
    num_constraints: int
    options: SearchOptions
    seed: int
    design: np.ndarray
    given: bool
    trials: Trials = field(default_factory=Trials)

    def __post_init__(self) -> None:
        self.outputs = self.num_objectives + self.num_constraints
        self.search = Search(self.space, self.options, len(self.design))

    def history(self, finished: list[Trial]) -> History:
        """Those trials as arrays."""
        return listing.as_history(finished, self.space, self.num_objectives, self.outputs)

    def ask(self) -> Trial:
        """A new pending trial: the next of the design, or the search's proposal."""
        finished, pending = self.trials.finished, self.trials.having(State.PENDING)
        slot = outlook = None
        if len(finished) + len(pending) < len(self.design):
            slot = self.trials.free_slots(len(self.design))[0]
            x = self.design[slot]
        else:
            last = [None, *listing.outlooks(self.trials)][-1]
            waiting = listing.rows(pending, self.space.d)
            x, outlook = self.search.propose(self.history(finished), waiting, last, self.seed)
        self.trials.put(
            trial := Trial(len(self.trials), tuple(x.tolist()), slot=slot, outlook=outlook)
        )
        return trial

    def match(self, x: np.ndarray) -> Trial:
        """The pending trial that ``x`` is, or a new one, which may be a point of the design."""
        pending, slots = self.trials.having(State.PENDING), self.trials.free_slots(len(self.design))
        if (found := self._nearest(listing.rows(pending, len(x)), x)) is not None:
            return replace(pending[found], x=tuple(x.tolist()))
        found = self._nearest(self.design[slots], x)
        return Trial(
            len(self.trials), tuple(x.tolist()), slot=None if found is None else slots[found]
        )

    def _nearest(self, X: np.ndarray, x: np.ndarray) -> int | None:
        gaps = abs(self.space.encode(X) - self.space.encode(x[None])).max(1)
        return int(gaps.argmin()) if len(X) and gaps.min() <= _SAME_POINT else None

    def result(self, observed: bool) -> Result:
        """What has been found: by the model's estimates if it is noisy, unless ``observed``."""
        finished = self.trials.finished
        history = self.history(finished)
        estimates = None if observed else self.search.estimates(history, self.seed)
        # Given points come first and in their order, whichever finished first.
        places = [t.slot if self.given and t.slot is not None else np.inf for t in finished]
        order = np.argsort(places, kind="stable")
        judged = history.take(order), estimates and estimates.take(order)
        return Result(self.space, *judged, self.options.model, self.seed, self.options.device)

    def stored(self) -> dict[str, Any]:
        """As plain data. The last fits let a copy go on exactly as this one would."""
        plain = ("num_objectives", "num_constraints", "seed", "design", "given")
        fits = self.search.fits
        return {name: getattr(self, name) for name in plain} | {
            "space": self.space.stored(),
            "options": vars(self.options),
            "trials": [trial.stored() for trial in self.trials],
            "fits": fits and fits.stored(),
        }

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Campaign":
        """Undo ``stored``."""
        parts: dict[str, Any] = stored | {
            "space": Space.restore(stored["space"]),
            "options": SearchOptions(**stored["options"]),
            "trials": Trials(map(Trial.restore, stored["trials"])),
        }
        fits = parts.pop("fits")
        campaign = cls(**parts)
        if fits is not None:
            history = campaign.history(campaign.trials.finished[: fits["rows"]])
            campaign.search.fits = Fits(history, *(fits[name] for name in Fits._fields[1:]))
        return campaign
