"""Taking runs out of a batched fit, and putting those of several fits together.

A fit's tensors do not depend on the number of rows, so a run keeps its hyperparameters when it
joins another cohort.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.transfer import upload_indices
from torchkrig.data.observations import Observations
from torchkrig.data.scaling import Scaling
from torchkrig.methods.adaptive.method import AdaptiveFit
from torchkrig.methods.base import Fit
from torchkrig.models.base import KrigingModel
from torchkrig.models.fitted import Fitted
from torchkrig.search.surrogates.base import Earlier

_SCALING_BY_RUN = ("centre", "gain", "y_mean", "y_scale")

Combine = Callable[[list[Tensor]], Tensor]


def carried_over(earlier: Sequence[Earlier[KrigingModel]], data: Observations) -> KrigingModel:
    """A model of the ``data`` in which each run has the scaling and the fit that it had."""
    first = earlier[0].source
    runs = data.Y.shape[:-2].numel()
    if len(earlier) == 1 and first.batch_shape.numel() == runs:
        return first.with_data(replace(first.data, blocks=(data,)))

    def gather(tensors: list[Tensor]) -> Tensor:
        pieces = []
        for tensor, (source, positions) in zip(tensors, earlier, strict=True):
            pieces.append(_take(tensor, positions) if source.batch_shape else tensor[None])
        joined = torch.cat(pieces)
        return joined[0] if runs == 1 else joined

    scaling, fit = _combined([source.fitted for source, _ in earlier], gather)
    model = first.similar(*data)
    units = model.units(scaling)
    model.adopt(Fitted(model.data, units, model.method(units), fit))
    return model


def scaling_of_runs(scaling: Scaling, runs: np.ndarray) -> Scaling:
    """The scaling of some runs of a batch."""
    by_run: dict[str, Any] = {k: _take(getattr(scaling, k), runs) for k in _SCALING_BY_RUN}
    return replace(scaling, **by_run)


def of_runs(fitted: Fitted, runs: np.ndarray) -> Fitted:
    """Some runs of a batched fit, with their data."""
    data = fitted.data.map(lambda block: block.map(lambda tensor: _take(tensor, runs)))
    units = replace(fitted.units, scaling=scaling_of_runs(fitted.units.scaling, runs))
    return Fitted(data, units, fitted.method, fitted.fit.map(lambda tensor: _take(tensor, runs)))


def with_runs_replaced(fitted: Fitted, runs: np.ndarray, fresh: Fitted) -> Fitted:
    """A batched fit in which some ``runs`` have the scaling and the fit of ``fresh``."""

    def overwrite(tensors: list[Tensor]) -> Tensor:
        old, new = tensors
        return old.index_copy(0, upload_indices(runs, old.device), new)

    scaling, fit = _combined([fitted, fresh], overwrite)
    return Fitted(fitted.data, replace(fitted.units, scaling=scaling), fresh.method, fit)


def _take(tensor: Tensor, runs: np.ndarray) -> Tensor:
    return tensor.index_select(0, upload_indices(runs, tensor.device))


def _combined(sources: list[Fitted], combine: Combine) -> tuple[Scaling, Fit]:
    """Make each tensor of a scaling and a fit from the tensors of that name in the sources."""
    scalings = [source.units.scaling for source in sources]
    by_run: dict[str, Any] = {}
    for name in _SCALING_BY_RUN:
        by_run[name] = combine([getattr(scaling, name) for scaling in scalings])
    fits = [source.fit for source in sources]
    if isinstance(fits[0], AdaptiveFit):  # Its number of sub-models depends on the data.
        p = max(fit.weights.shape[-1] for fit in fits)
        fits = [fit.padded(p) for fit in fits]
    each = [fit.tensors() for fit in fits]
    tensors = {name: combine([named[name] for named in each]) for name in each[0]}
    return replace(scalings[0], **by_run), fits[0].of(tensors)
