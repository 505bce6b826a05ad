"""The user's choice of model, behind one protocol: observations in, a BoTorch model out, warm."""

from functools import partial

from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.models.base import KrigingModel
from torchkrig.models.bayesian_kpls import BayesianKPLS
from torchkrig.models.kpls import KPLS, KPLSK
from torchkrig.search.surrogates.adapter import Adapter
from torchkrig.search.surrogates.adaptive import Adaptive, with_search_defaults
from torchkrig.search.surrogates.base import Due, Earlier, ModelFactory, Part, Surrogate
from torchkrig.search.surrogates.batched import Batched
from torchkrig.search.surrogates.factory import given_options, kind_of
from torchkrig.search.surrogates.pls import PartialLeastSquares

__all__ = ["Due", "Earlier", "ModelFactory", "Part", "Surrogate", "surrogate_for"]


def surrogate_for(factory: ModelFactory, in_box: bool, seed: int) -> Surrogate:
    """The surrogate that fits what a ``factory`` builds.

    Args:
        factory: The user's ``model``.
        in_box: Whether the space is nearly a box, so that the codes fill the unit cube.
        seed: That of the models' own draws, which all the runs share.
    """
    kind = kind_of(factory)
    if kind is AdaptiveKriging:
        factory = with_search_defaults(factory)
    options = given_options(factory)
    # A transform learns from its data, and would mix up the runs.
    has_transform = bool(options.get("input_transform") or options.get("outcome_transform"))
    if has_transform or not (isinstance(kind, type) and issubclass(kind, KrigingModel)):
        return Adapter(factory, seed)
    unlimited = partial(factory, max_rows=None) if "max_rows" in options else factory
    if kind is AdaptiveKriging:
        return Adaptive(unlimited, seed, in_box)
    if kind in (KPLS, KPLSK, BayesianKPLS):
        return PartialLeastSquares(unlimited, seed)
    return Batched(unlimited, seed)
