"""Cholesky factors, and products that share an operand instead of expanding it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

_JITTER_STEPS = 12


@cache
def _capacity(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // 256
    return 2**22 if device.type == "cpu" else 2**27


def blocks(
    count: int, size: int, device: torch.device, *, cached: bool = False, unit: int = 1
) -> Iterator[slice]:
    """Split ``count`` items of ``size`` elements into as few slices as memory allows.

    With ``cached``, a CPU gets slices that stay in its cache, for elementwise work. Slices
    hold a multiple of ``unit`` items.
    """
    capacity = _capacity(device)
    if cached and device.type == "cpu":
        capacity = min(capacity, 2**18 * torch.get_num_threads())
    step = unit * max(1, capacity // max(1, size * unit))
    return (slice(start, start + step) for start in range(0, max(count, 1), step))


def in_blocks(
    function: Callable[[Tensor], Tensor], x: Tensor, batch: tuple[int, ...], size: int
) -> Tensor:
    """``function``, from ``... x N x d`` to ``... x N``, a block of points at a time.

    It has that ``batch`` shape, and needs ``size`` elements for each point and batch entry.
    """
    size *= broadcast(batch, x.shape[:-2]).numel()
    rows = list(blocks(x.shape[-2], size, x.device, cached=True, unit=16))
    return join([function(x if len(rows) == 1 else x[..., own, :]) for own in rows], -1)


def without_autograd(like: Tensor) -> AbstractContextManager[object]:
    """No autograd. Inference mode takes a tenth off small work, but not every backend has it."""
    return torch.inference_mode() if like.is_cpu and type(like) is Tensor else torch.no_grad()


def fits_at_once(tensor: Tensor) -> bool:
    """Whether a second tensor of this size is no burden."""
    return tensor.numel() <= _capacity(tensor.device)


@lru_cache(maxsize=1024)
def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """``torch.broadcast_shapes``, which is too slow for the inner loops."""
    return torch.Size(np.broadcast_shapes(*shapes))


def join(parts: list[Tensor], dim: int) -> Tensor:
    """Concatenate along a negative ``dim``, broadcasting the dimensions before it."""
    if len(parts) == 1:
        return parts[0]
    leading = [part.shape[:dim] for part in parts]
    if len(set(leading)) > 1:
        parts = [part.expand(*broadcast(*leading), *part.shape[dim:]) for part in parts]
    return torch.cat(parts, dim)


def nugget_floor(like: Tensor) -> float:
    """The smallest nugget that keeps a correlation matrix well above its rounding errors."""
    return 1e-10 if like.dtype == torch.float64 else 1e-4


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` without a copy of ``b`` for each batch entry of ``a`` that shares it."""
    batch = b.shape[:-2]
    if a.shape[:-2] == batch:
        return torch.bmm(a, b) if len(batch) == 1 else a @ b
    if batch.numel() == 1 and a.dim() >= b.dim():
        return a.contiguous() @ (b.reshape(b.shape[-2:]) if batch else b)
    return torch.einsum("...ij,...jk->...ik", a, b).contiguous()


def solve_rows(rows: Tensor, triangle: Tensor, *, upper: bool) -> Tensor:
    """``rows @ triangle⁻¹``. Batch entries that share a triangle become more rows of one solve."""
    shape = broadcast(rows.shape[:-2], triangle.shape[:-2])
    if shape == triangle.shape[:-2]:
        return torch.linalg.solve_triangular(triangle, rows, upper=upper, left=False)
    sizes = (1,) * (len(shape) + 2 - triangle.dim()) + triangle.shape[:-2]
    shared = [i for i, size in enumerate(sizes) if size == 1]
    last = list(range(len(shape) - len(shared), len(shape)))
    moved = rows.expand(*shape, -1, -1).movedim(shared, last)
    own = moved.shape[: len(shape) - len(shared)]
    triangle = triangle.reshape(*own, *triangle.shape[-2:])
    solved = solve_rows(moved.flatten(len(own), -2), triangle, upper=upper)
    return solved.reshape(moved.shape).movedim(last, shared)


