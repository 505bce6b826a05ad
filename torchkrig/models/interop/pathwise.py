"""Posterior sample paths for BoTorch's pathwise Thompson sampling.

Importing this module registers our models with BoTorch's ``draw_matheron_paths``. The mathematics
is in ``core/paths.py``.
"""

import torch
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from torchkrig.core.paths import posterior_path
from torchkrig.models.base import KrigingModel


class KrigingPath(SamplePath):
    """Functions drawn from a model's posterior, shaped as BoTorch's paths of ``SingleTaskGP``.

    Args:
        model: The model, which is fitted if it has not been.
        sample_shape: How many functions to draw, ``samples``.
    """

    def __init__(self, model: KrigingModel, sample_shape: torch.Size):
        super().__init__()
        self._fitted = model.fitted
        self._several_outputs = model.num_outputs > 1
        with model.fitted.units.full_precision():
            self._path = posterior_path(model.fitted.rule, torch.Size(sample_shape))
        # BoTorch would apply these, but forward already works in the user's units.
        self.input_transform = None
        self.output_transform = None

    def forward(self, X: Tensor) -> Tensor:
        """Evaluate the functions.

        Args:
            X: The points, ``... x N x d``. With several outputs, a dimension before ``N`` stands
                for them, and has size 1.

        Returns:
            The values, ``samples x batch x N``, or ``samples x batch x m x N`` for several outputs.
        """
        if self._several_outputs and X.dim() > 2:
            X = X.squeeze(-3)
        with self._fitted.units.full_precision():
            core_values = self._path(self._fitted.queries(X))
        Y = self._fitted.units.values(core_values, X).to(X.dtype)
        return Y.mT if self._several_outputs else Y.squeeze(-1)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Do nothing, since each path has already picked its sub-model."""


@DrawMatheronPaths.register(KrigingModel)
def _draw_paths(model: KrigingModel, *, sample_shape: torch.Size, **ignored: object) -> KrigingPath:
    return KrigingPath(model, sample_shape)
