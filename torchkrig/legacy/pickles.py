"""Migrating what earlier releases stored to a format that today's classes can open.

The first release pickled an ``Optimizer`` or a ``Result`` as its attributes, without a format
number. The objects among those attributes open as the empty classes of ``old_optimize/``.
"""

from typing import Any

import numpy as np
from torch import Tensor

_REGION_NAMES = {"Alternating": "auto", "Trego": "trego", "Turbo": "turbo"}
_SLOT_TOLERANCE = 0.01  # of each input's range, between a trial and its point of the design


def fit_of_format_2(state: dict[str, Tensor], d: int) -> dict[str, Tensor]:
    """Give a field to each of the values that a model's formats 1 and 2 packed together.

    Args:
        state: The stored fields of the fit. It is changed in place.
        d: The number of inputs that vary.

    Returns:
        The fields in format 3.
    """
    if "history" in state:
        names = ("warm_refits", "explored_at", "rows", "evidence")
        values = state.pop("history").unbind(dim=-1)
        state.update(zip(names, values, strict=True))
    if "components" in state:
        state["components"], state["counted_at"] = state["components"].unbind(dim=-1)
    if state["rates"].shape[-1] == 2 * d:
        state["rates"], state["shares"] = state["rates"].chunk(2, dim=-1)
    return state


def result(old: dict[str, Any]) -> dict[str, Any]:
    """Return the state, in format 1, of a ``Result`` with the unversioned attributes ``old``."""
    return {
        "format": 1,
        "attributes": {name: value for name, value in old.items() if not name.startswith("_")},
        "space": _space(old["_space"]),
        "history": vars(old["_history"]),
        "factory": old["_factory"],
        "seed": old["_seed"],
        "device": old["_device"],
    }


def in_user_units(old: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a ``Result``'s model with the unversioned attributes ``old``.

    Its warps were linear, so each is given by the user's values at 0 and at 1.
    """
    ends = []
    for warp in old["_warps"] or ():
        ends.append(warp.origin + warp.unit * (warp.centre + np.array([0, warp.scale])))
    return {
        "model": old["_modules"]["inner"],
        "space": _space(old["_space"]),
        "ends": np.array(ends) if ends else None,
    }


def optimizer(old: dict[str, Any]) -> dict[str, Any]:
    """Return the state, in format 1, of an ``Optimizer`` with unversioned attributes ``old``."""
    history = old["_history"]
    campaign = {
        "space": _space(old["_space"]),
        "directions": ["minimize"] * history.num_objectives,
        "num_constraints": history.Y.shape[1] - history.num_objectives,
        "options": _search_options(old["_model"], old["_strategy"]),
        "seed": old["_seed"],
        "design": old["_design"],
        "given": len(old["_given"]) > 0,
        "trials": _trials(old),
        "fits": _fits(old["_strategy"], history),
    }
    return {"format": 1, "running": vars(old["_running"]), "campaign": campaign}


def _space(space: Any) -> dict[str, Any]:
    """Return the state of an unversioned ``Space``, which was always a box."""
    bounds = np.column_stack([space.low, space.high])
    return {"bounds": bounds.tolist(), "names": space.names, "like": space._like}


def _search_options(model: Any, strategy: Any) -> dict[str, Any]:
    """Recover the options that the user gave from an unversioned ``Strategy``."""
    return {
        "model": model,
        "acquisition": strategy._criterion or "auto",
        "region": _REGION_NAMES.get(type(strategy._region).__name__),
        "warp": "auto" if strategy._warps else None,
        "noisy": strategy._noisy,
        "device": strategy.device,
    }


def _trials(old: dict[str, Any]) -> list[dict[str, Any]]:
    """List an unversioned ``Optimizer``'s evaluations and then its pending points, as trials."""
    history = old["_history"]
    trials: list[dict[str, Any]] = []
    for x, y, error in zip(history.X.tolist(), history.Y.tolist(), history.errors, strict=True):
        if error:
            trials.append({"x": tuple(x), "state": "failed", "y": None, "error": error})
        else:
            trials.append({"x": tuple(x), "state": "done", "y": tuple(y), "error": error})
    for x in old["_pending"].tolist():
        trials.append({"x": tuple(x), "state": "pending"})

    slots = _design_slots([trial["x"] for trial in trials], old["_design"], old["_space"])
    for number, trial in enumerate(trials):
        trial["id"] = number
        trial["slot"] = slots[number]

    # The improvements that the search expected belong to the last trials.
    strategy = old["_strategy"]
    for trial, improvement in zip(trials[::-1], strategy.improvements[::-1], strict=False):
        trial["outlook"] = (improvement, bool(strategy._margin))
    return trials


def _design_slots(points: list[tuple], design: np.ndarray, space: Any) -> list[int | None]:
    """Match each point to the nearest unused row of the ``design``, or to None if none is near."""
    span = (space.high - space.low).clip(min=1e-300)
    unused = list(range(len(design)))
    slots: list[int | None] = []
    for point in points:
        gaps = (abs(design[unused] - point) / span).max(axis=1)
        if unused and gaps.min() < _SLOT_TOLERANCE:
            slots.append(unused.pop(gaps.argmin()))
        else:
            slots.append(None)
    return slots


def optimizer_of_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Bring an ``Optimizer`` to format 2, which describes its outputs and has a list of fits."""
    campaign = dict(old["campaign"])
    campaign["outputs"] = {
        "kind": "listed",
        "directions": campaign.pop("directions"),
        "num_constraints": campaign.pop("num_constraints"),
        "labels": old.get("labels"),
    }
    fits = campaign["fits"]
    records = []
    if fits is not None:
        failures = [model for _, model in fits["failures"]]
        record = {
            "runs": np.array([0]),
            "is_last": np.array([True]),
            "rows": fits["rows"],
            "offsets": np.array([fits["offsets"]]),
            "warp_is_chosen": fits["warped_at"] > 0,
            "parts": fits["parts"],
            "failures": failures[0] if failures else None,
        }
        records.append(record)
    return old | {"format": 2, "campaign": campaign | {"fits": records}}


def _fits(strategy: Any, history: Any) -> dict[str, Any] | None:
    """Collect the search's latest models with the outputs of each, or None if it has none."""
    models = strategy._surrogate._parts
    if not models or not strategy._latest:
        return None
    outputs = list(range(history.Y.shape[1]))
    if len(models) == 1:
        parts = [(outputs, models[0])]
    else:
        objectives = outputs[: history.num_objectives]
        constraints = outputs[history.num_objectives :]
        parts = [(objectives, models[0]), (constraints, models[1])]
    return {
        "offsets": strategy._offsets,
        "warped_at": strategy._warped_at,
        "parts": parts,
        "failures": [([0], model) for model in strategy._failures._parts],
        "rows": len(strategy._latest.history.X),
    }
