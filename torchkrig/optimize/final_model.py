"""The model of a whole campaign, in the user's units and signs."""

import math
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import Log10
from botorch.posteriors import Posterior
from torch import Tensor

from torchkrig import legacy
from torchkrig.data.tables import Array, Table, like_input
from torchkrig.search import surrogate
from torchkrig.search.history import History, signs
from torchkrig.search.isolation import isolated
from torchkrig.search.warps import warped
from torchkrig.space.coding import View
from torchkrig.space.space import Space


def final_model(
    space: Space,
    history: History,
    directions: list[str],
    factory: surrogate.ModelFactory,
    seed: int,
    device: torch.device,
) -> Model:
    """The search's kind of model, fitted to every value but penalties, with no warp."""
    data, space = history.without_penalties(), space.seeing(history.X)
    if np.isnan(data.Y).all(0).any():
        raise ValueError("No evaluation has succeeded, so there is nothing to fit a model to.")
    sign, view = (
        signs(directions, data.Y.shape[1]),
        View(space, surrogate.takes(factory, "cat_dims")),
    )
    warps, working = warped(data.Y, data.num_objectives, [math.inf] * len(sign))
    ends = np.array([warp.inverse(np.array([0.0, 1.0])) for warp in warps]) * sign[:, None]
    U = view(torch.tensor(space.encode(data.X)).to(device))
    ours = isinstance(getattr(factory, "func", factory), surrogate.SelfScaling)
    with isolated(len(data), seed, foreign=not ours):
        parts, raw = [], False
        for outputs in surrogate.groups(data.Y, data.Yvar):
            Yvar = None if data.Yvar is None else data.Yvar / np.diff(ends)[:, 0] ** 2
            rows, tables = surrogate.columns(working, Yvar, outputs)
            model = surrogate.build(
                factory, U[rows], list(map(U.new_tensor, tables)), view.cat_dims, seed
            )
            transformed = hasattr(model, "input_transform") or hasattr(model, "outcome_transform")
            if raw := isinstance(model, surrogate.SelfScaling) and not transformed:
                own = list(
                    map(U.new_tensor, surrogate.columns(data.Y * sign, data.Yvar, outputs)[1])
                )
                parts += _in_user_units(model, space, data.X[rows], own, outputs, directions)
            else:
                parts.append(surrogate.Part(outputs, model))
        whole = surrogate.as_one([part._replace(model=surrogate.fit(part.model)) for part in parts])
    if raw:
        return whole if len(parts) == 1 else InUserUnits(whole, space, None)
    return InUserUnits(whole, space, ends, bool(view.cat_dims))


def _in_user_units(
    model: Model,
    space: Space,
    X: np.ndarray,
    tables: list[Tensor],
    outputs: list[int],
    directions: list[str],
) -> list[surrogate.Part]:
    """Models like this one that take the user's own values."""
    notation = space.notation
    changes: dict[str, Any] = {"cat_dims": None}
    table: Table = tables[0].new_tensor(X)
    if notation.labels is not None:
        own = dict(enumerate(notation.columns(X)))
        columns = [
            own[i] if i in notation.options else column
            for i, column in enumerate(tables[0].new_tensor(X).T)
        ]
        table = dict(zip(notation.labels, columns, strict=True))
        changes["cat_dims"] = {
            notation.labels[i]: own for i, own in notation.options.items()
        } or None
    if logs := [i for i, own in enumerate(space.inputs) if own.log and own.low < own.high]:
        changes["input_transform"] = Log10(logs)
    model = model.similar(table, *tables, **changes)
    if isinstance(model, surrogate.GoalOriented):
        return surrogate.by_role(model, table, tables, outputs, directions)
    return [surrogate.Part(outputs, model)]


class InUserUnits(Model):
    """Gives any BoTorch model ``predict``.

    With ``ends``, the user's values of a working 0 and 1 (``m x 2``), it is one of working data,
    which has a ``Choice`` as ``indices`` or as one-hot columns.
    """

    def __init__(self, model: Model, space: Space, ends: np.ndarray | None, indices: bool = False):
        super().__init__()
        self.inner, self._space, self._ends = model, space, ends
        self._indices, self._view = indices, View(space, indices)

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
        points = (
            X.double() if self._ends is None else self._view(self._space.encode_tensor(X.double()))
        )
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
        points = torch.atleast_2d(self._space.notation.tensor(X, "X")).to(device)
        means, variances = [], []
        with torch.no_grad():
            for block in points.split(512, -2):
                posterior = self.posterior(block, observation_noise=observation_noise)
                means.append(getattr(posterior, "mixture_mean", posterior.mean))
                variances.append(getattr(posterior, "mixture_variance", posterior.variance))
        return like_input(torch.cat(means, -2), X), like_input(torch.cat(variances, -2).sqrt(), X)

    def __getstate__(self) -> dict[str, Any]:
        space = self._space.stored(whole=False)
        return {
            "format": 1,
            "model": self.inner,
            "space": space,
            "ends": self._ends,
            "indices": self._indices,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = stored if "format" in stored else legacy.in_user_units(stored)
        InUserUnits.__init__(
            self,
            stored["model"],
            Space.restore(stored["space"]),
            stored["ends"],
            stored.get("indices", False),
        )
