"""From the user's outputs to working ones, through a warp that is chosen by the evidence."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.newton import find_modes
from torchkrig.core.transfer import upload
from torchkrig.methods.adaptive.prior import AdaptivePrior
from torchkrig.methods.base import ScaledData
from torchkrig.search import arrays
from torchkrig.search.settings import Settings

_TOLERANCE = 1.0  # nats; a choice among a few warps needs no closer fit


@dataclass(frozen=True)
class Warps:
    """A monotone map of each output of each run, followed by a scaling.

    An objective becomes ``log(z + c)`` with ``z = (y - min)/(median - min)``, standardised and
    negated, which tames high walls. The mirror image, from the maximum, tames a deep well in a
    plateau. A constraint becomes ``asinh(z/c)`` with ``z = y/median|y|``, and keeps its sign.
    An infinite offset ``c`` leaves ``z`` as it is.

    The fields are ``runs x 1 x outputs``, and the values that they act on ``runs x n x outputs``.
    """

    is_objective: np.ndarray  # outputs
    offset: np.ndarray
    origin: np.ndarray
    unit: np.ndarray  # negative for a mirror image
    centre: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0

    @classmethod
    def of(cls, Y: np.ndarray, is_objective: np.ndarray, offsets: np.ndarray) -> "Warps":
        """The warps with these ``offsets`` (``runs x outputs``), scaled to the values ``Y``.

        A negative offset stands for the mirror image.
        """
        offsets = offsets[:, None]
        sign = np.where(is_objective & (offsets < 0), -1.0, 1.0)
        origin = np.where(is_objective, sign * arrays.least(sign * Y), 0.0)
        sizes = abs(Y - origin)
        largest = arrays.positive_or(arrays.greatest(sizes))
        typical = arrays.positive_or(arrays.median(sizes), largest)
        unit = sign * np.where(np.isinf(offsets), largest, typical)
        unscaled = cls(is_objective, abs(offsets), origin, unit)

        bent = unscaled(Y)
        flat_scale = np.where(is_objective, 1.0, arrays.positive_or(arrays.greatest(abs(bent))))
        spread = arrays.positive_or(arrays.deviation(bent, lost_degrees=1), flat_scale)
        centre = np.where(is_objective, arrays.mean(bent), 0.0)
        return replace(unscaled, centre=centre, scale=np.where(is_objective, -sign, 1) * spread)

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        """The user's values in working units."""
        z = (Y - self.origin) / self.unit
        with np.errstate(all="ignore"):  # Each output keeps only one of the three maps.
            bent = self._choose(z, np.log(z + self.offset), np.arcsinh(z / self.offset))
        return (bent - self.centre) / self.scale

    def inverse(self, working: np.ndarray) -> np.ndarray:
        """Working values in the user's units."""
        bent = working * self.scale + self.centre
        with np.errstate(all="ignore"):
            z = self._choose(bent, np.exp(bent) - self.offset, np.sinh(bent) * self.offset)
        return self.origin + self.unit * z

    def slope(self, Y: np.ndarray) -> np.ndarray:
        """The size of the map's derivative at the user's values."""
        z = (Y - self.origin) / self.unit
        stretch = self._choose(np.ones_like(z), z + self.offset, np.hypot(z, self.offset))
        return 1 / abs(self.unit * self.scale * stretch)

    def _choose(
        self, unwarped: np.ndarray, objective: np.ndarray, constraint: np.ndarray
    ) -> np.ndarray:
        warped = np.where(self.is_objective, objective, constraint)
        return np.where(np.isinf(self.offset), unwarped, warped)


def choose_offsets(
    points: np.ndarray,
    Y: np.ndarray,
    is_objective: np.ndarray,
    device: torch.device,
    settings: Settings,
) -> np.ndarray:
    """The offset under which Kriging best explains each output, ``runs x outputs``.

    Args:
        points: ``runs x n x width``, in the unit cube.
        Y: Their values, ``runs x n x outputs``, with none missing.
    """
    runs, n, _ = Y.shape
    offsets = np.array(settings.warp_offsets)
    # A candidate is an output and an offset. A constraint has no mirror image.
    is_candidate = is_objective[:, None] | (offsets > 0)
    output, which = np.nonzero(is_candidate)
    values = Y[..., output]
    warps = Warps.of(values, is_objective[output], np.tile(offsets[which], (runs, 1)))

    rows = np.sort(np.random.default_rng(0).permutation(n)[: settings.most_rows_to_warp])
    values = values[:, rows]
    evidence = _log_evidence(points[:, rows], warps(values), device, settings)
    # REML integrates the mean out, which takes one point's worth of the Jacobian with it.
    evidence += np.log(warps.slope(values)).sum(axis=1) * (1 - 1 / len(rows))
    evidence -= settings.warp_penalty * np.isfinite(offsets[which])

    table = np.full((runs, *is_candidate.shape), -np.inf)
    table[:, output, which] = evidence
    return offsets[table.argmax(axis=-1)]


def _log_evidence(
    points: np.ndarray, working: np.ndarray, device: torch.device, settings: Settings
) -> np.ndarray:
    """That of each column of ``working`` (``runs x n x candidates``), ``runs x candidates``.

    All are fitted in one batch, under one middling hypothesis of the adaptive combination.
    """
    centred = points - points.mean(axis=1, keepdims=True)
    X = upload(centred[:, None, None], device)
    y = upload(working.transpose(0, 2, 1)[:, :, None], device)
    model = AdaptivePrior(ScaledData(X, y, noise=None, infer_noise=True), bowl=True)
    count = y.shape[:2].numel()
    members = BatchIndex(np.arange(count), device)
    prior = model.prior(members, np.full(count, settings.warp_spread))
    start = model.start(members, np.zeros(count))
    modes = find_modes(
        model.likelihood, prior, start, steps=settings.warp_steps, tolerance=_TOLERANCE
    )
    return modes.log_evidence().view(y.shape[:2]).cpu().numpy()
