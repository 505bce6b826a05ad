"""The linear algebra under the rest of the core.

It has Cholesky factors, products that share an operand instead of expanding it, and the splitting
of large work into blocks that fit in memory. Vectors are rows, so ``... x r x n`` is ``r`` of them.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

# The most elements in one temporary tensor.
_CPU_CAPACITY = 2**22
_CACHE_CAPACITY_PER_THREAD = 2**18
_OTHER_DEVICE_CAPACITY = 2**27
_CUDA_BYTES_PER_ELEMENT = 256  # In float64, one tensor gets 1/32 of the card's memory.

_POINTS_MULTIPLE = 16  # A block of points holds a multiple of this many.

_FLOAT64_NUGGET_FLOOR = 1e-10
_FLOAT32_NUGGET_FLOOR = 1e-4
_MIN_PIVOT_SHARE = 0.1  # A squared pivot below this share of the nugget floor is rounding error.
_JITTER_STEPS = 12
_JITTER_GROWTH = 10

_MAX_PANELS = 4
_MIN_PANEL_WIDTH = 48


@cache
def _capacity(device: torch.device) -> int:
    """Return the most elements that one temporary tensor should have on that device."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // _CUDA_BYTES_PER_ELEMENT
    if device.type == "cpu":
        return _CPU_CAPACITY
    return _OTHER_DEVICE_CAPACITY


def blocks(
    count: int, size: int, device: torch.device, *, cached: bool = False, unit: int = 1
) -> Iterator[slice]:
    """Split work into as few slices as memory allows.

    Args:
        count: The number of items.
        size: The number of tensor elements that each item needs.
        device: Where the work is done.
        cached: Whether a CPU gets slices that stay in its cache, which suits elementwise work.
        unit: A slice holds a multiple of this many items.

    Returns:
        Slices of equal length that cover the items. There is at least one, and the last may reach
        beyond ``count``.
    """
    capacity = _capacity(device)
    if cached and device.type == "cpu":
        capacity = min(capacity, _CACHE_CAPACITY_PER_THREAD * torch.get_num_threads())
    units_that_fit = capacity // max(1, size * unit)
    step = unit * max(1, units_that_fit)
    return (slice(start, start + step) for start in range(0, max(count, 1), step))


def in_blocks(
    function: Callable[[Tensor], Tensor], x: Tensor, batch: tuple[int, ...], size: int
) -> Tensor:
    """Evaluate a function a block of points at a time.

    Args:
        function: Maps points ``... x N x d`` to values ``... x N``.
        x: The points.
        batch: The function's batch shape, which broadcasts with that of ``x``.
        size: The number of elements that it needs for each point and batch entry.

    Returns:
        The values at all the points, ``... x N``.
    """
    point_size = size * broadcast(batch, x.shape[:-2]).numel()
    slices = list(blocks(x.shape[-2], point_size, x.device, cached=True, unit=_POINTS_MULTIPLE))
    if len(slices) == 1:
        return function(x)
    return join([function(x[..., rows, :]) for rows in slices], dim=-1)


def without_autograd(like: Tensor) -> AbstractContextManager[object]:
    """Return a context that turns autograd off, for work on tensors such as ``like``."""
    # Inference mode takes a tenth off small work, but not every backend has it.
    if like.is_cpu and type(like) is Tensor:
        return torch.inference_mode()
    return torch.no_grad()


def fits_at_once(tensor: Tensor) -> bool:
    """Say whether a second tensor of this size can be held without splitting it into blocks."""
    return tensor.numel() <= _capacity(tensor.device)


@lru_cache(maxsize=1024)
def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """Return the shapes' broadcast. ``torch.broadcast_shapes`` is too slow for the inner loops."""
    return torch.Size(np.broadcast_shapes(*shapes))


def join(parts: list[Tensor], dim: int) -> Tensor:
    """Concatenate along a negative ``dim``, broadcasting the dimensions before it."""
    if len(parts) == 1:
        return parts[0]
    leading_shapes = [part.shape[:dim] for part in parts]
    if len(set(leading_shapes)) > 1:
        leading = broadcast(*leading_shapes)
        parts = [part.expand(*leading, *part.shape[dim:]) for part in parts]
    return torch.cat(parts, dim)


