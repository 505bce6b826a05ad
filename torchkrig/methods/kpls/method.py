"""KPLS and KPLS+K (Bouhlel 2016), with the number of components chosen by cross-validation."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.columns import Columns
from torchkrig.core.indexing import BatchIndex
from torchkrig.core.kernels import Kernel, Product
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.parameters import FreeRates, LinearRates, Prior, ProductRates
from torchkrig.core.rules import relative_noise
from torchkrig.methods import estimation
from torchkrig.methods.base import Estimate, Fit, Method, ScaledData, Start
from torchkrig.methods.estimation import Solution
from torchkrig.methods.kpls import pls

_MOST = 4  # "h does not generally exceed 4" (section 2.2)
_FOLDS = 5
_RECHOOSE_GROWTH = 1.25  # A refit keeps an automatic count until the rows grow by this much.
_LOCAL_SPREAD = 2.0  # of the log rates around the KPLS solution


@dataclass(frozen=True, kw_only=True)
class PLSFit(Fit):
    by_column = ("rates", "factors")

    rotations: Tensor  # h x inputs
    theta: Tensor  # p x h
    components: Tensor  # how many are in use
    counted_at: Tensor  # the rows when that was chosen
    factors: Tensor | None = None  # p x h x d, the rates of a product's kernels


class Directions(NamedTuple):
    """Those fields of a ``PLSFit``, for ``G`` groups."""

    rotations: Tensor
    components: Tensor
    counted_at: Tensor


F = TypeVar("F", bound=PLSFit)


@dataclass(frozen=True, kw_only=True)
class PLSMethod(Method[F]):
    """What KPLS and its Bayesian form share. ``num_components`` is a count, or ``"auto"``."""

    num_components: int | str
    columns: Columns
    product: bool = False  # of one kernel for each component, in place of one radial kernel

    def kernel(self, fit: F) -> Kernel:
        return super().kernel(fit) if fit.factors is None else Product(self.family, fit.factors)

    def _rotations(self, X: Tensor, y: Tensor, count: int) -> Tensor:
        return pls.by_input(pls.rotations(X, y, count), self.columns)

    def directions(
        self, data: ScaledData, plain: Likelihood, start: Start[F] | None, seed: int
    ) -> Directions:
        """The PLS directions of each group."""
        G, n = plain.y.shape
        counts, rows = np.full(G, self.num_components), n
        if self.num_components == "auto":
            if (
                start
                and 1 / _RECHOOSE_GROWTH
                < n / (then := int(start.fit.counted_at.max()))
                < _RECHOOSE_GROWTH
            ):
                counts, rows = start.fit.components.reshape(G).cpu().numpy(), then
            else:
                counts = self._choose_count(plain, np.random.default_rng(seed))
        rotations = _first(self._rotations(plain.X, plain.y, int(counts.max())), counts)
        return Directions(rotations, data.tensor(counts), data.tensor(np.full(G, rows)))

    def problem(self, plain: Likelihood, rotations: Tensor) -> tuple[Likelihood, Prior, Tensor]:
        """The likelihood in ``log θ``, a flat prior for it, and a neutral ``log θ`` (``G x h``)."""
        matrix = pls.tied_rate_matrix(rotations, plain.X, self.columns, self.family)
        level = estimation.neutral_level(plain.X, self.family.power, matrix)
        level = level.expand(-1, matrix.shape[-2])
        kind = ProductRates if self.product and not self.family.exponential else LinearRates
        likelihood = replace(plain, covariance=kind(self.family, matrix))
        prior = estimation.flat_prior(likelihood.layout, theta=(level - 16, level + 9))
        return likelihood, prior, level

    def _choose_count(self, plain: Likelihood, rng: np.random.Generator) -> np.ndarray:
        """Each group's number of components, by the error on held-out folds.

        Both the rotations and ``θ`` are estimated again without each fold. Leave-one-out with the
        full rotations would be cheaper, but they have seen the output that is left out.
        """
        (G, n), d, device = plain.y.shape, self.columns.inputs, plain.y.device
        folds = min(_FOLDS, n)
        held = n // folds
        most = min(_MOST, d, n - held - 1)
        if most < 2 or n - held <= plain.F.shape[-1]:
            return np.ones(G, int)
        order = rng.permutation(n)
        rolled = np.stack([np.roll(order, -held * i) for i in range(folds)])
        rows = torch.from_numpy(rolled).to(device)

        def split(values: Tensor) -> tuple[Tensor, ...]:
            """``G x n x ...`` to held-out and kept rows, ordered by count, fold and group."""
            parts = values.expand(G, *values.shape[1:])[:, rows].transpose(0, 1)
            return parts.expand(most, *parts.shape).flatten(0, 2).split([held, n - held], 1)

        (X_out, X), (y_out, y), (F_out, F) = split(plain.X), split(plain.y), split(plain.F)
        known = None if plain.known_noise is None else split(plain.known_noise)[1]
        once = self._rotations(X[: folds * G], y[: folds * G], most)
        counts = np.arange(1, most + 1).repeat(folds * G)
        rotations = _first(BatchIndex.tiled(folds * G, most, device).of(once), counts)
        kept = replace(plain, X=X, y=y, F=F, known_noise=known)
        likelihood, prior, level = self.problem(kept, rotations)
        starts = estimation.cold_starts(likelihood.layout, theta=level[None])
        modes = Solution.best(likelihood, prior, starts, steps=20, tolerance=0.1).modes

        hyper = likelihood.hyperparameters(modes.phi)
        noise = relative_noise(known, modes.variance, hyper.nugget, n - held)
        batch = Batch.condition(hyper.kernel, lambda x: F if x is X else F_out, X, y, noise)
        squares = (batch.mean(batch.query(X_out)) - y_out).square().view(most, folds, G, held)
        totals = squares.sum((1, 3)).nan_to_num(nan=torch.inf).cpu().numpy()
        return 1 + (totals <= 1.02 * totals.min(0)).argmax(0)


@dataclass(frozen=True, kw_only=True)
class KPLSMethod(PLSMethod[PLSFit]):
    """Maximum likelihood in ``θ`` and then, if ``refined``, in all the rates (section 3.2)."""

    fit_class = PLSFit
    refined: bool = False

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[PLSFit]:
        plain = data.likelihood(FreeRates(self.family, self.columns), self.trend)
        directions = self.directions(data, plain, start, seed)
        likelihood, prior, level = self.problem(plain, directions.rotations)
        spread = estimation.spread_starts(level, 2, np.random.default_rng(seed))
        if start and start.sound and start.fit.theta.shape[-1] == level.shape[-1]:
            spread[1] = start.fit.theta.reshape(level.shape).log()
        starts = estimation.cold_starts(likelihood.layout, theta=spread)
        solution = Solution.best(likelihood, prior, starts, tolerance=3e-3)
        theta = solution.modes.phi[:, None, likelihood.layout["theta"]].exp()
        tensors = (self._refine(plain, solution) if self.refined else solution).tensors()
        return Estimate(
            data.by_output(PLSFit.of(tensors | directions._asdict() | {"theta": theta}))
        )

    def _refine(self, plain: Likelihood, solution: Solution) -> Solution:
        layout, rates = plain.layout, self.columns.mean(solution.tensors()["rates"][:, 0])
        found = rates.clamp_min(1e-30).log()
        # An input that PLS missed has no gradient in logs, so a second start lifts it.
        lifted = (rates + 0.3 * rates.mean(-1, keepdim=True)).clamp_min(1e-30).log()
        lower, upper = estimation.rate_limits(plain.X, self.columns, self.family.power)
        prior = estimation.flat_prior(layout, rates=(lower.minimum(found), upper.maximum(found)))
        # The search stays local through a penalty that is 0 at the KPLS solution. It is slack for
        # the inputs that PLS barely weights.
        prior.mean[:, layout["rates"]] = found
        prior.precision[:, layout["rates"]] = (_LOCAL_SPREAD + (lifted - found)) ** -2
        parts = solution.likelihood.layout.split(solution.modes.phi)
        starts = layout.join(**parts, rates=torch.stack([found, lifted]))
        return Solution.best(plain, prior, starts, tolerance=0.05)


def _first(rotations: Tensor, counts: np.ndarray) -> Tensor:
    """``G x h x d`` with 0 in place of all but each group's first ``counts`` components."""
    used = np.arange(rotations.shape[-2]) < counts[:, None]
    return rotations * rotations.new_tensor(used).unsqueeze(-1)
