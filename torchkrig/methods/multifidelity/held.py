"""Inputs that a cheap level holds constant, as a simpler simulator does with those that it lacks.

Such a level's rows say nothing of how it depends on them. Left to its prior, the level would be
unknown at every costly point, and so of no use. Its process is therefore taken not to depend on
them, which a fit records as a rate of 0. Their effect is left to the levels above.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkrig.core.kernels import Fidelities
from torchkrig.methods.adaptive.method import AdaptiveFit
from torchkrig.methods.base import ScaledData

# An input is held if a level covers this much less of its range than of another input's.
_HELD_SHARE = 0.01


@dataclass(frozen=True)
class MaskedFidelities(Fidelities):
    """The covariance of levels whose processes each see only some of the columns.

    Attributes:
        seen: Whether each process depends on each column, ``... x L x 1 x d``.
    """

    seen: Tensor

    def _process_points(self, x: Tensor) -> Tensor:
        return super()._process_points(x) * self.seen


def held_columns(level: ScaledData, everything: ScaledData) -> Tensor:
    """Mark the columns, ``d``, of the inputs that vary in ``everything`` but not in ``level``."""
    full_range = _ranges(everything)
    varies = full_range > 0
    covered = torch.where(varies, _ranges(level) / full_range, 0)
    return level.columns.spread(varies & (covered <= _HELD_SHARE * covered.max()))


def _ranges(data: ScaledData) -> Tensor:
    """Return the range of each input. That of a category is the sum of its columns'."""
    X = data.X.flatten(end_dim=-2)
    return data.columns.total(X.amax(dim=0) - X.amin(dim=0))


def without_columns(fit: AdaptiveFit, held: Tensor) -> AdaptiveFit:
    """Record in one level's ``fit`` that its process does not depend on the ``held`` columns."""
    return replace(fit, rates=fit.rates.masked_fill(held, 0), ridge=fit.ridge.masked_fill(held, 0))
