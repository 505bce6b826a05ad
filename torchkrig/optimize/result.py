"""What a search has found."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from torch import Tensor

from torchkrig.extras import require
from torchkrig.models import checks
from torchkrig.models.base import KrigingModel
from torchkrig.models.prediction import like_input
from torchkrig.models.relaxed import RelaxedGP
from torchkrig.optimize import surrogate
from torchkrig.optimize.history import History
from torchkrig.optimize.space import Space
from torchkrig.optimize.warps import Warp


class Result:
    """The outcome of a search so far. Points are of the same kind as the bounds.

    Attributes:
        x: The best feasible point; without one, the least infeasible; None if all failed. Among
            several objectives, the Pareto point that balances them best.
        fun: Its objective, or objectives. With noise, the model's estimate.
        feasible: Whether ``x`` meets the constraints.
        noisy: Whether the best was chosen by the model, not by the observed values.
        nfev: The number of evaluations, failures included.
        X: Their inputs, ``nfev x d``.
        Y: Their objectives and constraints, ``nfev x outputs``; NaN where one failed.
        errors: The message of each failure, by its row.
        pareto_X: The feasible points that no other beats in every objective.
        pareto_Y: Their objectives.
        message: Why the search stopped.
    """

    def __init__(
        self,
        space: Space,
        history: History,
        estimates: History | None,
        factory: Callable[..., Any],
        seed: int,
        device: torch.device,
    ):
        self._space, self._history = space, history
        self._factory, self._seed, self._device = factory, seed, device
        judged, m = history if estimates is None else estimates, history.num_objectives
        self.nfev, self.noisy, self.message = len(history), estimates is not None, "in progress"
        self.X, self.Y = space.table(history.X), space.table(history.Y, exact=True)
        self.errors = {i: error for i, error in enumerate(history.errors) if error is not None}
        front, order = judged.pareto(), judged.ranking()
        self.pareto_X = space.table(judged.X[front])
        self.pareto_Y = space.table(judged.Y[front, :m], exact=True)
        self.feasible = bool(len(front))
        self.x = space.point(judged.X[order[0]]) if len(order) else None
        best = judged.Y[order[0], :m] if len(order) else np.full(m, np.nan)
        self.fun = float(best[0]) if m == 1 else space.table(best, exact=True)

    @cached_property
    def model(self) -> Any:
        """The search's kind of model, fitted to every evaluation, in the user's units and signs."""
        data, space = self._history.take(self._history.succeeded), self._space
        if not len(data):
            raise ValueError("No evaluation has succeeded, so there is nothing to fit a model to.")
        warps = [Warp.of(y, j < data.num_objectives, np.inf) for j, y in enumerate(data.Y.T)]
        working = np.stack([warp(y) for warp, y in zip(warps, data.Y.T, strict=True)], -1)
        X, Y, U, V = (
            torch.tensor(a).to(self._device)
            for a in (data.X, data.Y, space.to_unit(data.X), working)
        )
        with surrogate.own_randomness(self._seed, self._device):
            model = self._factory(U, V)
            if not isinstance(model, KrigingModel) or len(model._modules) > 1:
                return InUserUnits(surrogate.fit(model), space, warps)
            parts = [type(model)(X, Y, **model._options)]
            if isinstance(model, RelaxedGP):
                parts = surrogate.relaxed_by_role(model, X, Y, data.num_objectives, False)
            for part in parts:
                part._names = space.names
            fitted = surrogate.as_one([part.fit() for part in parts])
        return fitted if len(parts) == 1 else InUserUnits(fitted, space, None)

    def to_dataframe(self) -> Any:
        """One row for each evaluation: inputs, objectives, constraints, and any error."""
        history, m = self._history, self._history.num_objectives
        inputs = self._space.names or [f"x{i}" for i in range(history.X.shape[1])]
        outputs = ["objective"] if m == 1 else [f"objective{j}" for j in range(m)]
        outputs += [f"constraint{j}" for j in range(history.Y.shape[1] - m)]
        frame = require("pandas", "pandas").DataFrame(
            np.hstack([history.X, history.Y]), columns=inputs + outputs
        )
        if self.errors:
            frame.insert(frame.shape[1], "error", history.errors, allow_duplicates=True)
        return frame

    def __repr__(self) -> str:
        failed = f", {len(self.errors)} failed" if self.errors else ""
        lines = [f"Result after {self.nfev} evaluations{failed} ({self.message})"]
        if self.x is not None:
            note = " (the model's estimate)" * self.noisy + " (infeasible)" * (not self.feasible)
            with np.printoptions(precision=4, threshold=12):
                lines += [f"  fun: {self.fun}{note}", f"  x: {self.x}"]
        if self._history.num_objectives > 1:
            lines.append(f"  Pareto set: {len(self.pareto_X)} points")
        return "\n".join(lines)


class InUserUnits(Model):
    """Another library's model of working data, seen in the user's units and signs."""

    def __init__(self, model: Any, space: Space, warps: list[Warp] | None):
        super().__init__()
        self.inner, self._space, self._warps = model, space, warps

    @property
    def num_outputs(self) -> int:
        return self.inner.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self.inner.batch_shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """BoTorch's posterior at ``batch x q x d``."""
        space, points = self._space, X.double()
        if self._warps is not None:
            unit = (points - points.new_tensor(space.low)) / points.new_tensor(
                np.where(space.free, space.high - space.low, 1)
            )
            points = unit[..., np.flatnonzero(space.free).tolist()]
        posterior = self.inner.posterior(
            points, output_indices=output_indices, observation_noise=observation_noise
        )
        if self._warps is not None:
            warps = [self._warps[j] for j in output_indices or range(self.num_outputs)]
            zero, one = points.new_tensor(
                np.array([w.inverse(np.array([0.0, 1.0])) for w in warps]).T
            )
            scaling = Standardize(len(warps)).to(points).eval()
            scaling.means, scaling.stdvs = zero[None], (one - zero)[None]
            scaling._stdvs_sq, scaling._is_trained = scaling.stdvs.square(), torch.tensor(True)
            posterior = scaling.untransform_posterior(posterior)
        return (
            posterior
            if posterior_transform is None
            else posterior_transform(posterior=posterior, X=X)
        )

    def predict(self, X: Any, observation_noise: bool = False) -> tuple[Any, Any]:
        """The mean and standard deviation, each ``N x m``, as a torchkrig model gives them."""
        device = next(self.inner.parameters()).device
        points = torch.atleast_2d(checks.as_float64(X, "X", self._space.names)).to(device)
        means, variances = [], []
        with torch.no_grad():
            for block in points.split(512, -2):
                posterior = self.posterior(block, observation_noise=observation_noise)
                means.append(getattr(posterior, "mixture_mean", posterior.mean))
                variances.append(getattr(posterior, "mixture_variance", posterior.variance))
        return like_input(torch.cat(means, -2), X), like_input(torch.cat(variances, -2).sqrt(), X)
