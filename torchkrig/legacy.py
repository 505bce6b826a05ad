"""What data and programs of earlier releases need. Nothing here is used for new ones."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchkrig.methods.base import Estimate, Fit, Method, ScaledData, Start


def stand_in(module: str, **names: Any) -> None:
    """Let pickles find these names in a module that is gone."""
    sys.modules[module] = ModuleType(module)
    vars(sys.modules[module]).update(names)


# Unversioned pickles name these classes. Each now only holds the fields that were pickled.
_GONE = {
    "criteria": ["Situation"],
    "history": ["History"],
    "regions": ["Alternating", "Everywhere", "Trego", "Turbo"],
    "run": ["RunOptions"],
    "space": ["Space"],
    "strategy": ["Belief", "Strategy"],
    "surrogate": ["Surrogate"],
    "warps": ["Warp"],
}
for _file, _names in _GONE.items():
    stand_in(f"torchkrig.optimize.{_file}", **{name: type(name, (), {}) for name in _names})


def fit_of_format_2(state: dict[str, Tensor], d: int) -> dict[str, Tensor]:
    """Name the columns that formats 1 and 2 packed together."""
    if "history" in state:
        names = "warm_refits", "explored_at", "rows", "evidence"
        state |= zip(names, state.pop("history").unbind(-1), strict=True)
    if "components" in state:
        state["components"], state["counted_at"] = state["components"].unbind(-1)
    if state["rates"].shape[-1] == 2 * d:
        state["rates"], state["shares"] = state["rates"].chunk(2, -1)
    return state


def _space(old: Any) -> dict[str, Any]:
    return {"bounds": np.c_[old.low, old.high].tolist(), "names": old.names, "like": old._like}


def result(old: dict[str, Any]) -> dict[str, Any]:
    """An unversioned ``Result`` in format 1."""
    stored = {name: old[f"_{name}"] for name in ("factory", "seed", "device")}
    stored["attributes"] = {name: value for name, value in old.items() if name[0] != "_"}
    return stored | {"format": 1, "space": _space(old["_space"]), "history": vars(old["_history"])}


def in_user_units(old: dict[str, Any]) -> dict[str, Any]:
    """Likewise for its model, whose warps were linear."""
    ends = [w.origin + w.unit * (w.centre + np.array([0, w.scale])) for w in old["_warps"] or ()]
    model, space = old["_modules"]["inner"], _space(old["_space"])
    return {"model": model, "space": space, "ends": np.array(ends) if ends else None}


def optimizer(old: dict[str, Any]) -> dict[str, Any]:
    """An unversioned ``Optimizer`` in format 1."""
    history, strategy, design = old["_history"], old["_strategy"], old["_design"]
    trials = [
        {
            "x": tuple(x),
            "state": "failed" if error else "done",
            "y": None if error else tuple(y),
            "error": error,
        }
        for x, y, error in zip(history.X.tolist(), history.Y.tolist(), history.errors, strict=True)
    ] + [{"x": tuple(x), "state": "pending"} for x in old["_pending"].tolist()]
    free, span = list(range(len(design))), (old["_space"].high - old["_space"].low).clip(1e-300)
    for i, trial in enumerate(trials):
        gaps = (abs(design[free] - trial["x"]) / span).max(1)
        trial |= {"id": i, "slot": free.pop(gaps.argmin()) if free and gaps.min() < 0.01 else None}
    for trial, improvement in zip(trials[::-1], strategy.improvements[::-1], strict=False):
        trial["outlook"] = improvement, bool(strategy._margin)
    region = {"Alternating": "auto", "Trego": "trego", "Turbo": "turbo"}
    options = {
        "model": old["_model"],
        "acquisition": strategy._criterion or "auto",
        "region": region.get(type(strategy._region).__name__),
        "warp": "auto" if strategy._warps else None,
        "noisy": strategy._noisy,
        "device": strategy.device,
    }
    fits = {"offsets": strategy._offsets, "warped_at": strategy._warped_at}
    models = strategy._surrogate._parts
    columns = np.split(np.arange(history.Y.shape[1]), [history.num_objectives][: len(models) - 1])
    fits["parts"] = [(own.tolist(), model) for own, model in zip(columns, models, strict=False)]
    fits["failures"] = [([0], model) for model in strategy._failures._parts]
    campaign = {
        "space": _space(old["_space"]),
        "directions": ["minimize"] * history.num_objectives,
        "num_constraints": history.Y.shape[1] - history.num_objectives,
        "options": options,
        "seed": old["_seed"],
        "design": design,
        "given": bool(len(old["_given"])),
        "trials": trials,
        "fits": fits | {"rows": len(strategy._latest.history.X)}
        if fits["parts"] and strategy._latest
        else None,
    }
    return {"format": 1, "running": vars(old["_running"]), "campaign": campaign}


@dataclass(frozen=True, kw_only=True)
class _StateFit(Fit):
    """A fit with any further tensors."""

    state: Mapping[str, Tensor]

    def tensors(self) -> dict[str, Tensor]:
        return dict(self.state) | {k: v for k, v in vars(self).items() if k != "state"}

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> Self:
        return cls(**Fit.of(tensors).tensors(), state=tensors)


@dataclass(frozen=True, kw_only=True)
class _StateMethod(Method[_StateFit]):
    fit_class = _StateFit
    model: Any

    def kernel(self, fit: _StateFit) -> Any:
        return self.model._kernel(fit.tensors())

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[_StateFit]:
        earlier = start and SimpleNamespace(state=start.fit.tensors(), stretch=start.stretch)
        return Estimate(_StateFit.of(self.model._estimate(data, earlier)))


class StateHooks:
    """Runs a subclass that has ``_estimate`` and ``_kernel`` on a dict, and no ``method``."""

    def method(self, units: Any) -> Method:
        """The estimation, with this model's options in the core's units."""
        if not hasattr(self, "_estimate"):
            raise NotImplementedError(f"{type(self).__name__} must define method(units).")
        return _StateMethod(model=self)

    @property
    def _options(self) -> dict[str, Any]:
        return vars(self)["options"]

    def _with_variance(
        self, data: ScaledData, state: dict[str, Tensor], degrees: int
    ) -> dict[str, Tensor]:
        if "variance" in state:
            return state
        fit = _StateFit.of(state | {"variance": state["nugget"] * 0 + 1})
        return _StateMethod(model=self).profiled(data, fit, degrees).fit.tensors()
