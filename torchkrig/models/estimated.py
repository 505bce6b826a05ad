"""The base of the models that are fitted by their likelihood.

It adds to ``KrigingModel`` what they share: a choice of kernel, a trend, and ``log_likelihood``.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchkrig.core.correlations import Family, family
from torchkrig.core.trends import POLYNOMIALS, Basis, polynomial_terms
from torchkrig.data import checks
from torchkrig.data.scaling import Scaling
from torchkrig.data.units import Units
from torchkrig.methods.base import F
from torchkrig.models.base import KrigingModel
from torchkrig.models.fitted import Fitted

Trend = str | Callable[[Tensor], Tensor]

_SPAN_TOLERANCE = 1e-6  # A basis that fits a constant this closely is taken to contain one.


def _user_basis(trend: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """Evaluate the user's basis, which takes one plain table of points, at ``... x N x d``."""
    rows = X.flatten(0, -2)
    terms = trend(rows)
    if not isinstance(terms, Tensor) or terms.dim() != 2 or len(terms) != len(rows):
        raise ValueError("trend must map an N x d tensor to an N x k tensor, in torch operations.")
    return terms.to(X.dtype).view(*X.shape[:-1], terms.shape[-1])


def _spans_constant(terms: Tensor) -> Tensor:
    """Tell whether the columns of ``... x n x k`` combine to a constant, as ``... x 1 x 1``."""
    terms = torch.nn.functional.normalize(terms, dim=-2, eps=1e-300)
    ones = terms.new_ones(*terms.shape[:-1], 1)
    projection = terms @ (torch.linalg.pinv(terms) @ ones)
    return (projection - ones).abs().amax(dim=-2, keepdim=True) < _SPAN_TOLERANCE


def log_likelihood(fitted: Fitted) -> Tensor:
    """Compute each sub-model's log density of the values on which it is conditioned.

    Args:
        fitted: The fitted model.

    Returns:
        The log densities in the user's units, ``batch x m x p``, without ``m`` for one output.
    """
    rule = fitted.rule
    standardised = rule.batch.log_likelihood(rule.variance)
    # Undoing the standardisation divides the density by the scale, once for each row.
    rows = rule.batch.trend.n
    log_jacobian = rows * fitted.units.scaling.y_scale.mT.log()
    return (standardised - log_jacobian).squeeze(-2)


class EstimatedModel(KrigingModel[F]):
    """A model whose ``options`` may hold a ``trend``, and a ``kernel`` with its ``power``."""

    @property
    def family(self) -> Family:
        """The correlation function that the options name."""
        return family(self.options["kernel"], self.options["power"])

    def checked_trend(self, trend: Trend) -> Trend:
        """Check that the data can determine a trend.

        Args:
            trend: The name of a polynomial, or a function from ``N x d`` points to ``N x k`` terms.

        Returns:
            The same trend.

        Raises:
            ValueError: If it is unknown, is not finite on the data, or has too many terms.
        """
        X = self.preprocess(self.data.real.X)
        if callable(trend):
            terms = _user_basis(trend, X)
            cure = "Give a basis that is finite on the data."
            checks.require_finite(terms, "trend(train_X)", cure)
            count = terms.shape[-1]
        else:
            checks.one_of(trend, "trend", POLYNOMIALS)
            degree = list(POLYNOMIALS).index(trend)
            count = polynomial_terms(degree, len(self.scale().columns))
        n = X.shape[-2]
        if count > 1 and count >= n:
            name = getattr(trend, "__name__", trend)
            raise ValueError(
                f"trend={name!r} has {count} terms, too many for {n} rows. "
                f"Use a simpler trend, or give at least {count + 1} rows."
            )
        return trend

    def basis(self, units: Units) -> Basis:
        """Return the trend's terms as a function of points in the core's ``units``."""
        trend = self.options["trend"]
        scaling = units.scaling
        if callable(trend):
            return lambda x: _user_basis(trend, scaling.restore_inputs(x.double())).to(x.dtype)
        polynomial = POLYNOMIALS[trend]
        columns = scaling.layout
        if trend == "constant" or not columns.sizes:
            return polynomial
        return lambda x: polynomial(x[..., : columns.numeric])  # Categories have no polynomial.

    def scale(self) -> Scaling:
        """Return the map to the core's units. It centres the outputs only if the trend allows."""
        scaling = super().scale()
        trend = self.options.get("trend")
        if not callable(trend):
            return scaling
        # Centring the outputs would add a constant to a basis that lacks one.
        terms = _user_basis(trend, self.preprocess(self.data.real.X))
        return replace(scaling, y_mean=torch.where(_spans_constant(terms), scaling.y_mean, 0))

    def options_in_user_units(self) -> list[str]:
        """Name the options that were given and would mean something else on rescaled data."""
        names = super().options_in_user_units()
        if callable(self.options.get("trend")):
            names.append("trend")
        return names

    @property
    def log_likelihood(self) -> Tensor:
        """Each sub-model's log density of the outputs, in their units; shaped as ``weights``."""
        return log_likelihood(self.fitted)
