"""What a cheaper level is worth, by how much of the next level it tells and what that costs.

A run of the lower level tells a share ``r²`` of what a run of the upper would, for a share ``w`` of
the cost. For a given cost, the least doubt about the upper level is left by ``√(r²/(1 - r²)/w)``
lower runs for each upper one, and that beats upper runs alone if ``r > 2√w/(1 + w)``. This is the
allocation of Peherstorfer, Willcox and Gunzburger (2016) for estimating a mean.
"""

import math

from torchkrig.search.fidelity.link import Link
from torchkrig.search.settings import Settings

_CLOSEST = 1 - 1e-9  # of a correlation to 1
_SHARE_WITHOUT_LINK = 0.5


def _correlation(link: Link, errors: float) -> float:
    """The link's correlation, moved by so many of its standard errors on Fisher's scale."""
    z = math.atanh(min(link.correlation, _CLOSEST)) + errors / math.sqrt(link.pairs - 3)
    return max(math.tanh(z), 0.0)


def _runs_for_each(r: float, w: float) -> float:
    return math.sqrt(r**2 / (1 - r**2) / w)


def is_useless(link: Link, w: float, settings: Settings) -> bool:
    """Whether enough pairs show that the lower level tells too little for its cost."""
    break_even = 2 * math.sqrt(w) / (1 + w)
    is_settled = link.pairs >= settings.fewest_pairs_to_drop
    return is_settled and _correlation(link, settings.hope_to_keep) < break_even


def budget_share(link: Link | None, w: float, settings: Settings) -> float:
    """The lower level's share of what the two may spend. A doubt counts in its favour."""
    if link is None:
        return _SHARE_WITHOUT_LINK
    runs = _runs_for_each(_correlation(link, settings.hope_to_pay), w)
    odds = settings.cheap_discount * runs * w
    return odds / (1 + odds)


def first_round(link: Link | None, w: float, settings: Settings) -> float:
    """How many lower runs come before a promotion, at first."""
    if link is None:
        return 1.0
    runs = _runs_for_each(_correlation(link, errors=0), w)
    return min(max(runs, 1.0), settings.longest_first_round)
