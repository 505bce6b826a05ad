"""Checks of those arguments of ``minimize`` that must agree with others."""

import warnings

import torch

from torchkrig.data import checks
from torchkrig.models.gradient import GradientKriging
from torchkrig.optimize.outputs import Outputs
from torchkrig.search.options import SearchOptions
from torchkrig.search.surrogates.factory import kind_of


def check_jac(jac: object, outputs: Outputs, options: SearchOptions) -> None:
    """Refuse what cannot use gradients, and warn of a model that would get none."""
    if not isinstance(jac, bool):
        raise TypeError(f"jac must be True or False, not {jac!r}. Let fun return the gradients.")
    if jac:
        require_gradients_usable(outputs, options)
    elif kind_of(options.model) is GradientKriging:
        warnings.warn("GradientKriging gets no gradients unless you pass jac=True.", stacklevel=4)


def require_gradients_usable(outputs: Outputs, options: SearchOptions) -> None:
    """Refuse the outputs and options with which the search would ignore gradients."""
    if outputs.given_names or len(outputs.directions) > 1:
        raise ValueError(
            "jac and gradients do not go with objectives, or with num_objectives above 1. Return "
            "one objective and then any constraints, and count those in num_constraints."
        )
    if (options.acquisition, options.region) != ("auto", "auto"):
        raise ValueError("jac and gradients need acquisition='auto' and region='auto'.")


def require_no_loss(outputs: Outputs) -> None:
    """Refuse a sheet of vectors, whose number of columns nothing says."""
    if outputs.goal.loss is not None:
        raise ValueError("Sheets do not go with loss. Use ask, and give tell the vectors.")


def check_tolerance(tolerance: float, num_objectives: int, acquisition: object) -> None:
    """Refuse a tolerance that no expected improvement can be compared with."""
    if not (tolerance >= 0 and num_objectives == 1 and acquisition == "auto"):
        raise ValueError("tolerance must be >= 0, with one objective and acquisition='auto'.")


def read_seed(seed: int | None) -> int:
    """Check the seed, or draw one from torch's global generator."""
    if seed is None:
        return int(torch.randint(2**31, size=(), device="cpu"))
    return checks.whole_number(seed, "seed", 0)
