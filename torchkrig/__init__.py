"""Batched Kriging surrogates for Bayesian optimisation with many inputs and few evaluations."""

from torchkrig import acquisition, legacy, models, optimize, plots, problems, scores
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.models.additive import AdditiveKriging
from torchkrig.models.bayesian_kpls import BayesianKPLS
from torchkrig.models.combined import CombinedKriging
from torchkrig.models.fidelity import MultiFidelityKriging
from torchkrig.models.gradient import GradientKriging
from torchkrig.models.interop import pathwise as _pathwise  # noqa: F401  (registers with BoTorch)
from torchkrig.models.kpls import KPLS, KPLSK
from torchkrig.models.kpls_kernel import KPLSKernel
from torchkrig.models.kpls_prior import KPLSPrior
from torchkrig.models.kriging import Kriging
from torchkrig.models.mixture import MixtureKriging
from torchkrig.models.relaxed import RelaxedGP
from torchkrig.optimize.command import Command
from torchkrig.optimize.current import trial_id
from torchkrig.optimize.minimize import least_squares, maximize, minimize
from torchkrig.optimize.optimizer import Optimizer
from torchkrig.optimize.replicates import Replicates
from torchkrig.optimize.result import Result
from torchkrig.space.inputs import Choice, Integer, Levels, Real

legacy.add_old_modules(models, "old_models")
legacy.add_old_modules(optimize, "old_optimize")

__version__ = "0.1.0"
__all__ = [
    "KPLS",
    "KPLSK",
    "AdaptiveKriging",
    "AdditiveKriging",
    "BayesianKPLS",
    "Choice",
    "CombinedKriging",
    "Command",
    "GradientKriging",
    "Integer",
    "KPLSKernel",
    "KPLSPrior",
    "Kriging",
    "Levels",
    "MixtureKriging",
    "MultiFidelityKriging",
    "Optimizer",
    "Real",
    "RelaxedGP",
    "Replicates",
    "Result",
    "acquisition",
    "least_squares",
    "maximize",
    "minimize",
    "plots",
    "problems",
    "scores",
    "trial_id",
]
