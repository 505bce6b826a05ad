"""The papers' test functions that BoTorch lacks. All are to be minimised."""

import math
from typing import Any

import numpy as np
import torch
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor


class _Box(SyntheticTestFunction):
    """A function of continuous inputs in the box ``limits``, with BoTorch's options."""

    def __init__(self, limits: list[tuple[float, float]], **options: Any):
        self.dim, self._bounds = len(limits), limits
        self.continuous_inds = list(range(self.dim))
        super().__init__(**options)


class Sphere(_Box):
    """The distance to the centre of the unit cube (Appriou 2024, equation 8)."""

    _optimal_value = 0.0

    def __init__(self, dim: int = 50, **options: Any):
        super().__init__([(0.0, 1.0)] * dim, **options)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return torch.linalg.vector_norm(X - 0.5, dim=-1)


class MaternPath(_Box):
    """A path of a Matérn 5/2 process on the unit cube (Appriou 2024, equation 9).

    It is a sum of 4,096 random cosines, fixed by ``seed``. ``lengthscale`` may give each input
    its own.
    """

    def __init__(self, dim: int = 50, lengthscale: Any = 3.0, seed: int = 0, **options: Any):
        super().__init__([(0.0, 1.0)] * dim, **options)
        rng, count = np.random.default_rng(seed), 4096
        frequencies = rng.normal(size=(dim, count)) / np.sqrt(rng.chisquare(5, count) / 5)
        self._frequencies = torch.tensor(frequencies / np.reshape(lengthscale, (-1, 1)))
        self._phases = torch.tensor(rng.uniform(0, 2 * math.pi, count))
        self._amplitudes = torch.tensor(rng.normal(size=count) * math.sqrt(2 / count))

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (X @ self._frequencies.to(X) + self._phases.to(X)).cos() @ self._amplitudes.to(X)


class GoldsteinPrice(_Box):
    """A polynomial on [-2, 2]² whose values run from 3 to a million; or, with ``log``, its log."""

    def __init__(self, log: bool = False, **options: Any):
        self._log, self._optimal_value = log, math.log(3) if log else 3.0
        super().__init__([(-2.0, 2.0)] * 2, **options)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        s, t = X[..., 0] + X[..., 1], 2 * X[..., 0] - 3 * X[..., 1]
        value = (1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s**2)) * (
            30 + t**2 * (18 - 16 * t + 3 * t**2)
        )
        return value.log() if self._log else value


class Perm(_Box):
    """``Σ_i (Σ_j (j^i + 1/2)((x_j/j)^i - 1))²`` on [-d, d]^d, which is 0 at ``x_j = j``."""

    _optimal_value = 0.0

    def __init__(self, dim: int = 4, **options: Any):
        super().__init__([(-float(dim), float(dim))] * dim, **options)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        j = torch.arange(1, self.dim + 1).to(X)
        i = j.unsqueeze(-1)
        return ((j**i + 0.5) * ((X.unsqueeze(-2) / j) ** i - 1)).sum(-1).square().sum(-1)


class Zakharov(_Box):
    """``|x|² + s² + s⁴`` with ``s = Σ j x_j / 2``, on [-5, 10]^d."""

    _optimal_value = 0.0

    def __init__(self, dim: int = 4, **options: Any):
        super().__init__([(-5.0, 10.0)] * dim, **options)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        s = X @ torch.arange(1, self.dim + 1).to(X) / 2
        return X.square().sum(-1) + s**2 + s**4


class G10Constraint(_Box):
    """The constraint ``c6 <= 0`` of problem G10, whose values form two clumps (Petit 2022, 4.4)."""

    def __init__(self, **options: Any):
        super().__init__([(1e2, 1e4), (1e3, 1e4), (1e3, 1e4), *[(10.0, 1e3)] * 5], **options)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        g = X[..., 2] * (X[..., 4] - X[..., 7]) - 2500 * X[..., 4] + 1_250_000
        return g.sign() * g.abs().log1p()
