"""Posterior sample paths for BoTorch's pathwise Thompson sampling."""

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
        self._fitted, self._several = model.fitted, model.num_outputs > 1
        self._path = posterior_path(model.fitted.rule, torch.Size(sample_shape))
        self.input_transform = self.output_transform = None

    def forward(self, X: Tensor) -> Tensor:
        """``samples x batch x N``; with several outputs, ``samples x batch x m x N``.

        With several outputs, a dimension before ``N`` in ``X`` stands for them, and has size 1.
        """
        if self._several and X.dim() > 2:
            X = X.squeeze(-3)
        Y = self._fitted.units.values(self._path(self._fitted.queries(X)), X)
        return (Y.mT if self._several else Y.squeeze(-1)).to(X.dtype)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Each path has already picked its sub-model."""


@DrawMatheronPaths.register(KrigingModel)
def _draw_paths(model: KrigingModel, *, sample_shape: torch.Size, **ignored: object) -> KrigingPath:
    return KrigingPath(model, sample_shape)