def add_diagonal_(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    """Add ``diagonal`` (``... x n``) to ``matrix`` (``... x n x n``) in place."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return matrix


def try_cholesky(K: Tensor) -> tuple[Tensor, Tensor]:
    """Factor ``K`` (``... x n x n``). Also return where that failed, without reading it back.

    A pivot that is mostly rounding error counts as a failure.
    """
    # LAPACK wants columns, and the transpose of a symmetric matrix gives them without a shuffle.
    L, info = torch.linalg.cholesky_ex(K.mT)
    smallest = L.diagonal(dim1=-2, dim2=-1).amin(-1)
    return L, (smallest > (0.1 * nugget_floor(K)) ** 0.5).logical_not_().logical_or_(info)


def cholesky(K: Tensor) -> Tensor:
    """Factor ``K`` (``... x n x n``), with jitter on those matrices alone that need it."""
    L, failed = try_cholesky(K)
    if not failed.any():
        return L
    pending = K.detach()[failed]
    jitter = torch.full_like(pending[:, 0, :1], nugget_floor(K))
    for _ in range(_JITTER_STEPS):
        repaired, again = try_cholesky(add_diagonal_(pending.clone(), jitter))
        if not again.any():
            break
        jitter = torch.where(again[:, None], 10 * jitter, jitter)
    else:
        raise torch.linalg.LinAlgError(
            "A covariance matrix cannot be factorised, even with jitter. Check that the new "
            "points and the hyperparameters are finite."
        )
    if K.requires_grad:  # A failed factor must stay out of the graph.
        amounts = K.new_zeros(*failed.shape, 1).index_put_((failed[..., None],), jitter[:, 0])
        return try_cholesky(add_diagonal_(K.clone(), amounts))[0]
    L[failed] = repaired
    return L


def cholesky_(K: Tensor) -> Tensor:
    """As ``cholesky``, in the memory of a contiguous ``K``. Only its upper triangle is read."""
    flat = K.view(-1, *K.shape[-2:])
    for block in blocks(len(flat), K.shape[-1] ** 2, K.device, cached=True):
        flat[block] = cholesky(flat[block]).mT
    return K.mT


def inverse(L: Tensor) -> Tensor:
    """``K⁻¹`` from its Cholesky factor, laid out by rows."""
    if L.is_cpu:
        return torch.cholesky_inverse(L).mT
    # Elsewhere that routine waits for the device, to check its errors.
    root = solve_rows(torch.eye(L.shape[-1], dtype=L.dtype, device=L.device), L, upper=False)
    return root.mT @ root


def orthonormalise(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows ``Q``, ``... x k x n``, and an upper ``R``, such that ``rows = RᵀQ``."""
    if rows.shape[-2] != 1:
        Q, R = torch.linalg.qr(rows.mT)
        return Q.mT, R
    # One row is the usual case, and on CUDA a QR loops over the batch.
    R = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows / R, R


class Panels:
    """An upper trapezoidal matrix, ``... x n x (n + k)``, cut into a few panels of columns.

    Each leaves out the zeros below it, which nearly halves a product with a few rows.
    """

    def __init__(self, matrix: Tensor):
        n, columns = matrix.shape[-2:]
        count = min(4, max(1, n // 48))
        edges = [n * i // count for i in range(count)] + [columns]
        self._panels = [matrix[..., :b, a:b].mT.contiguous() for a, b in pairwise(edges)]

    def times(self, rows: Tensor) -> Tensor:
        """``rows @ matrix``."""
        return join([matmul(rows[..., : p.shape[-1]], p.mT) for p in self._panels], -1)

    def transposed_times(self, rows: Tensor) -> Tensor:
        """``rows @ matrixᵀ``."""
        pieces = rows.split_with_sizes([panel.shape[-2] for panel in self._panels], -1)
        *parts, total = map(matmul, pieces, self._panels)
        for part in parts:
            total[..., : part.shape[-1]].add_(part)
        return total


@dataclass(frozen=True)
class Factor:
    """A Cholesky factor ``[[head, 0], [border, L]]``; a plain one has neither head nor border.

    Fantasies give the last rows more batch dimensions than the head, which they then share.
    """

    L: Tensor
    head: "Factor | None" = None
    border: Tensor | None = None

    def whiten(self, rows: Tensor) -> Tensor:
        """Apply ``L⁻¹`` to each row of ``... x r x n``."""
        if self.head is None or self.border is None:
            return solve_rows(rows, self.L.mT, upper=True)
        n = self.border.shape[-1]
        first = self.head.whiten(rows[..., :n])
        rest = rows[..., n:] - matmul(first, self.border.mT)
        return join([first, solve_rows(rest, self.L.mT, upper=True)], -1)

    def unwhiten(self, rows: Tensor) -> Tensor:
        """Apply ``L⁻ᵀ`` to each row of ``... x r x n``, which after ``whiten`` gives ``K⁻¹``."""
        if self.head is None or self.border is None:
            return solve_rows(rows, self.L, upper=False)
        n = self.border.shape[-1]
        last = solve_rows(rows[..., n:], self.L, upper=False)
        return join([self.head.unwhiten(rows[..., :n] - matmul(last, self.border)), last], -1)

    def append(self, cross: Tensor, corner: Tensor) -> "Factor":
        """The factor of ``[[K, crossᵀ], [cross, corner]]``, in O(qn²)."""
        border = self.whiten(cross)
        grown = Factor(cholesky(corner - border @ border.mT), self, border)
        shared = self.head is not None or grown.L.shape[:-2] != self.L.shape[:-2]
        return grown if shared or border.requires_grad else Factor(grown.dense())

    def dense(self) -> Tensor:
        """The whole factor, ``... x n x n``."""
        if self.head is None or self.border is None:
            return self.L
        top = torch.nn.functional.pad(self.head.dense().mT, (0, 0, 0, self.L.shape[-1]))
        return join([top, join([self.border.mT, self.L.mT], -2)], -1).mT

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of ``K⁻¹``, ``... x n``."""
        L = self.dense()
        flat = L.flatten(0, -3)
        parts = [
            inverse(flat[block]).diagonal(dim1=-2, dim2=-1).clone()
            for block in blocks(len(flat), L.shape[-1] ** 2, L.device)
        ]
        return torch.cat(parts).view(L.shape[:-1])
