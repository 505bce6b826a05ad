"""A campaign is a space and a list of trials. Points here are rows, and were checked before."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchkrig.optimize.result import Result
from torchkrig.optimize.trials import Evaluation, Row, State, Trial, Trials, outlooks, table
from torchkrig.search.belief import Fits, SearchOptions
from torchkrig.search.history import History, signs
from torchkrig.search.search import Search
from torchkrig.space import rounding
from torchkrig.space.space import Space

_MOST_TRIES = 2  # of a drawn point whose failures were retracted: it may truly fail


@dataclass
class Campaign:
    """``design`` has the rows to evaluate first, which were ``given`` by the user or drawn."""

    space: Space
    directions: list[str]
    num_constraints: int
    options: SearchOptions
    seed: int
    design: np.ndarray
    given: bool
    trials: Trials = field(default_factory=Trials)

    def __post_init__(self) -> None:
        self.outputs = len(self.directions) + self.num_constraints
        self.search = Search(self.space, self.options, len(self.design))

    def rows(self, trials: Sequence[Trial | Evaluation]) -> np.ndarray:
        """Their inputs, ``n x d``."""
        return table((trial.x for trial in trials), self.space.d)

    def history(self, finished: list[Trial]) -> History:
        """Those trials as arrays."""
        X, Y = self.rows(finished), table((trial.y for trial in finished), self.outputs)
        inside, asked, variances = self.space.contains(X), None, None
        if any(trial.asked for trial in finished):
            asked = table((trial.asked or trial.x for trial in finished), self.space.d)
            inside |= self.space.contains(asked)
        if any(trial.variance for trial in finished):
            variances = table((trial.variance for trial in finished), self.outputs)
        m, errors = len(self.directions), tuple(trial.error for trial in finished)
        return History(
            m, X, Y * signs(self.directions, self.outputs), inside, errors, variances, asked
        )

    def ask(self) -> Trial:
        """A new pending trial: the next of the design, or the search's proposal."""
        finished, pending = self.trials.finished, self.trials.having(State.PENDING)
        slot, outlook = self._next_slot(finished + pending), None
        if slot is None:
            last = [None, *outlooks(self.trials)][-1]
            seed = self.seed + 2**32 * len(self.trials.having(State.RETRACTED))
            x, outlook = self.search.propose(self.history(finished), self.rows(pending), last, seed)
        else:
            x = self.design[slot]
        return self.trials.put(
            Trial(self.trials.next_id, tuple(x.tolist()), slot=slot, outlook=outlook)
        )

    def _next_slot(self, taken: list[Trial]) -> int | None:
        """Any evaluation takes the place of a drawn point, but none that of a given one."""
        if not self.given and len(taken) >= len(self.design):
            return None
        retracted = self.trials.having(State.RETRACTED)
        tries, doubted = Counter(t.slot for t in retracted), {t.slot for t in retracted if t.y}
        for slot in sorted(self.trials.free_slots(len(self.design)), key=tries.__getitem__):
            x = self.design[[slot]]
            if self.given:
                wanted = slot not in doubted and self.space.contains(x)[0]
            else:
                wanted = tries[slot] < _MOST_TRIES and self.space.is_new(x, self.rows(taken))[0]
            if wanted:
                return slot
        return None

    def pending_at(self, X: np.ndarray) -> dict[int, Trial]:
        """The pending trial that each row is, as far as they are any."""
        pending = self.trials.having(State.PENDING)
        return {
            i: pending[j] for i, j in rounding.pair_up(self.space, X, self.rows(pending)).items()
        }

    def tell(
        self, told: Sequence[Evaluation], ids: Sequence[int | None] | None = None
    ) -> list[Trial]:
        """Finish the pending trials that these are, and make new ones of the rest.

        With ``ids``, a row is the trial of that id, and is matched only if it has none.
        """
        X, ids = self.rows(told), ids or [None] * len(told)
        known = {i: own for i, id in enumerate(ids) if (own := self.trials.get(id))}
        asked = {i: own for i, own in known.items() if own.state == State.PENDING}
        unnamed = [i for i, id in enumerate(ids) if id is None]
        asked |= {unnamed[i]: own for i, own in self.pending_at(X[unnamed]).items()}
        slots, finished = self._slots(X, [i for i in range(len(told)) if i not in asked]), []
        for i, (evaluation, id) in enumerate(zip(told, ids, strict=True)):
            id = self.trials.next_id if id is None or self.trials.get(id) else id
            trial = asked.get(i) or Trial(id, evaluation.x, slot=slots.get(i))
            x = self._as_meant(evaluation.x, trial.x)
            state = State.DONE if evaluation.error is None else State.FAILED
            changes: dict[str, Any] = vars(evaluation) | {
                "x": x,
                "asked": None if x == trial.x else trial.x,
            }
            finished.append(self.trials.put(replace(trial, state=state, **changes)))
        return finished

    def _slots(self, X: np.ndarray, rows: list[int]) -> dict[int, int]:
        """The free place in the design that each of those rows fills."""
        free = self.trials.free_slots(len(self.design)) if rows else []
        pairs = rounding.pair_up(self.space, X[rows], self.design[free])
        return {rows[i]: free[j] for i, j in pairs.items()}

    def _as_meant(self, told: Row, asked: Row) -> Row:
        """The row that was told, but for a level that was written with too few digits."""
        if told == asked:
            return told
        wrong = ~self.space.allows(np.array([told]))[0]
        discrete = np.isin(np.arange(len(told)), self.space.columns[list(self.space.discrete)])
        return tuple(np.where(wrong & discrete, asked, told).tolist())

    def reopen(self, id: int | None, x: Row) -> Trial:
        """A trial that an earlier session asked for."""
        id = self.trials.next_id if id is None or self.trials.get(id) else id
        return self.trials.put(Trial(id, x, slot=self._slots(np.array([x]), [0]).get(0)))

    def withdraw(self, trial: Trial, reason: str | None) -> Trial:
        """Forget a pending trial, or retract a finished one."""
        state = State.FORGOTTEN if trial.state == State.PENDING else State.RETRACTED
        return self.trials.put(replace(trial, state=state, error=reason or trial.error))

    def finished_at(self, X: np.ndarray) -> list[Trial]:
        """The evaluation that each row names: the last one there, or the one that it is rounded."""
        left, found = self.trials.finished, []
        for i, x in enumerate(X):
            named = [trial for trial in left if tuple(x) in (trial.x, trial.asked)]
            if not named:
                close = rounding.could_be(self.space, x[None], self.rows(left), nearby=False)[0]
                named = [trial for trial, own in zip(left, close, strict=True) if own]
            if len({trial.asked if tuple(x) == trial.asked else trial.x for trial in named}) != 1:
                what = f"could be any of {len(named)} evaluations" if named else "is no evaluation"
                raise ValueError(
                    f"Point {i} of X, {self.space.notation.point(x)}, {what}. Give it as it is in "
                    "result().X. Nothing was retracted."
                )
            found.append(named[-1])
            left = [trial for trial in left if trial is not named[-1]]
        return found

    def result(self, observed: bool) -> Result:
        """What has been found: by the model's estimates if it is noisy, unless ``observed``."""
        finished = self.trials.finished
        history = self.history(finished)
        estimates = None if observed else self.search.estimates(history, self.seed)
        # Given points come first and in their order, whichever finished first.
        places = [t.slot if self.given and t.slot is not None else np.inf for t in finished]
        order = np.argsort(places, kind="stable")
        history, estimates = history.take(order), estimates and estimates.take(order)
        model, device = self.options.model, self.options.device
        return Result(self.space, history, estimates, model, self.seed, device, self.directions)

    def stored(self) -> dict[str, Any]:
        """As plain data. The last fits let a copy go on exactly as this one would."""
        plain, fits = ("directions", "num_constraints", "seed", "design", "given"), self.search.fits
        current = fits and self.history(self.trials.finished).without_penalties().extends(
            fits.history
        )
        return {name: getattr(self, name) for name in plain} | {
            "space": self.space.stored(whole=True),
            "options": vars(self.options),
            "trials": [trial.stored() for trial in self.trials],
            "fits": fits.stored() if fits and current else None,
        }

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Campaign":
        """Undo ``stored``."""
        parts: dict[str, Any] = stored | {
            "space": Space.restore(stored["space"]),
            "options": SearchOptions(**stored["options"]),
            "trials": Trials(map(Trial.restore, stored["trials"])),
        }
        fits, campaign = parts.pop("fits"), cls(**parts)
        if fits is not None:
            history = campaign.history(campaign.trials.finished)
            campaign.search.fits = Fits.restore(fits, history, campaign.options)
        return campaign
