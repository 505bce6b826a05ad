"""``KPLS`` and its refinement ``KPLSK`` (Bouhlel et al. 2016). ``methods.kpls`` fits them."""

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
from torchkrig.methods.kpls.components import PLSFit, PLSFitT
from torchkrig.methods.kpls.method import KPLSMethod
from torchkrig.models.estimated import EstimatedModel, Trend


class PLSModel(EstimatedModel[PLSFitT]):
    """The base of the models whose lengthscales follow from partial least squares (PLS)."""

    def checked_components(self, count: int | str) -> int | str:
        """Return ``count`` if it is ``"auto"`` or a number that the inputs allow, or else raise."""
        if isinstance(count, str) and count == "auto":
            return count
        count = checks.whole_number(count, "num_components ('auto' or a count)")
        if count > self.num_inputs:
            raise ValueError(
                f"num_components is {count}. Give at most {self.num_inputs}, one an input."
            )
        return count

    def checked_product(self, product: bool) -> bool:
        """Return ``product`` if it is True or False, or else raise."""
        if product not in (True, False):
            raise ValueError(f"product must be True or False, not {product!r}.")
        return bool(product)

    @property
    def num_components(self) -> int | Tensor:
        """How many components are in use: an integer, or a tensor with one for each output."""
        counts = self.fitted.units.per_output(self.fitted.fit.components)
        if counts.dim() == 0:
            return int(counts)
        return counts

    @property
    def rotations(self) -> Tensor:
        """The directions ``W*`` for standardised inputs, ``d x h``, after ``batch`` and ``m``."""
        return self.fitted.units.per_input(self.fitted.fit.rotations, 0).mT

    @property
    def theta(self) -> Tensor:
        """Each component's ``θ`` (equation 13), ``p x h``, after ``batch`` and ``m``."""
        return self.fitted.units.per_output(self.fitted.fit.theta)


class KPLS(PLSModel[PLSFit]):
    """Kriging whose ``d`` lengthscales follow from a few directions of partial least squares.

    Only one weight ``θ`` is estimated for each direction, so the fit stays quick with many inputs.

    The data and the arguments that all models share are described under ``KrigingModel``.

    Args:
        num_components: How many directions, or ``"auto"`` to cross-validate one to four.
        kernel: The kernel's name, such as ``"matern52"``, ``"gaussian"`` or ``"exponential"``.
        trend: ``"constant"``, ``"linear"``, ``"quadratic"``, or a torch function from points
            ``N x d`` in the user's units to a basis ``N x k``.
        power: The exponent of the ``"power_exponential"`` kernel.
        product: Whether to give each component a Matérn kernel, and multiply them (equation 11).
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
        family(kernel, power)  # Refuses a bad kernel before the data is read.
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            noise=noise,
            bounds=bounds,
            seed=seed,
            input_transform=input_transform,
            outcome_transform=outcome_transform,
            cat_dims=cat_dims,
            max_rows=max_rows,
            dtype=dtype,
        )
        self.options.update(
            kernel=kernel,
            power=power,
            trend=self.checked_trend(trend),
            num_components=self.checked_components(num_components),
        )
        # KPLSK checks the product against the kernel, which must be in the options by then.
        self.options.update(product=self.checked_product(product))

    def method(self, units: Units) -> KPLSMethod:
        return KPLSMethod(
            family=self.family,
            trend=self.basis(units),
            num_components=self.options["num_components"],
            columns=units.scaling.layout,
            product=self.options.get("product", False),  # Older pickles lack it.
        )


class KPLSK(KPLS):
    """KPLS, and then a local search over all ``d`` lengthscales from its solution (section 3.2).

    It takes the arguments of ``KPLS``, and its likelihood is never below that model's.
    """

    def checked_product(self, product: bool) -> bool:
        """Return ``product``, or raise if it has no lengthscales to start from (section 3)."""
        product = super().checked_product(product)
        if product and not self.family.exponential:
            raise ValueError(
                "A product of Matérn kernels has no lengthscales for KPLSK to refine. Leave out "
                "product=True, or use KPLS."
            )
        return product

    def method(self, units: Units) -> KPLSMethod:
        return replace(super().method(units), refined=True)
