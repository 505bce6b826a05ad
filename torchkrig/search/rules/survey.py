"""Looking at the rest of the space, once a search that began in one spot has stalled there.

A design around a baseline tells the model nothing of other basins, and its global steps go to the
corners. So the design that the baseline displaced is only put off, until nothing is gained nearby.
On a rough function a few spread points would find nothing, and it is left out.
"""

import numpy as np

from torchkrig.search.rules.base import Plan, Situation


class Survey:
    """While a run stalls, it takes the next point of a design of the whole space."""

    def plan(self, situation: Situation, runs: np.ndarray) -> Plan | None:
        setup = situation.setup
        is_smooth = situation.belief.roughness < setup.settings.survey_roughness
        runs = runs[(situation.has_stalled & is_smooth)[runs]]
        if not len(runs):
            return None
        design = setup.space.design(setup.settings.central_points, setup.seed)
        taken = situation.history.taken(situation.pending)[runs]
        is_new = setup.space.is_new(np.tile(design, (len(runs), 1, 1)), taken)
        has_more = is_new.any(axis=1)
        return Plan.final(situation, runs[has_more], design[is_new[has_more].argmax(axis=1)])
