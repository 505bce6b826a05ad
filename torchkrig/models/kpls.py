"""Kriging with partial least squares, and its refinement KPLS+K (Bouhlel et al. 2016)."""

from __future__ import annotations

from dataclasses import replace

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Table
from torchkrig.data.units import Units
from torchkrig.methods.kpls.method import F, KPLSMethod, PLSFit
from torchkrig.models.estimated import EstimatedModel, Trend


class PLSModel(EstimatedModel[F]):
    """A model whose fit has PLS ``rotations`` and the ``theta`` that weights them."""

    def checked_components(self, count: int | str) -> int | str:
        """Refuse what is neither ``"auto"`` nor a count that the inputs allow."""
        if isinstance(count, str) and count == "auto":
            return count
        count = checks.whole_number(count, "num_components ('auto' or a count)")
        if count > self.num_inputs:
            raise ValueError(
                f"num_components is {count}. Give at most {self.num_inputs}, one an input."
            )
        return count

    def checked_product(self, product: bool) -> bool:
        """Refuse what is neither True nor False."""
        if product not in (True, False):
            raise ValueError(f"product must be True or False, not {product!r}.")
        return bool(product)

    @property
    def num_components(self) -> int | Tensor:
        """How many components are in use: an integer, or a tensor with one for each output."""
        counts = self.fitted.units.per_output(self.fitted.fit.components)
        return counts if counts.dim() else int(counts)

    @property
    def rotations(self) -> Tensor:
        """``W*`` for standardised inputs, ``d x h``, after ``batch`` and ``m``."""
        return self.fitted.units.per_input(self.fitted.fit.rotations, 0).mT

    @property
    def theta(self) -> Tensor:
        """Each component's ``θ`` (equation 13), ``p x h``, after ``batch`` and ``m``."""
        return self.fitted.units.per_output(self.fitted.fit.theta)


class KPLS(PLSModel[PLSFit]):
    """Kriging whose ``d`` lengthscales follow from a few weights of PLS directions.

    Args:
        num_components: How many directions, or ``"auto"`` to cross-validate one to four.
        kernel: The kernel's name.
        trend: As for ``Kriging``.
        power: The exponent of the ``"power_exponential"`` kernel.
        product: Give each component a Matérn kernel of its own, and multiply them (equation 11).
            Otherwise they share one radial distance, which is cheaper. For the Gaussian and the
            exponential kernels the two are the same.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        num_components: int | str = "auto",
        kernel: str = "gaussian",
        trend: Trend = "constant",
        noise: float | str = 0.0,
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        power: float = DEFAULT_POWER,
        product: bool = False,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        family(kernel, power)
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(
            train_X, train_Y, train_Yvar, *shared, cat_dims=cat_dims, max_rows=max_rows, dtype=dtype
        )
        trend, count = self.checked_trend(trend), self.checked_components(num_components)
        self.options.update(kernel=kernel, power=power, trend=trend, num_components=count)
        self.options.update(product=self.checked_product(product))

    def method(self, units: Units) -> KPLSMethod:
        count = self.options["num_components"]
        return KPLSMethod(
            family=self.family,
            trend=self.basis(units),
            num_components=count,
            columns=units.scaling.layout,
            product=self.options.get("product", False),
        )


class KPLSK(KPLS):
    """KPLS, and then a local search over all ``d`` lengthscales from its solution (section 3.2).

    It takes the arguments of ``KPLS``, and its likelihood is never below that model's.
    """

    def checked_product(self, product: bool) -> bool:
        """Refuse a product that is no Kriging kernel: it cannot start the search (section 3)."""
        if super().checked_product(product) and not self.family.exponential:
            raise ValueError(
                "A product of Matérn kernels has no lengthscales for KPLSK to refine. Leave out "
                "product=True, or use KPLS."
            )
        return bool(product)

    def method(self, units: Units) -> KPLSMethod:
        return replace(super().method(units), refined=True)
