"""The model of a whole campaign, in the user's units and signs."""

import math
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.posteriors import Posterior
from torch import Tensor

from torchkrig import legacy
from torchkrig.data.tables import Array, Table, as_float64, like_input
from torchkrig.search import surrogate
from torchkrig.search.history import History
from torchkrig.search.warps import warped
from torchkrig.space.space import Space


def final_model(
    space: Space, history: History, factory: surrogate.ModelFactory, seed: int, device: torch.device
) -> Model:
    """The search's kind of model, fitted to every evaluation with no warp."""
    data, m, names = history.take(history.succeeded), history.num_objectives, space.notation.names
    if not len(data):
        raise ValueError("No evaluation has succeeded, so there is nothing to fit a model to.")
    warps, working = warped(data.Y, m, [math.inf] * data.Y.shape[1])
    X, Y, U, V = (
        torch.tensor(a).to(device) for a in (data.X, data.Y, space.encode(data.X), working)
    )
    with surrogate.own_randomness(seed, device):
        model = factory(U, V)
        transformed = hasattr(model, "input_transform") or hasattr(model, "outcome_transform")
        if transformed or not isinstance(model, surrogate.SelfScaling):
            ends = np.array([warp.inverse(np.array([0.0, 1.0])) for warp in warps])
            return InUserUnits(surrogate.fit(model), space, ends)
        table = X if names is None else dict(zip(names, X.T, strict=True))
        parts: list[Model] = [model.similar(table, Y)]
        if isinstance(model, surrogate.GoalOriented):
            parts = model.by_role(table, Y, m, False)
        whole = surrogate.as_one([surrogate.fit(part) for part in parts])
    return whole if len(parts) == 1 else InUserUnits(whole, space, None)


class InUserUnits(Model):
    """Gives any BoTorch model ``predict``.

    With ``ends``, the user's values of a working 0 and 1 (``m x 2``), it is one of working data.
    """

    def __init__(self, model: Model, space: Space, ends: np.ndarray | None):
        super().__init__()
        self.inner, self._space, self._ends = model, space, ends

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
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """BoTorch's posterior at ``batch x q x d``."""
        points = X.double() if self._ends is None else self._space.encode_tensor(X.double())
        posterior = self.inner.posterior(
            points, output_indices=output_indices, observation_noise=observation_noise
        )
        if self._ends is not None:
            zero, one = points.new_tensor(self._ends[output_indices or slice(None)].T)
            scaling = Standardize(len(zero)).to(points).eval()
            scaling.means, scaling.stdvs = zero[None], (one - zero)[None]
            scaling._stdvs_sq, scaling._is_trained = scaling.stdvs.square(), torch.tensor(True)
            posterior = scaling.untransform_posterior(posterior)
        return posterior_transform(posterior=posterior, X=X) if posterior_transform else posterior

    def predict(self, X: Table, observation_noise: bool = False) -> tuple[Array, Array]:
        """The mean and standard deviation, each ``N x m``, as a torchkrig model gives them."""
        device = next(self.inner.parameters()).device
        points = torch.atleast_2d(as_float64(X, "X", self._space.notation.names)).to(device)
        means, variances = [], []
        with torch.no_grad():
            for block in points.split(512, -2):
                posterior = self.posterior(block, observation_noise=observation_noise)
                means.append(getattr(posterior, "mixture_mean", posterior.mean))
                variances.append(getattr(posterior, "mixture_variance", posterior.variance))
        return like_input(torch.cat(means, -2), X), like_input(torch.cat(variances, -2).sqrt(), X)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": 1, "model": self.inner, "space": self._space.stored(), "ends": self._ends}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = stored if "format" in stored else legacy.in_user_units(stored)
        InUserUnits.__init__(self, stored["model"], Space.restore(stored["space"]), stored["ends"])
