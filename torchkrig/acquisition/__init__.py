"""Criteria, and the ways of maximising one.

Only the names below are public. The rest serves the search: its default criteria are in
``improvement.py`` and ``hypervolume.py``, and ``maximise.py`` finds the best point of a space.
"""

from torchkrig.acquisition.batched import optimize_acqf_batched
from torchkrig.acquisition.integrated import IntegratedAcquisition, MixedLogExpectedImprovement
from torchkrig.acquisition.lbfgs import gen_candidates_lbfgs

__all__ = [
    "IntegratedAcquisition",
    "MixedLogExpectedImprovement",
    "gen_candidates_lbfgs",
    "optimize_acqf_batched",
]