def nugget_floor(like: Tensor) -> float:
    """Return the least nugget that keeps a correlation matrix of that dtype above its rounding."""
    return _FLOAT64_NUGGET_FLOOR if like.dtype == torch.float64 else _FLOAT32_NUGGET_FLOOR


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b``, without a copy of ``b`` for each batch entry of ``a`` that shares it."""
    batch = b.shape[:-2]
    if a.shape[:-2] == batch:
        return torch.bmm(a, b) if len(batch) == 1 else a @ b
    if batch.numel() == 1 and a.dim() >= b.dim():  # All of a's rows make one product.
        matrix = b.reshape(b.shape[-2:]) if batch else b
        return a.contiguous() @ matrix
    return torch.einsum("...ij,...jk->...ik", a, b).contiguous()


def solve_rows(rows: Tensor, triangle: Tensor, *, upper: bool) -> Tensor:
    """Solve a triangular system from the right, without copying a triangle that is shared.

    Args:
        rows: The right-hand sides, ``... x r x n``.
        triangle: A triangular matrix, ``... x n x n``. The batch shapes broadcast.
        upper: Whether it is upper triangular.

    Returns:
        ``rows @ triangle⁻¹``, ``... x r x n``.
    """
    batch = broadcast(rows.shape[:-2], triangle.shape[:-2])
    if batch == triangle.shape[:-2]:
        return torch.linalg.solve_triangular(triangle, rows, upper=upper, left=False)

    # The batch dimensions that share a triangle move to the end, and become more rows.
    missing = len(batch) + 2 - triangle.dim()
    triangle_batch = (1,) * missing + triangle.shape[:-2]
    shared = [dim for dim, size in enumerate(triangle_batch) if size == 1]
    kept = len(batch) - len(shared)
    at_the_end = list(range(kept, len(batch)))
    moved = rows.expand(*batch, -1, -1).movedim(shared, at_the_end)
    triangles = triangle.reshape(*moved.shape[:kept], *triangle.shape[-2:])
    solved = solve_rows(moved.flatten(kept, -2), triangles, upper=upper)
    return solved.reshape(moved.shape).movedim(at_the_end, shared)


def add_diagonal_(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    """Add ``diagonal`` (``... x n``) to ``matrix`` (``... x n x n``) in place, and return it."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return matrix


def try_cholesky(K: Tensor) -> tuple[Tensor, Tensor]:
    """Factorise matrices that may be singular, without reading anything back from the device.

    Args:
        K: Symmetric matrices, ``... x n x n``.

    Returns:
        The lower factors, ``... x n x n``, and a mask, ``...``, of those that failed. A pivot
        that is mostly rounding error counts as a failure.
    """
    # LAPACK wants columns, and the transpose of a symmetric matrix gives them without a shuffle.
    L, error_code = torch.linalg.cholesky_ex(K.mT)
    smallest_pivot = L.diagonal(dim1=-2, dim2=-1).amin(dim=-1)
    threshold = (_MIN_PIVOT_SHARE * nugget_floor(K)) ** 0.5
    failed = (smallest_pivot > threshold).logical_not_()  # NaN fails too.
    return L, failed.logical_or_(error_code)


def cholesky(K: Tensor) -> Tensor:
    """Factorise matrices, with jitter on those alone that need it.

    Args:
        K: Symmetric matrices, ``... x n x n``.

    Returns:
        The lower factors, ``... x n x n``.

    Raises:
        torch.linalg.LinAlgError: If no jitter is enough.
    """
    L, failed = try_cholesky(K)
    if not failed.any():
        return L
    repaired, jitter = _cholesky_with_jitter(K.detach()[failed])
    if K.requires_grad:  # A failed factor must stay out of the graph, so all are made again.
        all_jitter = K.new_zeros(*failed.shape, 1)
        all_jitter.index_put_((failed[..., None],), jitter[:, 0])
        L, _ = try_cholesky(add_diagonal_(K.clone(), all_jitter))
        return L
    L[failed] = repaired
    return L


def _cholesky_with_jitter(K: Tensor) -> tuple[Tensor, Tensor]:
    """Return the factors of ``B x n x n`` matrices, and the jitter, ``B x 1``, that each needed."""
    jitter = torch.full_like(K[:, 0, :1], nugget_floor(K))
    for _ in range(_JITTER_STEPS):
        L, failed = try_cholesky(add_diagonal_(K.clone(), jitter))
        if not failed.any():
            return L, jitter
        jitter = torch.where(failed[:, None], _JITTER_GROWTH * jitter, jitter)
    raise torch.linalg.LinAlgError(
        "A covariance matrix cannot be factorised, even with jitter. Check that the new "
        "points and the hyperparameters are finite."
    )


def cholesky_(K: Tensor) -> Tensor:
    """Return ``cholesky(K)`` in the memory of a contiguous ``K``, reading its upper triangle."""
    n = K.shape[-1]
    matrices = K.view(-1, n, n)
    for block in blocks(len(matrices), n * n, K.device, cached=True):
        matrices[block] = cholesky(matrices[block]).mT
    return K.mT


def inverse(L: Tensor) -> Tensor:
    """Return ``K⁻¹``, laid out by rows, from its Cholesky factor ``L``, ``... x n x n``."""
    if L.is_cpu:
        return torch.cholesky_inverse(L).mT
    # Elsewhere that routine waits for the device, to check its errors.
    eye = torch.eye(L.shape[-1], dtype=L.dtype, device=L.device)
    L_inverse = solve_rows(eye, L, upper=False)
    return L_inverse.mT @ L_inverse


