"""Partial least squares, and the kernel that it weights (Bouhlel 2016, section 2)."""

import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.correlations import Family


def deviations(X: Tensor) -> Tensor:
    """The deviation of each column of ``... x n x d``, or 1 where it has none; ``... x 1 x d``."""
    spread = X.std(-2, correction=min(1, X.shape[-2] - 1), keepdim=True)
    return spread.where(spread > 0, 1.0)


def rotations(X: Tensor, y: Tensor, count: int) -> Tensor:
    """``W*`` transposed (equations 8 to 10), ``... x h x d``, for ``... x n x d`` and ``... x n``.

    A component is 0 once nothing is left to explain. If that is so from the start, the first
    weights all the inputs alike.
    """
    X = (X - X.mean(-2, keepdim=True)) / deviations(X)
    y = (y - y.mean(-1, keepdim=True)).unsqueeze(-2)
    negligible = torch.finfo(X.dtype).eps ** 0.75 * y.abs().sum(-1, keepdim=True)
    rows: list[Tensor] = []
    loadings: list[Tensor] = []
    for _ in range(count):
        w = y @ X
        norm = torch.linalg.vector_norm(w, dim=-1, keepdim=True)
        w = torch.where(norm > negligible, w / norm, 0 if rows else X.shape[-1] ** -0.5)
        w = w * w.gather(-1, w.abs().argmax(-1, keepdim=True)).sign()  # scikit-learn's sign
        t = w @ X.mT
        dual = t / t.square().sum(-1, keepdim=True).clamp_min(torch.finfo(X.dtype).tiny)
        # PᵀW is unit triangular, so W (PᵀW)⁻¹ builds up one column at a time.
        rows.append(w - sum((w @ p.mT) * r for p, r in zip(loadings, rows, strict=True)))
        loadings.append(dual @ X)
        X, y = X - t.mT @ loadings[-1], y - (y @ dual.mT) * t
    return torch.cat(rows, -2)


def by_input(rotations: Tensor, columns: Columns) -> Tensor:
    """``... x h x inputs``. A category has the norm of its columns' weights, which has no sign."""
    if not columns.sizes:
        return rotations
    norms = columns.total(rotations.square()).sqrt()[..., columns.numeric :]
    return torch.cat([rotations[..., : columns.numeric], norms], -1)


def tied_rate_matrix(rotations: Tensor, X: Tensor, columns: Columns, family: Family) -> Tensor:
    """The ``rate_matrix`` of the columns of ``X``, from ``rotations`` by input."""
    if not columns.sizes:
        return rate_matrix(rotations, deviations(X), family)
    spread = columns.total(X.var(-2, correction=min(1, X.shape[-2] - 1), keepdim=True)).sqrt()
    unknown = spread < 1e-6
    matrix = rate_matrix(rotations, spread.masked_fill(unknown, 1), family)
    # Nothing says that a category of which one option was seen does not matter.
    return columns.spread(matrix.mean(-1, keepdim=True).where(unknown, matrix))


def rate_matrix(rotations: Tensor, deviations: Tensor, family: Family) -> Tensor:
    """``M`` (``... x h x d``) such that the kernel's rates are ``θM`` (equations 14 and 15).

    The paper's Gaussian is ``exp(-θΔ²)`` and ours is ``exp(-r²/2)``, hence the 2.
    """
    return (rotations / deviations).abs() ** family.power * (1 if family.smoothness is None else 2)
