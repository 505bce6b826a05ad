"""What it takes to add a model. See docs/architecture.md."""

from torchkrig.core.correlations import family
from torchkrig.methods.base import Estimate, Fit, Method, ScaledData, Start
from torchkrig.models.base import KrigingModel

__all__ = ["Estimate", "Fit", "KrigingModel", "Method", "ScaledData", "Start", "family"]
