"""Partial least squares (PLS), and the rates that follow from it (Bouhlel 2016, section 2).

PLS finds ``h`` directions, its *components*, along which the inputs covary most with the output.
KPLS weights the axes by those directions, so it has ``h`` parameters ``θ`` in place of ``d`` rates.
"""

import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.correlations import Family

_NEGLIGIBLE_EXPONENT = 0.75  # A covariance below eps to this power, relative to y, is rounding.
_MIN_DEVIATION = 1e-6  # An input that varies less than this is constant.


def _correction(X: Tensor) -> int:
    """Bessel's correction for the variance of ``... x n x d``, or none for a single row."""
    return min(1, X.shape[-2] - 1)


def deviations(X: Tensor) -> Tensor:
    """The deviation (``... x 1 x d``) of each column of ``... x n x d``, or 1 if it has none."""
    std = X.std(dim=-2, correction=_correction(X), keepdim=True)
    return std.where(std > 0, 1.0)


def rotations(X: Tensor, y: Tensor, count: int) -> Tensor:
    """The PLS directions ``W*`` for standardised inputs (equations 8 to 10).

    A direction is 0 once nothing is left to explain. If that is so from the start, the first
    weights all the inputs alike.

    Args:
        X: The inputs, ``... x n x d``.
        y: The output, ``... x n``.
        count: The number of components, ``h``.

    Returns:
        ``W*`` transposed, ``... x h x d``.
    """
    # Each component is taken out of X and y in turn, which leaves their residuals.
    X = (X - X.mean(dim=-2, keepdim=True)) / deviations(X)
    y = (y - y.mean(dim=-1, keepdim=True)).unsqueeze(-2)
    precision = torch.finfo(X.dtype)
    negligible = precision.eps**_NEGLIGIBLE_EXPONENT * y.abs().sum(dim=-1, keepdim=True)
    directions: list[Tensor] = []
    loadings: list[Tensor] = []
    for component in range(count):
        fallback = X.shape[-1] ** -0.5 if component == 0 else 0
        w = _weight_vector(X, y, negligible, fallback)
        scores = w @ X.mT  # t in the paper
        sum_of_squares = scores.square().sum(dim=-1, keepdim=True).clamp_min(precision.tiny)
        regressor = scores / sum_of_squares  # Its product with a vector regresses that on t.
        loading = regressor @ X

        # PᵀW is unit triangular, so W* = W (PᵀW)⁻¹ builds up one column at a time.
        earlier = zip(loadings, directions, strict=True)
        overlap = sum((w @ p.mT) * direction for p, direction in earlier)
        directions.append(w - overlap)
        loadings.append(loading)

        X = X - scores.mT @ loading
        y = y - (y @ regressor.mT) * scores
    return torch.cat(directions, dim=-2)


def _weight_vector(X: Tensor, y: Tensor, negligible: Tensor, fallback: float) -> Tensor:
    """The unit vector (``... x 1 x d``) along which ``X`` covaries most with ``y`` (equation 8).

    Where the covariance is ``negligible``, every entry is ``fallback``.
    """
    covariance = y @ X
    norm = torch.linalg.vector_norm(covariance, dim=-1, keepdim=True)
    w = torch.where(norm > negligible, covariance / norm, fallback)
    largest = w.gather(-1, w.abs().argmax(dim=-1, keepdim=True))
    return w * largest.sign()  # The largest entry is positive, as in scikit-learn.


def by_input(rotations: Tensor, columns: Columns) -> Tensor:
    """Turn ``rotations`` by column (``... x h x d``) into ones by input (``... x h x inputs``).

    A category gets the norm of its columns' weights, which has no sign.
    """
    if not columns.sizes:
        return rotations
    numeric = rotations[..., : columns.numeric]
    norms = columns.total(rotations.square()).sqrt()
    return torch.cat([numeric, norms[..., columns.numeric :]], dim=-1)


def rate_matrix(rotations: Tensor, deviations: Tensor, family: Family) -> Tensor:
    """The matrix ``M`` such that the kernel's rates are ``θM`` (equations 14 and 15).

    Args:
        rotations: ``W*`` transposed, ``... x h x d``.
        deviations: The standard deviation of each input, ``... x 1 x d``.
        family: The kernel.

    Returns:
        ``M``, ``... x h x d``.
    """
    matrix = (rotations / deviations).abs() ** family.power
    if family.smoothness is None:
        return matrix
    return matrix * 2  # The paper's Gaussian is exp(-θΔ²), and ours is exp(-r²/2).


def tied_rate_matrix(rotations: Tensor, X: Tensor, columns: Columns, family: Family) -> Tensor:
    """The ``rate_matrix`` for inputs with categories, whose columns share their input's rate.

    Args:
        rotations: The directions by input, ``... x h x inputs``.
        X: The training points, ``... x n x d``.
        columns: Which of the ``d`` columns belong to which input.
        family: The kernel.

    Returns:
        ``M``, ``... x h x d``.
    """
    if not columns.sizes:
        return rate_matrix(rotations, deviations(X), family)
    variances = X.var(dim=-2, correction=_correction(X), keepdim=True)
    std = columns.total(variances).sqrt()
    constant = std < _MIN_DEVIATION
    matrix = rate_matrix(rotations, std.masked_fill(constant, 1), family)
    # A category of which one option was seen may yet matter, so it gets the mean rate.
    mean_rate = matrix.mean(dim=-1, keepdim=True)
    return columns.spread(torch.where(constant, mean_rate, matrix))
