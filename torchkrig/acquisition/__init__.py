"""Criteria that integrate over the sub-models of a mixture, and an optimiser for criteria."""

from torchkrig.acquisition.integrated import IntegratedAcquisition, MixedLogExpectedImprovement
from torchkrig.acquisition.lbfgs import gen_candidates_lbfgs

__all__ = ["IntegratedAcquisition", "MixedLogExpectedImprovement", "gen_candidates_lbfgs"]