def orthonormalise(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Take the QR decomposition of vectors that are given as rows.

    Args:
        rows: The vectors, ``... x k x n``.

    Returns:
        Orthonormal rows ``Q``, ``... x k x n``, and an upper triangular ``R``, ``... x k x k``,
        such that ``rows = RᵀQ``.
    """
    if rows.shape[-2] == 1:  # This is the usual case, and on CUDA a QR loops over the batch.
        R = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
        return rows / R, R
    Q, R = torch.linalg.qr(rows.mT)
    return Q.mT, R


class Panels:
    """An upper trapezoidal matrix, cut into a few panels of columns.

    Each panel leaves out the zeros below it, which nearly halves a product with a few rows.

    Args:
        matrix: ``... x n x (n + k)``, with zeros below its diagonal.
    """

    def __init__(self, matrix: Tensor):
        n, columns = matrix.shape[-2:]
        count = min(_MAX_PANELS, max(1, n // _MIN_PANEL_WIDTH))
        starts = [n * i // count for i in range(count)]
        # Each is stored transposed, as ``... x width x height``.
        self._panels = [
            matrix[..., :stop, start:stop].mT.contiguous()
            for start, stop in pairwise([*starts, columns])
        ]

    def times(self, rows: Tensor) -> Tensor:
        """Return ``rows @ matrix``, for rows ``... x r x n``."""
        products = []
        for panel in self._panels:
            height = panel.shape[-1]
            products.append(matmul(rows[..., :height], panel.mT))
        return join(products, dim=-1)

    def transposed_times(self, rows: Tensor) -> Tensor:
        """Return ``rows @ matrixᵀ``, for rows ``... x r x (n + k)``."""
        widths = [panel.shape[-2] for panel in self._panels]
        pieces = rows.split_with_sizes(widths, dim=-1)
        products = list(map(matmul, pieces, self._panels))
        total = products.pop()  # Only the last panel has the full height.
        for product in products:
            total[..., : product.shape[-1]].add_(product)
        return total


@dataclass(frozen=True)
class Factor:
    """The Cholesky factor of ``K``, as the blocks ``[[head, 0], [border, L]]``.

    A plain factor has neither head nor border. Fantasies give the last ``q`` rows more batch
    dimensions than the first ``m``, and the blocks let them share those without a copy.

    Attributes:
        L: The whole factor, ``... x n x n``, or its last diagonal block, ``... x q x q``.
        head: The factor of the first ``m`` points.
        border: The block below the head, ``... x q x m``.
    """

    L: Tensor
    head: "Factor | None" = None
    border: Tensor | None = None

    def whiten(self, rows: Tensor) -> Tensor:
        """Apply ``L⁻¹`` to each row of ``... x r x n``."""
        if self.head is None or self.border is None:
            return solve_rows(rows, self.L.mT, upper=True)
        m = self.border.shape[-1]
        first = self.head.whiten(rows[..., :m])
        remainder = rows[..., m:] - matmul(first, self.border.mT)
        last = solve_rows(remainder, self.L.mT, upper=True)
        return join([first, last], dim=-1)

    def unwhiten(self, rows: Tensor) -> Tensor:
        """Apply ``L⁻ᵀ`` to each row of ``... x r x n``, which after ``whiten`` gives ``K⁻¹``."""
        if self.head is None or self.border is None:
            return solve_rows(rows, self.L, upper=False)
        m = self.border.shape[-1]
        last = solve_rows(rows[..., m:], self.L, upper=False)
        remainder = rows[..., :m] - matmul(last, self.border)
        first = self.head.unwhiten(remainder)
        return join([first, last], dim=-1)

    def append(self, cross: Tensor, corner: Tensor) -> "Factor":
        """Extend the factor by ``q`` points, in O(qn²).

        Args:
            cross: The covariances of the new points with the old, ``... x q x n``.
            corner: The covariances among the new points, ``... x q x q``.

        Returns:
            The factor of ``[[K, crossᵀ], [cross, corner]]``.
        """
        border = self.whiten(cross)
        schur_complement = corner - border @ border.mT
        extended = Factor(cholesky(schur_complement), head=self, border=border)
        shares_head = self.head is not None or extended.L.shape[:-2] != self.L.shape[:-2]
        if shares_head or border.requires_grad:
            return extended
        return Factor(extended.dense())

    def dense(self) -> Tensor:
        """Return the whole factor as one tensor, ``... x n x n``."""
        if self.head is None or self.border is None:
            return self.L
        # Its transpose is assembled, so that it is stored by columns as LAPACK's are.
        q = self.L.shape[-1]
        left = torch.nn.functional.pad(self.head.dense().mT, (0, 0, 0, q))  # q rows of zeros below
        right = join([self.border.mT, self.L.mT], dim=-2)
        return join([left, right], dim=-1).mT

    def inverse_diagonal(self) -> Tensor:
        """Return the diagonal of ``K⁻¹``, ``... x n``."""
        L = self.dense()
        n = L.shape[-1]
        factors = L.flatten(0, -3)
        diagonals = [
            # The copy lets each block's inverse be freed.
            inverse(factors[block]).diagonal(dim1=-2, dim2=-1).clone()
            for block in blocks(len(factors), n * n, L.device)
        ]
        return torch.cat(diagonals).view(L.shape[:-1])
