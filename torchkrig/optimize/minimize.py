"""The whole search in one call: ``minimize`` and ``maximize`` make an ``Optimizer`` and run it."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import torch

from torchkrig.acquisition.criteria import CriterionFactory
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Table
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.optimize.initial import Initial
from torchkrig.optimize.optimizer import Optimizer
from torchkrig.optimize.outputs import Limits, Objectives
from torchkrig.optimize.result import Result
from torchkrig.optimize.workers import Objective
from torchkrig.search.loss import LossFunction
from torchkrig.search.surrogates import ModelFactory
from torchkrig.space.known import Constraint


def minimize(
    fun: Objective,
    bounds: Bounds | None,
    *,
    budget: int,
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
    known_constraints: Constraint | Sequence[Constraint] | None = None,
    candidates: Table | None = None,
    directions: str | Sequence[str] | None = None,
    objectives: Objectives | None = None,
    limits: Limits | None = None,
    x0: Table | None = None,
    loss: str | LossFunction | None = None,
    jac: bool = False,
    fidelities: Mapping[Any, float] | None = None,
) -> Result:
    """Minimise an expensive function by Bayesian optimisation. See docs/guides/campaigns.md.

    Ctrl-C returns the result so far. An error that ends the run has that as its ``result``.

    Args:
        fun: Maps a point to a number, or to the objectives and then the constraints, which hold
            at ``<= 0``. With ``objectives``, it returns a dict. An exception, NaN or infinity is
            recorded as a failure.
        bounds: A ``2 x d`` tensor (``fun`` gets a tensor), ``d`` pairs or SciPy's ``Bounds`` (a
            NumPy vector), or a dict of ``name: (low, high)`` (a dict). A ``Real``, ``Integer`` or
            ``Levels`` may stand for any pair, and in a dict a ``Choice``. None reads the inputs
            from the columns of ``candidates``.
        budget: The number of evaluations, the initial and the journalled ones included. With
            ``fidelities`` it is their cost, in runs of the truth.
        initial: The size of a spread-out design, points to evaluate first, or ``(X, Y)`` already
            evaluated. By default it is ten points near the centre for one objective in a box of
            five or more real inputs, and otherwise a design of ``2d + 2``.
        model: Any ``(train_X, train_Y) -> BoTorch model``. It gets inputs in the unit cube and
            objectives that are warped, standardised and negated.
        acquisition: ``"auto"``, a BoTorch acquisition class, or a function that builds one.
        region: ``"auto"``, ``"trego"``, ``"turbo"`` or None.
        warp: ``"auto"`` to choose a warp of the outputs by evidence, or None.
        num_objectives: How many objectives ``fun`` returns.
        num_constraints: How many constraints follow them.
        batch_size: How many evaluations are in flight, or proposed together.
        executor: A ``concurrent.futures.Executor`` to evaluate on.
        journal: A file that records each evaluation. The same call again resumes from it.
        seed: Makes a run without an executor repeatable.
        device: Where models and criteria are computed. By default, where the bounds are.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
        callback: Gets the ``Result`` after each evaluation, and returns True to stop.
        noisy: Whether ``fun`` is noisy. By default the search finds out.
        tolerance: Stop when five proposals in a row expect less improvement than this.
        known_constraints: Constraints that cost nothing to check, and that no proposal breaks:
            functions of a point that hold at ``<= 0``, or SciPy's ``LinearConstraint`` or
            ``NonlinearConstraint`` over the columns of ``Result.X``.
        candidates: A table whose rows are the only points to propose.
        directions: ``"minimize"`` or ``"maximize"`` for each objective.
        objectives: The key of the objective in the dict that ``fun`` returns, a list of several, or
            a dict of each one's direction. Keys that are not named are kept, and not modelled.
        limits: ``(low, high)`` for each key that must lie in a range, with None for no limit. Such
            an output may be an array, and then every entry must.
        x0: A design that you want to improve. It is evaluated first, and the rest of the initial
            design lies around it, unless ``initial`` has points.
        loss: If ``fun`` returns a vector, and then any constraints, the objective: ``"squares"``,
            or a differentiable torch function of one such vector, in float64 on the CPU.
        jac: Whether ``fun`` returns a pair of its values and their gradients: ``d`` slopes,
            ``outputs x d``, or a dict by input. NaN is a slope that is not known.
        fidelities: The cost of each level of the simulator by its name, from the cheapest to the
            truth, as in ``{"coarse": 1, "fine": 10}``. ``fun`` then gets a point and a name.

    Returns:
        The best point and its value, every evaluation, and why the search stopped.
    """
    # Every argument but fun is one of Optimizer's, under the same name.
    options = {name: value for name, value in locals().items() if name != "fun"}
    with Optimizer(**options) as optimizer:
        return optimizer.run(fun)


@functools.wraps(minimize, assigned=("__module__", "__annotations__"))
def maximize(*arguments: Any, **options: Any) -> Result:
    """Maximise an expensive function by Bayesian optimisation.

    It takes the arguments of ``minimize``. Output constraints and ``known_constraints`` still hold
    at ``<= 0``, and a dict of ``objectives`` keeps its directions.

    Returns:
        A ``Result``, in which every value has the sign that ``fun`` gave it.
    """
    has_directions = isinstance(options.get("objectives"), Mapping)
    if options.get("directions") is None and not has_directions:
        options["directions"] = "maximize"
    return minimize(*arguments, **options)


def least_squares(fun: Objective, bounds: Bounds | None, *, budget: int, **options: Any) -> Result:
    """Fit an expensive simulator to data. It is ``minimize`` with ``loss="squares"``.

    Args:
        fun: Maps a point to its residuals: what the simulator gives, less the data.
        bounds: As for ``minimize``.
        budget: The number of evaluations.
        **options: Any other argument of ``minimize``.

    Returns:
        A ``Result`` whose ``fun`` is the sum of squares, with ``responses`` and ``covariance``.
    """
    if "loss" in options:
        raise TypeError("least_squares takes no loss. For another, call minimize(..., loss=...).")
    return minimize(fun, bounds, budget=budget, loss="squares", **options)
