"""What KPLS and Bayesian KPLS share: the PLS directions, how many to use, and the problem in ``θ``.

Throughout, the ``plain`` likelihood is that of ordinary Kriging on ``G`` groups. It carries their
data, and gets the covariance of KPLS once the directions are known.
"""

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
from torchkrig.core.parameters import LinearRates, Prior, ProductRates
from torchkrig.core.rules import relative_noise
from torchkrig.core.transfer import upload, upload_like
from torchkrig.methods import estimation
from torchkrig.methods.base import Fit, Method, ScaledData, Start
from torchkrig.methods.estimation import Solution
from torchkrig.methods.kpls import pls

# How far log θ may go from its neutral value.
_MAX_LOG_THETA_DROP = 16
_MAX_LOG_THETA_RISE = 9

# The cross-validation of the number of components.
_MAX_COMPONENTS = 4  # "h does not generally exceed 4" (Bouhlel 2016, section 2.2)
_NUM_FOLDS = 5
_FOLD_STEPS = 20
_FOLD_TOLERANCE = 0.1  # in nats
_ERROR_MARGIN = 1.02  # The fewest components win whose error is within this factor of the best.
_RECOUNT_GROWTH = 1.25  # A refit keeps its count until the rows change by this factor.


@dataclass(frozen=True, kw_only=True)
class PLSFit(Fit):
    """The fit of a model whose rates follow from ``h`` PLS directions."""

    by_column = ("rates", "factors")

    rotations: Tensor  # h x inputs, W* transposed, with 0 for the components not in use
    theta: Tensor  # p x h
    components: Tensor  # how many components are in use
    counted_at: Tensor  # how many rows there were when that number was chosen
    factors: Tensor | None = None  # p x h x d, the rates of each kernel of a product


class Directions(NamedTuple):
    """The PLS directions of ``G`` groups. These become the fields of a ``PLSFit``."""

    rotations: Tensor  # G x h x inputs
    components: Tensor  # G
    counted_at: Tensor  # G


class ThetaProblem(NamedTuple):
    """The estimation of ``log θ`` along given directions."""

    likelihood: Likelihood
    prior: Prior
    neutral: Tensor  # G x h, the log θ at which a typical pair of points is at a distance of 1


PLSFitT = TypeVar("PLSFitT", bound=PLSFit)


