"""Ask for points, and tell their values."""

from __future__ import annotations

import numbers
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np
import torch

from torchkrig import legacy
from torchkrig.acquisition.criteria import CriterionFactory
from torchkrig.data import checks
from torchkrig.data.points import Point, is_evaluated, read_outputs
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Array, Table
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.journal import Entry, Journal
from torchkrig.optimize.result import Result
from torchkrig.optimize.runner import Objective, RunOptions, run_until_done, uninterrupted
from torchkrig.optimize.trials import State, Trial, rows
from torchkrig.search.belief import SearchOptions
from torchkrig.search.search import design_size
from torchkrig.search.surrogate import ModelFactory
from torchkrig.space.space import Space

FORMAT = 1
Initial: TypeAlias = int | Table | tuple[Table, Table] | None


class Optimizer:
    """Bayesian minimisation for callers who run the evaluations themselves.

    The options are those of ``minimize``. ``budget`` sizes the initial design and does not limit
    ``ask``; ``executor``, ``progress``, ``callback`` and ``tolerance`` concern only ``run``. With a
    ``journal``, ``close`` the optimiser or use it in a ``with`` block to let another open the file.
    """

    def __init__(
        self,
        bounds: Bounds,
        *,
        budget: int | None = None,
        initial: Initial = None,
        model: ModelFactory = AdaptiveKriging,
        acquisition: str | CriterionFactory = "auto",
        region: str | None = "auto",
        warp: str | None = "auto",
        num_objectives: int = 1,
        num_constraints: int = 0,
        batch_size: int = 1,
        executor: Executor | None = None,
        journal: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        progress: bool | None = None,
        callback: Callable[[Result], object] | None = None,
        noisy: bool | None = None,
        tolerance: float | None = None,
    ):
        space, m = Space.read(bounds), checks.whole_number(num_objectives, "num_objectives")
        c = checks.whole_number(num_constraints, "num_constraints", 0)
        if tolerance is not None and not (tolerance >= 0 and m == 1 and acquisition == "auto"):
            raise ValueError("tolerance must be >= 0, with one objective and acquisition='auto'.")
        self._running = RunOptions(budget, batch_size, executor, progress, callback, tolerance)
        device = checks.usable_device(
            getattr(space.notation.like, "device", "cpu") if device is None else device
        )
        options = SearchOptions(model, acquisition, region, warp, noisy, device)
        options.check(space)
        count, given, values = _read_initial(initial, space, m + c, budget)
        own_seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else seed
        own_seed = checks.whole_number(own_seed, "seed", 0)

        self._journal: Journal | None = None
        if journal is not None:
            names = space.notation.names and [str(name) for name in space.notation.names]
            problem = {"bounds": space.limits.T.tolist(), "names": names, "num_objectives": m}
            header = problem | {"num_constraints": c, "seed": own_seed, "initial": count}
            self._journal = Journal(journal, header)
            own_seed = self._journal.header["seed"] if seed is None else own_seed
            count = self._journal.header["initial"] if initial is None else count
        design = space.decode(space.design(count, own_seed)) if given is None else given
        self._campaign = Campaign(space, m, c, options, own_seed, design, given is not None)
        self._remember(self._journal.entries if self._journal else [])
        if values is not None:
            new = self._campaign.trials.free_slots(count)
            self.tell(design[new], values[new])

    @property
    def trials(self) -> list[Trial]:
        """Every point that was asked for or told, in the order of its last change."""
        return list(self._campaign.trials)

    @property
    def nfev(self) -> int:
        """The number of evaluations told so far."""
        return len(self._campaign.trials.finished)

    @property
    def pending(self) -> Array | list[Point]:
        """The points that were asked for and not yet told."""
        return self._points(self._campaign.trials.having(State.PENDING))

    def _points(self, trials: list[Trial]) -> Array | list[Point]:
        return self._campaign.space.notation.points(rows(trials, self._campaign.space.d))

    def ask(self, count: int | None = None) -> Array | list[Point]:
        """New points to evaluate, ``count x d``; for dict bounds, a list of dicts.

        The default count is ``batch_size``.
        They stay pending, and later proposals keep away from them, until told or forgotten.
        """
        count = self._running.batch_size if count is None else checks.whole_number(count, "count")
        asked: list[Trial] = []
        try:
            asked.extend(self._campaign.ask() for _ in range(count))
        except BaseException:
            self.forget(self._points(asked))
            raise
        return self._points(asked)

    def forget(self, X: Table) -> None:
        """Give up on pending points that will never be told."""
        for x in self._campaign.space.notation.read(X, "X"):
            if (trial := self._campaign.match(x)).id < len(self._campaign.trials):
                self._campaign.trials.put(replace(trial, state=State.FORGOTTEN))

    def tell(self, X: Table, Y: Table | None, errors: Sequence[str | None] | None = None) -> None:
        """Record evaluations, asked for or not, and put them in the journal.

        ``Y`` has each point's objectives and then its constraints. NaN or infinity marks a
        failure, which ``errors`` may explain.
        """
        X = self._campaign.space.notation.read(X, "X")
        Y = read_outputs(Y, len(X), self._campaign.outputs, "Y")
        if errors is not None and (isinstance(errors, str) or len(errors) != len(X)):
            raise ValueError(f"errors must list a message or None for each of the {len(X)} points.")
        entries = [
            Entry(x, y, None)
            if np.isfinite(y).all()
            else Entry(x, None, str(error or f"returned {y}"))
            for x, y, error in zip(X.tolist(), Y.tolist(), errors or [None] * len(X), strict=True)
        ]
        with uninterrupted():
            self._remember(entries)
            if self._journal is not None:
                # From the trials, so that what a full disk refused earlier is written now.
                unwritten = self._campaign.trials.finished[len(self._journal.entries) :]
                self._journal.append([Entry(t.x, t.y, t.error) for t in unwritten])

    def _remember(self, entries: list[Entry]) -> None:
        for x, y, error in entries:
            trial, state = (
                self._campaign.match(np.array(x, float)),
                State.DONE if y else State.FAILED,
            )
            self._campaign.trials.put(
                replace(trial, state=state, y=tuple(y) if y else None, error=error)
            )

    def run(self, fun: Objective) -> Result:
        """Ask, evaluate and tell until the budget is spent, as ``minimize`` does."""
        return run_until_done(fun, self, self._running, self._campaign.outputs)

    def result(self, *, observed: bool = False) -> Result:
        """What has been found so far. With ``observed``, no model is asked to see through noise."""
        return self._campaign.result(observed)

    def close(self) -> None:
        """Release the journal."""
        if self._journal is not None:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        if self._journal is not None:
            raise TypeError(
                f"An Optimizer with a journal cannot be pickled or copied: two would write to "
                f"{self._journal.path}. The journal is its stored form, so open a new one on it."
            )
        if self._running.executor is not None:
            warnings.warn("The executor is left out of the copy of an Optimizer.", stacklevel=2)
        running = vars(self._running) | {"executor": None}
        return {"format": FORMAT, "running": running, "campaign": self._campaign.stored()}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = stored if "format" in stored else legacy.optimizer(stored)
        checks.known_format(stored["format"], FORMAT, "Optimizer")
        self._running, self._journal = RunOptions(**stored["running"]), None
        self._campaign = Campaign.restore(stored["campaign"])

    def __repr__(self) -> str:
        d = self._campaign.space.d
        return f"Optimizer(d={d}, told={self.nfev}, pending={len(self.pending)})"


def _read_initial(
    initial: Any, space: Space, outputs: int, budget: int | None
) -> tuple[int, np.ndarray | None, np.ndarray | None]:
    """The size of the design, any given points, and any values of theirs."""
    if initial is None:
        return design_size(space, budget), None, None
    if isinstance(initial, numbers.Number):
        count = checks.whole_number(initial, "initial", 0)
        return min(count, budget or count), None, None
    if is_evaluated(initial):
        X = space.notation.read(initial[0], "initial X")
        return len(X), X, read_outputs(initial[1], len(X), outputs, "initial Y")
    X = space.notation.rounded(space.notation.read(initial, "initial"))
    if not (inside := space.contains(X)).all():
        raise ValueError(
            f"Row {inside.argmin()} of initial is outside bounds. Widen them, or drop it."
        )
    return len(X), X, None
