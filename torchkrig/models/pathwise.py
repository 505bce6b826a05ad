"""Posterior sample paths for BoTorch's pathwise Thompson sampling."""

from typing import Any

import torch
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from torchkrig.core.paths import posterior_path
from torchkrig.models.base import KrigingModel


class KrigingPath(SamplePath):
    """Functions drawn from a model's posterior, shaped as BoTorch's paths of ``SingleTaskGP``."""

    def __init__(self, model: KrigingModel, sample_shape: torch.Size):
        super().__init__()
        self._model = [model]  # In a list, or torch would adopt it as a submodule.
        self._path = posterior_path(model._predictor(), torch.Size(sample_shape))
        self.input_transform = self.output_transform = None

    def forward(self, X: Tensor) -> Tensor:
        """``samples x batch x N``; with several outputs, ``samples x batch x m x N``.

        With several outputs, a dimension before ``N`` in ``X`` stands for them, and has size 1.
        """
        model = self._model[0]
        several = model.num_outputs > 1
        if several and X.dim() > 2:
            X = X.squeeze(-3)
        Y = model._in_output_units(self._path(model._queries(X)), X)
        return (Y.mT if several else Y.squeeze(-1)).to(X.dtype)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Each path has already picked its sub-model."""


@DrawMatheronPaths.register(KrigingModel)
def _draw_paths(model: KrigingModel, *, sample_shape: torch.Size, **ignored: Any) -> KrigingPath:
    return KrigingPath(model, sample_shape)
