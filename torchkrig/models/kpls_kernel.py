"""The KPLS covariance as a plain GPyTorch kernel, for use in models other than ours."""

from __future__ import annotations

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.core.kernels import Product, Stationary
from torchkrig.data import checks
from torchkrig.data.observations import read_observations
from torchkrig.data.tables import Table
from torchkrig.methods.estimation import neutral_log_rate
from torchkrig.methods.kpls import pls

_MIN_LOG_THETA = -25.0
_MAX_LOG_THETA = 10.0


class KPLSKernel(Kernel):
    """A GPyTorch kernel whose lengthscales follow from a few directions of partial least squares.

    The Gaussian one is ``exp(-Σ_l θ_l Σ_i (W*_il Δ_i/s_i)²)`` (Bouhlel 2016, equation 13). The
    directions ``W*`` and the inputs' deviations ``s`` come from the data, and ``θ`` is to train.

    Args:
        train_X: ``n x d`` inputs as the kernel will see them, after any input transform.
        train_Y: ``n x m`` outputs. Several outputs give the kernel a batch shape of ``m``.
        num_components: How many PLS directions; at most ``d`` are used.
        kernel: The kernel's name, such as ``"matern52"``, ``"gaussian"`` or ``"exponential"``.
        power: The exponent of the ``"power_exponential"`` kernel.
        product: Whether to give each component a Matérn kernel, and multiply them. Otherwise they
            share one radial distance, which is cheaper.
    """

    is_stationary = True
    product = False  # for pickles that lack it

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        num_components: int = 3,
        kernel: str = "gaussian",
        power: float = DEFAULT_POWER,
        product: bool = False,
    ):
        X, Y, _ = read_observations(train_X, train_Y, None)
        X = X.detach().unsqueeze(-3)  # ... x 1 x n x d
        y = Y.detach().mT  # ... x m x n
        if y.shape[-2] == 1:  # A single output needs no batch dimension.
            X = X.squeeze(-3)
            y = y.squeeze(-2)
        super().__init__(batch_shape=y.shape[:-1])
        self._kernel = (kernel, power)
        kernel_family = family(kernel, power)
        # A product of exponential kernels is a radial one, which is cheaper.
        self.product = product and not kernel_family.exponential

        count = min(checks.whole_number(num_components, "num_components"), X.shape[-1])
        matrix = pls.rate_matrix(pls.rotations(X, y, count), pls.deviations(X), kernel_family)
        self.register_buffer("rate_matrix", matrix)
        self.register_buffer("centre", X.mean(dim=-2, keepdim=True))

        neutral = neutral_log_rate(X, kernel_family.power, matrix)
        log_theta = torch.nn.Parameter(neutral.expand(matrix.shape[:-1]).clone())
        self.register_parameter("log_theta", log_theta)
        limits = Interval(_MIN_LOG_THETA, _MAX_LOG_THETA, transform=None)
        self.register_constraint("log_theta", limits)

    @property
    def theta(self) -> Tensor:
        """The weight of each component, ``batch x h``."""
        return self.log_theta.exp()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        """Compute the correlations between two sets of points.

        Args:
            x1: The first points, ``... x n1 x d``.
            x2: The second points, ``... x n2 x d``.
            diag: Whether to pair each row of ``x1`` only with the same row of ``x2``.
            **params: GPyTorch's other arguments, which are not used.

        Returns:
            The correlations, ``... x n1 x n2``, or ``... x n1`` with ``diag``.
        """
        kernel_family = family(*self._kernel)
        rates = self.theta.unsqueeze(-1) * self.rate_matrix  # ... x h x d
        kernel: Product | Stationary
        if self.product:
            kernel = Product(kernel_family, rates)
        else:
            kernel = Stationary((kernel_family,), rates.sum(dim=-2))
        if diag:  # The kernel is stationary, so a pair is as correlated as its difference and 0.
            differences = x1 - x2
            origin = 0 * differences[..., :1, :]
            return kernel(kernel.site(differences), kernel.site(origin)).squeeze(-1)
        return kernel(kernel.site(x1 - self.centre), kernel.site(x2 - self.centre))
