"""Running a subclass of ``KrigingModel`` that was written to the first release's manual.

Such a class has no ``method``. It defines ``_estimate(data, start)``, which returns a dict of
tensors called its state, and ``_kernel(state)``. Here they are wrapped as a ``Method``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import torch
from torch import Tensor

from torchkrig.methods.base import Estimate, Fit, Method, ScaledData, Start


@dataclass(frozen=True, kw_only=True)
class _StateFit(Fit):
    """A fit that also keeps the whole state, whatever further tensors that has."""

    state: Mapping[str, Tensor]

    def tensors(self) -> dict[str, Tensor]:
        fields = {name: value for name, value in vars(self).items() if name != "state"}
        return dict(self.state) | fields

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> Self:
        return cls(**Fit.of(tensors).tensors(), state=tensors)


@dataclass(frozen=True, kw_only=True)
class _StateMethod(Method[_StateFit]):
    """A method that hands its work to the ``_estimate`` and ``_kernel`` of a ``model``."""

    fit_class = _StateFit
    model: Any

    def kernel(self, fit: _StateFit) -> Any:
        return self.model._kernel(fit.tensors())

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[_StateFit]:
        earlier = None
        if start is not None:
            earlier = SimpleNamespace(state=start.fit.tensors(), stretch=start.stretch)
        state = self.model._estimate(data, earlier)
        return Estimate(_StateFit.of(state))


class StateHooks:
    """The members of ``KrigingModel`` on which such a subclass relies."""

    def method(self, units: Any) -> Method:
        """Return the model's estimation, with its options converted to the core's ``units``."""
        if not hasattr(self, "_estimate"):
            raise NotImplementedError(f"{type(self).__name__} must define method(units).")
        return _StateMethod(model=self)

    @property
    def _options(self) -> dict[str, Any]:
        return vars(self)["options"]

    def _with_variance(
        self, data: ScaledData, state: dict[str, Tensor], degrees: int
    ) -> dict[str, Tensor]:
        """Add each sub-model's profiled variance to a ``state`` that has none."""
        if "variance" in state:
            return state
        fit = _StateFit.of(state | {"variance": torch.ones_like(state["nugget"])})
        return _StateMethod(model=self).profiled(data, fit, degrees).fit.tensors()
