"""The weights and the variance of a combination (Appriou 2024, sections 4.2 to 4.4).

The sub-models are the leaves of a binary tree. Each layer pairs its nodes with their neighbours, in
order, and an odd one moves up alone. A *share* is the weight of the left branch within its pair. A
tree is a list of shares, with one ``... x pairs`` tensor for each layer from the leaves up.

The mean has the shares ``w``. The variance has a second tree of the same shape, with shares ``α``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkrig.core.batch import MIN_VARIANCE
from torchkrig.core.linalg import add_diagonal_, blocks, cholesky, inverse, join
from torchkrig.core.transfer import upload_like

_NORMAL_IQR = 1.3489795003921634  # the interquartile range of a standard normal
_RELATIVE_RIDGE = 1e-13  # Sub-models can be so alike that their residuals are collinear.
_MIN_RIDGE = 1e-100  # for residuals that are all 0
_NEGLIGIBLE_RATIO = 1e-12  # of a robust variance to the mean square, below which it is 0


class ExpectedErrors(NamedTuple):
    """The terms of equation 40, for the ``c`` nodes of one layer.

    ``E(M_i|Y_j)`` is the expected sum of squared leave-one-out errors of model ``i``, when the
    truth is the process of model ``j``.
    """

    precision: Tensor  # ... x c x n, the diagonal of K_i⁻¹, whose reciprocals sum to E(M_i|Y_i)
    crossed: Tensor  # ... x c, E(M_i|Y_j) for the partner j of node i, or 0 if it has none


def _branches(nodes: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """The left and right member of each pair along ``dim``, and the odd one if there is one."""
    num_pairs, num_odd = divmod(nodes.shape[dim], 2)
    paired, odd = nodes.split([2 * num_pairs, num_odd], dim)
    left, right = paired.unflatten(dim, (-1, 2)).unbind(dim)
    return left, right, odd


def _share(part: Tensor, total: Tensor) -> Tensor:
    """``part / total`` clipped to [0, 1], or one half where the total is 0."""
    return torch.where(total > 0, part / total, 0.5).clamp(0, 1)


def tree_shares(residuals: Tensor, threshold: float) -> list[Tensor]:
    """The shares in [0, 1] that minimise each pair's leave-one-out error (equation 20).

    Args:
        residuals: The sub-models' leave-one-out residuals, ``... x p x n``.
        threshold: A branch with a smaller share than this is dropped.

    Returns:
        The shares ``w`` of each layer.
    """
    shares = []
    while residuals.shape[-2] > 1:
        left, right, odd = _branches(residuals, dim=-2)
        gap = right - left
        w = _share((right * gap).sum(dim=-1), gap.square().sum(dim=-1))
        w = w.masked_fill(w < threshold, 0).masked_fill(w > 1 - threshold, 1)
        shares.append(w)
        combined = right - w.unsqueeze(-1) * gap
        residuals = torch.cat([combined, odd], dim=-2)
    return shares


def shares_of(weights: Tensor) -> list[Tensor]:
    """The shares of the tree whose leaves have the absolute values of ``weights`` (``... x p``)."""
    shares = []
    mass = weights.abs()
    while mass.shape[-1] > 1:
        left, right, odd = _branches(mass, dim=-1)
        total = left + right
        shares.append(_share(left, total))
        mass = torch.cat([total, odd], dim=-1)
    return shares


def leaf_weights(shares: list[Tensor], like: Tensor) -> Tensor:
    """The product of the shares above each leaf, with the shape of ``like`` (``... x p``)."""
    weights = torch.ones_like(like[..., :1])
    for w in reversed(shares):
        num_pairs = w.shape[-1]
        parents, odd = weights.split([num_pairs, weights.shape[-1] - num_pairs], dim=-1)
        children = torch.stack([parents * w, parents * (1 - w)], dim=-1).flatten(-2)
        weights = torch.cat([children, odd], dim=-1)
    return weights


def unconstrained_weights(residuals: Tensor) -> Tensor:
    """Solve equation 20 for all the sub-models at once, with no tree.

    From leave-one-out ``residuals`` (``... x p x n``) it gives ``... x p`` weights, which sum to 1
    and may be negative.
    """
    C = (residuals @ residuals.mT).double()
    mean_diagonal = C.diagonal(dim1=-2, dim2=-1).mean(dim=-1, keepdim=True)
    ridge = _RELATIVE_RIDGE * mean_diagonal + _MIN_RIDGE
    ones = torch.ones_like(C[..., :1])
    weights = torch.linalg.solve(add_diagonal_(C, ridge), ones).squeeze(-1)
    return (weights / weights.sum(dim=-1, keepdim=True)).to(residuals.dtype)


def diagonal_weights(residuals: Tensor) -> Tensor:
    """Weights (``... x p``) inverse to the mean square of ``residuals`` (``... x p x n``)."""
    errors = residuals.square().mean(dim=-1).clamp_min(MIN_VARIANCE)
    return (-errors.log()).softmax(dim=-1)


def expected_errors(K: Tensor, L: Tensor) -> ExpectedErrors:
    """The terms of equation 40 for the nodes with covariances ``K = LLᵀ`` (``... x c x n x n``).

    ``A_i``, which maps values to their leave-one-out residuals, is ``K_i⁻¹`` with each row divided
    by its diagonal entry. Then ``E(M_i|Y_j) = tr(A_i K_j A_iᵀ)``.
    """
    num_pairs = (K.shape[-3] + 1) // 2  # An odd node counts as a pair.
    pair_size = 2 * K[..., 0, :, :].numel()
    precisions = []
    crossed = []
    for pairs in blocks(num_pairs, pair_size, K.device):
        nodes = slice(2 * pairs.start, 2 * pairs.stop)
        A = inverse(L[..., nodes, :, :])
        precision = A.diagonal(dim1=-2, dim2=-1).clone()
        precisions.append(precision)
        A.div_(precision.unsqueeze(-1))

        A_left, A_right, odd = _branches(A, dim=-3)
        K_left, K_right, _ = _branches(K[..., nodes, :, :], dim=-3)
        left_error = (A_left @ K_right).mul_(A_left).sum(dim=(-2, -1))
        right_error = (A_right @ K_left).mul_(A_right).sum(dim=(-2, -1))
        crossed.append(torch.stack([left_error, right_error], dim=-1).flatten(-2))
        crossed.append(odd.new_zeros(odd.shape[:-2]))
    return ExpectedErrors(join(precisions, -2), torch.cat(crossed, dim=-1).clamp_min(0))


def variance_share(w: Tensor, errors: ExpectedErrors) -> Tensor:
    """The ``α`` of each pair whose share in the mean is ``w``; both are ``... x pairs``.

    These are equations 25 to 27. Equation 27 is misprinted, and this is its form symmetric to 26.
    """
    matched = errors.precision.reciprocal().sum(dim=-1)  # E(M_i|Y_i)
    matched_left, matched_right, _ = _branches(matched, dim=-1)
    crossed_left, crossed_right, _ = _branches(errors.crossed, dim=-1)
    a1 = torch.lerp(matched_right, crossed_left, w.square())
    a2 = torch.lerp(matched_left, crossed_right, (1 - w).square())
    return _share(a1, a1 + a2)


def total_covariance(
    K: Tensor, leaf_errors: ExpectedErrors, shares: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Combine the sub-models' covariances, pair by pair, into ``K_tot`` of equation 22.

    Args:
        K: The sub-models' covariances, ``... x p x n x n``.
        leaf_errors: Their ``expected_errors``.
        shares: The tree of the mean.

    Returns:
        Each sub-model's ``α``, ``... x p``, and ``K_tot``, ``... x 1 x n x n``.
    """
    leaves = K[..., 0, 0]
    errors = leaf_errors
    variance_shares = []
    for layer, w in enumerate(shares):
        if layer > 0:
            errors = expected_errors(K, cholesky(K))
        alpha = variance_share(w, errors)
        variance_shares.append(alpha)

        left, right, odd = _branches(K, dim=-3)
        alpha = alpha[..., None, None]
        K = (alpha.square() * left).addcmul_((1 - alpha).square(), right)
        if odd.numel():
            K = torch.cat([K, odd], dim=-3)
    return leaf_weights(variance_shares, like=leaves), K


def amplitude(residuals: Tensor, variances: Tensor) -> Tensor:
    """The amplitude ``σ²`` of the variance, from the interquartile range (equation 32).

    Where ties leave that range empty, the mean square (equation 31) stands in.

    Args:
        residuals: The combination's leave-one-out residuals, ``... x n``.
        variances: Their variances in units of ``σ²``, ``... x n``.

    Returns:
        ``σ²``, of shape ``...``.
    """
    normalised = residuals / variances.sqrt()
    lower, upper = normalised.quantile(upload_like([0.25, 0.75], normalised), dim=-1)
    robust = ((upper - lower) / _NORMAL_IQR).square()
    mean_square = normalised.square().mean(dim=-1)
    has_range = robust > _NEGLIGIBLE_RATIO * mean_square
    return torch.where(has_range, robust, mean_square).clamp_min(MIN_VARIANCE)
