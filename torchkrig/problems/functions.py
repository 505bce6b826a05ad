"""The papers' test functions that BoTorch lacks. All are to be minimised.

Each is a BoTorch ``SyntheticTestFunction``: it maps ``... x d`` points to ``...`` values, has
``bounds``, and takes BoTorch's options, such as ``noise_std`` and ``negate``.
"""

import math
from typing import Any

import numpy as np
import torch
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor

_NUM_COSINES = 4096
# The spectral density of a Matérn kernel is Student's t with 2ν degrees of freedom, and ν is 5/2.
_SPECTRAL_DEGREES = 5


class _Box(SyntheticTestFunction):
    """A function of continuous inputs in the box ``limits``, with BoTorch's options."""

    def __init__(self, limits: list[tuple[float, float]], **options: Any):
        self.dim = len(limits)
        self._bounds = limits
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

    It is a sum of 4,096 random cosines.

    Args:
        dim: The number of inputs.
        lengthscale: One lengthscale for all the inputs, or one for each.
        seed: Chooses the path.
        **options: BoTorch's options for a test function.
    """

    def __init__(self, dim: int = 50, lengthscale: Any = 3.0, seed: int = 0, **options: Any):
        super().__init__([(0.0, 1.0)] * dim, **options)
        rng = np.random.default_rng(seed)
        normal = rng.normal(size=(dim, _NUM_COSINES))
        chi_square = rng.chisquare(_SPECTRAL_DEGREES, size=_NUM_COSINES)
        student = normal / np.sqrt(chi_square / _SPECTRAL_DEGREES)
        phases = rng.uniform(0, 2 * math.pi, size=_NUM_COSINES)
        amplitudes = rng.normal(size=_NUM_COSINES) * math.sqrt(2 / _NUM_COSINES)
        self._frequencies = torch.tensor(student / np.reshape(lengthscale, (-1, 1)))
        self._phases = torch.tensor(phases)
        self._amplitudes = torch.tensor(amplitudes)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        angles = X @ self._frequencies.to(X) + self._phases.to(X)
        return angles.cos() @ self._amplitudes.to(X)


class GoldsteinPrice(_Box):
    """A polynomial on [-2, 2]² whose values run from 3 to a million; or, with ``log``, its log."""

    def __init__(self, log: bool = False, **options: Any):
        self._log = log
        self._optimal_value = math.log(3) if log else 3.0
        super().__init__([(-2.0, 2.0)] * 2, **options)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        # The usual formula depends on the inputs only through these two sums.
        s = X[..., 0] + X[..., 1]
        t = 2 * X[..., 0] - 3 * X[..., 1]
        first_factor = 1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s**2)
        second_factor = 30 + t**2 * (18 - 16 * t + 3 * t**2)
        value = first_factor * second_factor
        return value.log() if self._log else value


class Perm(_Box):
    """``Σ_i (Σ_j (j^i + 1/2)((x_j/j)^i - 1))²`` on [-d, d]^d, which is 0 at ``x_j = j``."""

    _optimal_value = 0.0

    def __init__(self, dim: int = 4, **options: Any):
        super().__init__([(-float(dim), float(dim))] * dim, **options)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        j = torch.arange(1, self.dim + 1).to(X)
        i = j.unsqueeze(-1)
        ratios = X.unsqueeze(-2) / j
        terms = (j**i + 0.5) * (ratios**i - 1)  # ... x i x j
        return terms.sum(dim=-1).square().sum(dim=-1)


class Zakharov(_Box):
    """``|x|² + s² + s⁴`` with ``s = Σ j x_j / 2``, on [-5, 10]^d."""

    _optimal_value = 0.0

    def __init__(self, dim: int = 4, **options: Any):
        super().__init__([(-5.0, 10.0)] * dim, **options)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        j = torch.arange(1, self.dim + 1).to(X)
        s = X @ j / 2
        return X.square().sum(dim=-1) + s**2 + s**4


class G10Constraint(_Box):
    """The constraint ``c6 <= 0`` of problem G10, whose values form two clumps (Petit 2022, 4.4)."""

    def __init__(self, **options: Any):
        first_three = [(1e2, 1e4), (1e3, 1e4), (1e3, 1e4)]
        last_five = [(10.0, 1e3)] * 5
        super().__init__(first_three + last_five, **options)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        # The inputs are numbered from 1, as in the problem's statement.
        x3 = X[..., 2]
        x5 = X[..., 4]
        x8 = X[..., 7]
        constraint = x3 * (x5 - x8) - 2500 * x5 + 1_250_000
        return constraint.sign() * constraint.abs().log1p()
