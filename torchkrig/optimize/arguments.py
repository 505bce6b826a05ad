"""Checks of those arguments of ``minimize`` that must agree with others."""

import warnings

import torch

from torchkrig.data import checks
from torchkrig.models.fidelity import MultiFidelityKriging
from torchkrig.models.gradient import GradientKriging
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.fidelity_campaign import FidelityCampaign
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


def warn_of_unused_gradients(campaign: Campaign) -> None:
    """Warn if a journal has brought gradients to a search that cannot use them."""
    options = campaign.options
    is_unused = (options.acquisition, options.region) != ("auto", "auto")
    if is_unused and any(trial.gradients for trial in campaign.trials):
        warnings.warn(
            "The journal has gradients, which the search uses only with acquisition='auto' and "
            "region='auto'. They are kept, and result.model has them.",
            stacklevel=4,
        )


def check_fidelities(options: SearchOptions, tolerance: float | None) -> None:
    """Refuse the options that do not go with ``fidelities``."""
    if tolerance is not None:
        raise ValueError(
            "tolerance does not go with fidelities: it could stop the search before the truth had "
            "checked its best point. Use a callback, or a smaller budget."
        )
    if kind_of(options.model) is MultiFidelityKriging:
        raise ValueError(
            "With fidelities, model is that of a single level. Leave it out: the search links the "
            "levels itself, and result.model is a MultiFidelityKriging."
        )


def require_sheets_usable(campaign: Campaign) -> None:
    """Refuse a sheet of vectors, whose number of columns nothing says, and one of levels."""
    if isinstance(campaign, FidelityCampaign):
        raise ValueError("Sheets do not go with fidelities. Use ask, and give tell the levels.")
    if campaign.outputs.goal.loss is not None:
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
