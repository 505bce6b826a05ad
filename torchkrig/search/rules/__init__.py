"""A search's strategy is a list of rules. Each run follows the first that has a plan for it."""

from torchkrig.search.options import Setup
from torchkrig.search.regions import REGIONS, TrustRegion
from torchkrig.search.rules.ascent import GlobalStep, LocalStep
from torchkrig.search.rules.base import Plan, Rule, Situation
from torchkrig.search.rules.finish import Finish
from torchkrig.search.rules.leap import Leap
from torchkrig.search.rules.noise_check import NoiseCheck
from torchkrig.search.rules.survey import Survey
from torchkrig.search.rules.vector_step import VectorStep
from torchkrig.search.vector.descents import Descent

__all__ = ["Plan", "Rule", "Situation", "strategy"]


def strategy(setup: Setup) -> tuple[type[TrustRegion], list[Rule]]:
    """The kind of trust region that a search keeps, and its rules in order."""
    options = setup.options
    if options.region != "auto":
        return REGIONS[options.region], [NoiseCheck(), LocalStep(), GlobalStep()]
    has_default_criterion = options.criterion is None
    region: type[TrustRegion] = REGIONS["auto"]
    rules: list[Rule] = [NoiseCheck()]
    if has_default_criterion and setup.goal.loss is not None:
        region = Descent
        rules += [VectorStep()]
    elif not setup.goal.has_one_optimum or setup.space.listing is not None:
        return TrustRegion, [*rules, GlobalStep()]

    asks_for_gain = has_default_criterion and setup.goal.has_large_gains
    if has_default_criterion and options.has_baseline:
        rules += [Survey()]
    if has_default_criterion and setup.space.is_nearly_box:
        rules += [Finish(), Leap(asks_for_gain)]
    return region, [*rules, LocalStep(asks_for_gain), GlobalStep(asks_for_gain)]
