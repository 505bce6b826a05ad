"""Pictures of models and searches.

Each public function draws one picture on matplotlib axes, and returns them. Matplotlib is imported
only when new axes are needed. A picture of a model also takes a ``Result``, and draws its model.
"""

from torchkrig.plots.accuracy import calibration, leave_one_out
from torchkrig.plots.fits import relaxation, weights
from torchkrig.plots.searches import convergence, pareto_front
from torchkrig.plots.sensitivity import importance, sobol
from torchkrig.plots.slices import slice
from torchkrig.plots.vectors import residuals

__all__ = [
    "calibration",
    "convergence",
    "importance",
    "leave_one_out",
    "pareto_front",
    "relaxation",
    "residuals",
    "slice",
    "sobol",
    "weights",
]
