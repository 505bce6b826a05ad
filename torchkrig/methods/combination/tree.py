"""The weights and the variance of a combination (Appriou 2024, sections 4.2 to 4.4).

The tree pairs neighbours in order, and an odd one moves up alone. ``shares`` lists, for each
level from the leaves up, the weight of the left branch at each node (``... x pairs``).
"""

import torch
from torch import Tensor

from torchkrig.core.batch import MIN_VARIANCE
from torchkrig.core.linalg import add_diagonal_, blocks, cholesky, inverse, join

_NORMAL_IQR = 1.3489795003921634


def _branches(nodes: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """The left and right member of each pair along ``dim``, and the odd one if there is one."""
    paired, odd = nodes.split([nodes.shape[dim] // 2 * 2, nodes.shape[dim] % 2], dim)
    left, right = paired.unflatten(dim, (-1, 2)).unbind(dim)
    return left, right, odd


def _share(left: Tensor, total: Tensor) -> Tensor:
    return torch.where(total > 0, left / total, 0.5).clamp(0, 1)


def tree_shares(residuals: Tensor, threshold: float = 0.0) -> list[Tensor]:
    """Equation 20 for each pair, clipped to [0, 1], from leave-one-out ``... x p x n`` residuals.

    A branch whose share is below ``threshold`` is dropped.
    """
    shares = []
    while residuals.shape[-2] > 1:
        left, right, odd = _branches(residuals, -2)
        gap = right - left
        w = _share((right * gap).sum(-1), gap.square().sum(-1))
        w = w.masked_fill(w < threshold, 0).masked_fill(w > 1 - threshold, 1)
        shares.append(w)
        residuals = torch.cat([right - w.unsqueeze(-1) * gap, odd], -2)
    return shares


def shares_of(weights: Tensor) -> list[Tensor]:
    """The tree's shares for any ``weights`` (``... x p``), by their absolute values."""
    shares, mass = [], weights.abs()
    while mass.shape[-1] > 1:
        left, right, odd = _branches(mass, -1)
        shares.append(_share(left, left + right))
        mass = torch.cat([left + right, odd], -1)
    return shares


def leaf_weights(shares: list[Tensor], like: Tensor) -> Tensor:
    """The product of the shares above each leaf, with the shape of ``like`` (``... x p``)."""
    weights = torch.ones_like(like[..., :1])
    for w in reversed(shares):
        parents, odd = weights.split([w.shape[-1], weights.shape[-1] - w.shape[-1]], -1)
        children = torch.stack([parents * w, parents * (1 - w)], -1).flatten(-2)
        weights = torch.cat([children, odd], -1)
    return weights


def unconstrained_weights(residuals: Tensor) -> Tensor:
    """Equation 20 for all the sub-models at once, ``... x p``. They may be negative."""
    C = (residuals @ residuals.mT).double()
    ridge = 1e-13 * C.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True) + 1e-100
    weights = torch.linalg.solve(add_diagonal_(C, ridge), torch.ones_like(C[..., :1])).squeeze(-1)
    return (weights / weights.sum(-1, keepdim=True)).to(residuals.dtype)


def diagonal_weights(residuals: Tensor) -> Tensor:
    """Weights inversely proportional to the leave-one-out error, ``... x p``."""
    return (-residuals.square().mean(-1).clamp_min(MIN_VARIANCE).log()).softmax(-1)


def expected_errors(K: Tensor, L: Tensor) -> tuple[Tensor, Tensor]:
    """What equation 40 needs of the nodes with covariances ``K = LLᵀ`` (``... x c x n x n``).

    Returns the diagonal of each ``K⁻¹`` (``... x c x n``), whose reciprocals sum to ``E(M_i|Y_i)``,
    and ``E(M_i|Y_j) = tr(A_i K_j A_iᵀ)`` for the partner ``j`` (``... x c``; 0 for the odd one).
    """
    diagonals, crossed = [], []
    for block in blocks((K.shape[-3] + 1) // 2, 2 * K[..., 0, :, :].numel(), K.device):
        nodes = slice(2 * block.start, 2 * block.stop)
        A = inverse(L[..., nodes, :, :])
        diagonals.append(A.diagonal(dim1=-2, dim2=-1).clone())
        A1, A2, odd = _branches(A.div_(diagonals[-1].unsqueeze(-1)), -3)
        K1, K2, _ = _branches(K[..., nodes, :, :], -3)
        pair = [(A1 @ K2).mul_(A1).sum((-2, -1)), (A2 @ K1).mul_(A2).sum((-2, -1))]
        crossed += [torch.stack(pair, -1).flatten(-2), odd.new_zeros(odd.shape[:-2])]
    return join(diagonals, -2), torch.cat(crossed, -1).clamp_min(0)


def variance_share(w: Tensor, precision: Tensor, crossed: Tensor) -> Tensor:
    """``α`` of each pair (equations 25 to 27, with 27 made symmetric to 26)."""
    own1, own2, _ = _branches(precision.reciprocal().sum(-1), -1)
    cross1, cross2, _ = _branches(crossed, -1)
    a1 = torch.lerp(own2, cross1, w.square())
    a2 = torch.lerp(own1, cross2, (1 - w).square())
    return _share(a1, a1 + a2)


def total_covariance(
    K: Tensor, leaf_errors: tuple[Tensor, Tensor], shares: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Climb the ``α`` tree: each leaf's ``α`` (``... x p``), and ``K_tot`` of equation 22."""
    alphas: list[Tensor] = []
    like = K[..., 0, 0]
    for w in shares:
        errors = expected_errors(K, cholesky(K)) if alphas else leaf_errors
        alphas.append(variance_share(w, *errors))
        left, right, odd = _branches(K, -3)
        alpha = alphas[-1][..., None, None]
        K = (alpha.square() * left).addcmul_((1 - alpha).square(), right)
        if odd.numel():
            K = torch.cat([K, odd], -3)
    return leaf_weights(alphas, like), K


def amplitude(residuals: Tensor, variances: Tensor) -> Tensor:
    """``σ²`` from the interquartile range of the normalised residuals ``... x n`` (equation 32).

    Where ties leave that range empty, their mean square (equation 31) stands in.
    """
    z = residuals / variances.sqrt()
    lower, upper = z.quantile(z.new_tensor([0.25, 0.75]), dim=-1)
    robust, plain = ((upper - lower) / _NORMAL_IQR).square(), z.square().mean(-1)
    return robust.where(robust > 1e-12 * plain, plain).clamp_min(MIN_VARIANCE)
