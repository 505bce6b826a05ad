"""What it takes to add a model: a ``Method`` that estimates it, and a ``KrigingModel`` to hold it.

docs/architecture.md has an example, under "Adding a model".
"""

from torchkrig.core.correlations import family
from torchkrig.methods.base import Estimate, Fit, Method, ScaledData, Start
from torchkrig.models.base import KrigingModel

__all__ = ["Estimate", "Fit", "KrigingModel", "Method", "ScaledData", "Start", "family"]