@dataclass(frozen=True, kw_only=True)
class PLSMethod(Method[PLSFitT]):
    """The base of the methods that weight a kernel by PLS directions.

    Attributes:
        num_components: How many directions, or ``"auto"`` to cross-validate that.
        columns: Which columns belong to which input.
        product: Whether each component has a kernel, and they are multiplied (equation 11).
            Otherwise there is one radial kernel.
        padded: Whether a cross-validated fit has room for the most components that it could choose.
    """

    num_components: int | str
    columns: Columns
    product: bool = False
    padded: bool = False

    def kernel(self, fit: PLSFitT) -> Kernel:
        if fit.factors is None:
            return super().kernel(fit)
        return Product(self.family, fit.factors)

    def directions(
        self, data: ScaledData, plain: Likelihood, start: Start[PLSFitT] | None, seed: int
    ) -> Directions:
        """Choose the number of components of each group, and compute their directions.

        Args:
            data: The observations.
            plain: Their likelihood under ordinary Kriging.
            start: An earlier fit, whose number of components is kept if it had about as many rows.
            seed: The seed of the folds.

        Returns:
            The directions. A group with fewer components than another is padded with zeros.
        """
        G, n = plain.y.shape
        counted_at = n
        if self.num_components != "auto":
            counts = np.full(G, self.num_components)
        elif start is not None and _count_is_recent(start.fit, n):
            counts = start.fit.components.reshape(G).cpu().numpy()
            counted_at = int(start.fit.counted_at.max())
        else:
            counts = self._cross_validated_counts(plain, np.random.default_rng(seed))
        rotations = self._rotations(plain.X, plain.y, int(counts.max()))
        if self.padded and self.num_components == "auto":
            spare = min(_MAX_COMPONENTS, self.columns.inputs) - rotations.shape[-2]
            rotations = torch.nn.functional.pad(rotations, (0, 0, 0, spare))
        return Directions(
            rotations=_keep_first(rotations, counts),
            components=data.tensor(counts),
            counted_at=data.tensor(np.full(G, counted_at)),
        )

    def problem(self, plain: Likelihood, rotations: Tensor) -> ThetaProblem:
        """The likelihood and a flat prior in ``log θ``, for ``G x h x inputs`` rotations."""
        matrix = pls.tied_rate_matrix(rotations, plain.X, self.columns, self.family)
        # A product of exponential kernels is a radial one, which is cheaper.
        if self.product and not self.family.exponential:
            likelihood = replace(plain, covariance=ProductRates(self.family, matrix))
        else:
            likelihood = replace(plain, covariance=LinearRates(self.family, matrix))
        h = matrix.shape[-2]
        neutral = estimation.neutral_log_rate(plain.X, self.family.power, matrix).expand(-1, h)
        limits = (neutral - _MAX_LOG_THETA_DROP, neutral + _MAX_LOG_THETA_RISE)
        prior = estimation.flat_prior(likelihood.layout, theta=limits)
        return ThetaProblem(likelihood, prior, neutral)

    def _rotations(self, X: Tensor, y: Tensor, count: int) -> Tensor:
        return pls.by_input(pls.rotations(X, y, count), self.columns)

    def _cross_validated_counts(self, plain: Likelihood, rng: np.random.Generator) -> np.ndarray:
        """Each group's number of components (``G``), by the error on held-out folds.

        Both the rotations and ``θ`` are estimated again without each fold. Leave-one-out with the
        full rotations would be cheaper, but they have seen the output that is left out.
        """
        G, n = plain.y.shape
        num_folds = min(_NUM_FOLDS, n)
        fold_size = n // num_folds
        num_kept = n - fold_size
        max_count = min(_MAX_COMPONENTS, self.columns.inputs, num_kept - 1)
        trend_terms = plain.F.shape[-1]
        if max_count < 2 or num_kept <= trend_terms:
            return np.ones(G, int)

        # All the fits are one batch, ordered by count, then fold, then group.
        order = rng.permutation(n)
        fold_first = np.stack([np.roll(order, -fold_size * fold) for fold in range(num_folds)])
        kept, held_out = _split_folds(plain, fold_first, fold_size, copies=max_count)

        # The leading components do not depend on how many follow, so PLS runs once for each fold.
        per_count = num_folds * G
        rotations = self._rotations(kept.X[:per_count], kept.y[:per_count], max_count)
        rotations = BatchIndex.tiled(per_count, max_count, plain.y.device).of(rotations)
        counts = np.arange(1, max_count + 1).repeat(per_count)
        means = self._predict_held_out(kept, held_out, _keep_first(rotations, counts))

        squares = (means - held_out.y).square().view(max_count, num_folds, G, fold_size)
        errors = squares.sum(dim=(1, 3)).nan_to_num(nan=torch.inf).cpu().numpy()
        good_enough = errors <= _ERROR_MARGIN * errors.min(axis=0)
        return 1 + good_enough.argmax(axis=0)

    def _predict_held_out(
        self, kept: Likelihood, held_out: "_HeldOut", rotations: Tensor
    ) -> Tensor:
        """Fit ``θ`` roughly to the ``kept`` rows, and predict the others, ``B x fold_size``."""
        likelihood, prior, neutral = self.problem(kept, rotations)
        starts = estimation.cold_starts(likelihood.layout, theta=neutral[None])
        solution = Solution.best(
            likelihood, prior, starts, steps=_FOLD_STEPS, tolerance=_FOLD_TOLERANCE
        )
        hyper = likelihood.hyperparameters(solution.modes.phi)
        n = kept.y.shape[-1]
        noise = relative_noise(kept.known_noise, solution.modes.variance, hyper.nugget, n)

        def basis(x: Tensor) -> Tensor:
            """The trend's terms, which are already known at both sets of points."""
            return kept.F if x is kept.X else held_out.F

        batch = Batch.condition(hyper.kernel, basis, kept.X, kept.y, noise)
        return batch.mean(batch.query(held_out.X))


class _HeldOut(NamedTuple):
    """The rows that each of ``B`` fits leaves out."""

    X: Tensor  # B x fold_size x d
    y: Tensor  # B x fold_size
    F: Tensor  # B x fold_size x k


def _split_folds(
    plain: Likelihood, orders: np.ndarray, fold_size: int, copies: int
) -> tuple[Likelihood, _HeldOut]:
    """The likelihood of the kept rows, and the held-out rows, for each copy, fold and group.

    Each row of ``orders`` (``folds x n``) is an order of the data that has one fold first.
    """
    G, n = plain.y.shape
    rows = upload(orders, plain.y.device)

    def split(values: Tensor) -> tuple[Tensor, ...]:
        by_group = values.expand(G, *values.shape[1:])
        by_fold = by_group[:, rows].transpose(0, 1)  # folds x G x n x ...
        batch = by_fold.expand(copies, *by_fold.shape).flatten(0, 2)
        return batch.split([fold_size, n - fold_size], dim=1)

    X_out, X = split(plain.X)
    y_out, y = split(plain.y)
    F_out, F = split(plain.F)
    known_noise = None
    if plain.known_noise is not None:
        _, known_noise = split(plain.known_noise)
    kept = replace(plain, X=X, y=y, F=F, known_noise=known_noise)
    return kept, _HeldOut(X_out, y_out, F_out)


def _count_is_recent(fit: PLSFit, n: int) -> bool:
    """Whether the number of components of ``fit`` was chosen on about ``n`` rows."""
    growth = n / int(fit.counted_at.max())
    return 1 / _RECOUNT_GROWTH < growth < _RECOUNT_GROWTH


def _keep_first(rotations: Tensor, counts: np.ndarray) -> Tensor:
    """``rotations`` (``G x h x d``) with 0 for all but each group's first ``counts`` components."""
    used = np.arange(rotations.shape[-2]) < counts[:, None]
    return rotations * upload_like(used, rotations).unsqueeze(-1)
