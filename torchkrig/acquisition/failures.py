"""Keeping a criterion away from the places where evaluations fail."""

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from torchkrig.models.base import KrigingModel

_LEAST_DEVIATION = 1e-3  # of a label, so that the penalty has a slope at the data too


class AvoidingFailures(AcquisitionFunction):
    """A criterion plus a multiple of the log probability that the evaluation succeeds.

    The criterion is compressed first: a log EI can be so low in safe places that any risk would
    seem worth taking.

    Args:
        criterion: The criterion where nothing fails.
        failures: A model of the label 1 where evaluations failed, and -1 elsewhere.
        weight: The multiple.
        safe_label: A point succeeds if its label is below this.
    """

    def __init__(
        self,
        criterion: AcquisitionFunction,
        failures: KrigingModel,
        weight: float,
        safe_label: float,
    ):
        super().__init__(criterion.model)
        self.criterion = criterion
        self.failures = failures
        self._weight = weight
        self._safe_label = safe_label

    def forward(self, X: Tensor) -> Tensor:
        """The values at ``b x batch x q x d``, of shape ``b x batch``."""
        mean, deviation = self.failures.predict(X)
        z = (self._safe_label - mean) / deviation.clamp_min(_LEAST_DEVIATION)
        log_success = torch.special.log_ndtr(z).sum(dim=(-2, -1))
        return self.criterion(X).asinh() + self._weight * log_success
